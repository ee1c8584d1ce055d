"""Groups, the scatter between replicates, priors and derived quantities."""

import numpy as np
import pytest
from scipy import stats

import percnn_jax as pj
from experiments.scoreboard.quantities import replicates
from percnn_jax._checks.population import Random, population

DECAY = "u_t = D*lap(u) - k*u"
BY_GROUP = {"varying": ["D(group)"], "random": ["D"]}


@pytest.fixture(scope="module")
def result():
    return pj.identify(replicates(1.5, 0), DECAY, **BY_GROUP, derive="reach = sqrt(D/k); a = 2*k")


def test_the_ratio_is_that_of_students_test_on_the_replicates(result):
    logs = np.log([own["value"] for own in result.scatter["D"]["replicates"]])
    expected = np.exp(stats.ttest_ind(logs[4:], logs[:4]).confidence_interval())
    (ratio,) = result.groups["D"]["ratios"].values()
    assert ratio["interval"] == pytest.approx(expected, rel=0.02)
    assert ratio["interval"][0] < 1.5 < ratio["interval"][1]
    assert result.scatter["D"]["interval"][0] < 0.12 < result.scatter["D"]["interval"][1]
    assert (result.warnings, result.errors, [*result.coefficients]) == ((), {}, ["D", "k"])


def test_what_is_derived_follows_each_group(result):
    assert [*result.derived] == ["reach (control)", "reach (treated)", "a"]
    treated = np.sqrt(np.divide(result.groups["D"]["intervals"]["treated"], 0.3))
    assert result.derived["reach (treated)"]["interval"] == pytest.approx(treated, rel=0.02)
    twice = np.multiply(2, result.intervals["k"])
    assert result.derived["a"]["interval"] == pytest.approx(twice, rel=2e-3)


def test_a_study_is_stored_and_predicts_each_replicate(result, tmp_path):
    result.save(tmp_path)
    loaded = pj.load(tmp_path)
    for name in ("groups", "scatter", "derived", "intervals"):
        assert getattr(loaded, name) == getattr(result, name)
    assert loaded.data.conditions["group"] == ("control",) * 4 + ("treated",) * 4
    assert np.std(loaded.fitted() - loaded.data.values) == pytest.approx(0.02, rel=0.15)
    low, high = loaded.band([2.0], trajectory=7)
    assert 0 < (high - low).max() < 0.05


def test_groups_without_scatter_have_a_value_each():
    data = replicates(3.0, 1, count=1)
    truth = 0.1 * np.array([1, 3]) * np.random.default_rng(1).lognormal(0, 0.12, 2)
    found = pj.identify(data, DECAY, varying=["D(group)"]).groups["D"]
    assert [*found["values"].values()] == pytest.approx(truth, rel=0.08)
    low, high = found["ratios"]["treated/control"]["interval"]
    assert low < truth[1] / truth[0] < high < 1.3 * low


def test_few_replicates_are_said_plainly():
    with pytest.raises(pj.InputError, match="too few replicates"):
        pj.identify(replicates(1.0, 0, count=1), DECAY, **BY_GROUP)
    result = pj.identify(replicates(1.0, 0, count=1), DECAY, random="D")
    assert "too few replicates" in result.warnings[0]
    assert result.intervals["D"][1] > 2 * result.intervals["D"][0]


@pytest.mark.parametrize(
    ("conditions", "stated", "message"),
    [
        ({"group": ["a"]}, {}, "1 row"),
        ({"group": ["a", ""]}, {"varying": ["D(group)"]}, "Trajectory 2 has no group"),
        ({"group": ["a", "b"]}, {"varying": ["D(gruop)"]}, "--conditions"),
        ({"group": ["a", "b"]}, {"varying": ["D(group, t)"]}, "one condition alone"),
        ({"group": ["a", "b"]}, {"random": ["E"]}, "no coefficient 'E'"),
        ({"group": ["a", "b"]}, {"random": ["D"], "fixed": {"D": 1}}, "is fixed"),
        ({"k": [0.3, None]}, {}, "not a number in every row"),
    ],
)
def test_bad_studies_are_refused(conditions, stated, message):
    some = replicates(1.0, 0, count=1)
    with pytest.raises(pj.InputError, match=message):
        axes = {"t": some.t, "x": some.coordinates[0]}
        data = pj.Data(some.values, **axes, boundary="neumann", conditions=conditions)
        pj.identify(data, DECAY, **stated)


def test_a_label_with_no_data_is_refused():
    values = np.ones((3, 2, 4)) * np.reshape([1, 1, np.nan], (3, 1, 1))
    with pytest.raises(pj.InputError, match="'b' has no data"):
        pj.Data({"u": values}, t=[0, 1], x=range(4), boundary="neumann", conditions={"g": [*"aab"]})


@pytest.mark.parametrize("values", [[1.0, 1.3, 0.8, 1.1, 0.95], [-1.0, 2.0, 0.5, 1.5, 3.0]])
def test_exact_replicates_give_students_and_the_chi_square_interval(values):
    """By factors if they have one sign, and else by amounts."""
    values, factors = np.array(values), min(values) > 0
    draws = population(values, 1e-10 * np.eye(5), [Random(np.arange(5), np.zeros(5, int))], 40_000)
    plain = np.log(values) if factors else values / values.mean()
    found = np.log(draws.weights[0]) if factors else draws.weights[0] / values.mean()
    expected = stats.ttest_1samp(plain, 0).confidence_interval()
    assert np.quantile(found, [0.025, 0.975]) == pytest.approx(
        expected, abs=0.02 * np.ptp(expected)
    )
    scatters = plain.std(ddof=1) * np.sqrt(4 / stats.chi2.ppf([0.975, 0.025], 4))
    assert np.quantile(draws.scatters[0], [0.025, 0.975]) == pytest.approx(scatters, rel=0.03)


@pytest.mark.parametrize("error", [0.03, 0.15, 0.5])
def test_the_populations_intervals_hold_however_well_each_replicate_is_measured(error):
    random, groups, held = np.random.default_rng(0), np.repeat([0, 1], 4), 0
    covariance = error**2 * (np.eye(8) + 0.5)
    for _ in range(30):
        values = random.lognormal(0, 0.12, 8) * 1.5**groups
        values = np.abs(values + random.multivariate_normal(np.zeros(8), covariance))
        draws = population(values, covariance, [Random(np.arange(8), groups)], 1600).weights
        low, high = np.quantile(draws[-1] / draws[0], [0.025, 0.975])
        held += low < 1.5 < high
    assert held >= 26
