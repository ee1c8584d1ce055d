"""Each kind of spoiled measurement gives the true coefficients, and an account of the fault."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import percnn_jax as pj
from experiments.scoreboard.instruments import KINDS, NOISE, PARTS, TIMES, TRUTH, clean, spoiled
from experiments.scoreboard.simulated import FISHER, LINE
from percnn_jax._data import pooling


def measured(values, name="u", **options):
    return pj.Data({name: values}, t=TIMES, x=LINE.x, boundary="periodic", **options)


def assert_covered(result, truth=TRUTH, width=0.3):
    """One seed is judged, so the 95% intervals get half as much again."""
    for name, value in truth.items():
        low, high = result.intervals[name]
        assert abs(value - (low + high) / 2) < 0.75 * (high - low) < 1.5 * width * abs(value), name
    assert not result.warnings


@pytest.fixture(scope="module")
def plain():
    return pj.identify(measured(spoiled(clean(), [], 0)), FISHER)


@pytest.mark.parametrize(
    ("kind", "size"),
    [
        ("spikes", 0.01),
        ("bad-frame", 1 / len(TIMES)),
        ("counts", 0.05),
        ("flicker", 0.04),
        ("gains", 0.06),
        ("offsets", 0.03),
        ("blur", 0.89),
        ("memory", 0.7),
        ("clipped", np.mean(clean() > 0.85)),
    ],
)
def test_each_fault_is_found_sized_and_allowed_for(kind, size):
    result = pj.identify(measured(spoiled(clean(), [kind], 0)), FISHER)
    assert_covered(result)
    assert set(result.errors) == {PARTS[kind]}
    assert result.errors[PARTS[kind]]["size"] == pytest.approx(size, rel=0.4)


def test_all_faults_at_once():
    result = pj.identify(measured(spoiled(clean(), KINDS["all"], 0)), FISHER)
    assert_covered(result, width=0.6)
    assert {"outliers", "flicker", "pattern", "clipped"} <= set(result.errors)


def test_plain_data_get_no_part_and_the_answer_of_white_errors(plain):
    white = pj.identify(plain.data, FISHER, errors="white")
    assert_covered(plain, width=0.065)
    assert (plain.errors, plain.coefficients) == ({}, white.coefficients)
    assert plain.metrics["forecast_misfit"] == pytest.approx(NOISE / clean().std(), rel=0.2)


def test_errors_that_were_ruled_out_are_named():
    result = pj.identify(measured(spoiled(clean(), ["flicker"], 0)), FISHER, errors="white")
    assert "--errors leaves out: flicker" in result.warnings[0]


def test_a_missing_term_is_named_and_not_blamed_on_the_instrument(line):
    def rates(u, t):
        return 0.5 * line.d(u, 2) - 0.4 * line.d(u, 1) + u - u**2

    result = pj.identify(line.data(line.solve(rates, 0.05 + line.bump())), FISHER)
    assert "A term in u_x for u_t" in result.warnings[0]


def test_stated_error_bars_weigh_the_values():
    random = np.random.default_rng(0)
    bars = np.where(random.random(clean().shape) < 0.5, 0.005, 0.1)
    data = measured(clean() + bars * random.standard_normal(bars.shape))
    result = pj.identify(data, FISHER, sigma=bars)
    assert_covered(result, width=0.033)
    assert result.errors["sigma"]["size"] == pytest.approx(1, abs=0.1)


def test_an_observed_signal_in_other_units():
    data = measured(200 * spoiled(clean(), [], 0) + 30, "I")
    result = pj.identify(data, "u_t = D*lap(u) + r*u*(1 - u)", observe="I = a*u + b")
    # 1 - u obeys the same equation with -r, so no reading can tell the two apart.
    ((rival,), (warning,)) = result.rivals, result.warnings
    assert rival["coefficients"]["a"] == pytest.approx(-200, rel=0.02) and "Another" in warning
    assert_covered(replace(result, warnings=()), {"D": 0.5, "r": 1.0, "a": 200, "b": 30})
    np.testing.assert_allclose(result.predict(TIMES)[:, 0], clean(), atol=0.04)
    np.testing.assert_allclose(result.fitted()[0, :, 0], 200 * clean() + 30, atol=8)


def test_pixels_that_average(line):
    frames = line.fisher(0.05 + line.bump())[:, 0]
    ends = (frames + np.roll(frames, -1, axis=1)) / 2  # The trapezium rule, over four cells.
    means = ends.reshape(len(frames), -1, 4).mean(axis=2)
    means += 0.002 * np.random.default_rng(0).standard_normal(means.shape)
    data = pj.Data({"u": means}, t=line.times, x=line.x[2::4], boundary="periodic")
    assert_covered(pj.identify(data, FISHER, sampling="mean", refine=4), width=0.05)


def test_a_combination_that_alone_is_determined_is_named(plain):
    result = pj.identify(plain.data, "u_t = D*lap(u) + a*u - b*u - c*u**2")
    (warning,) = result.warnings
    assert "cannot tell a and b apart" in warning
    assert float(warning.split("a - b = ")[1].split(". ")[0]) == pytest.approx(1, rel=0.03)


def test_the_band_holds_the_true_state_and_survives_saving(plain, tmp_path):
    low, high = plain.band(TIMES)
    assert np.mean((low[:, 0] <= clean()) & (clean() <= high[:, 0])) > 0.85
    assert np.mean(high - low) < NOISE
    plain.save(tmp_path / "run")
    np.testing.assert_allclose(pj.load(tmp_path / "run").band(TIMES), (low, high), atol=1e-6)


def test_compare_ranks_equations_and_admits_a_tie(plain):
    wrong = pj.identify(plain.data, "u_t = D*lap(u) + r*u - c*u**3")
    same = pj.identify(plain.data, "u_t = D*lap(u) + r*u*(1 - u/K)")
    ranks = pj.compare([wrong, plain, same])
    assert [rank.verdict for rank in ranks] == ["best", "tied", "worse"]
    assert ranks[2].place == 0
    other = pj.identify(measured(spoiled(clean(), [], 1)), FISHER)
    with pytest.raises(pj.InputError, match="other measurements"):
        pj.compare([plain, other])


@pytest.mark.parametrize("task", [pj.fit, pj.discover])
def test_the_other_tasks_allow_for_the_instrument_too(task):
    result = task(measured(spoiled(clean(), ["spikes", "flicker"], 0)))
    assert {"outliers", "flicker"} <= set(result.errors)
    assert np.std(result.predict(TIMES)[:, 0] - clean()) < 0.02
    assert not result.warnings


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"errors": "pink"}, "auto, white, or some of"),
        ({"errors": ["white", "flicker"]}, "auto, white, or some of"),
        ({"sampling": "area"}, "'point' or 'mean'"),
        ({"sigma": -1.0}, "negative"),
        ({"sigma": "u_sd"}, "no 'u_sd'"),
        ({"observe": "J = a*u"}, "the data hold u"),
        ({"observe": "a*u"}, "one line such as"),
    ],
)
def test_a_wrong_statement_is_refused(options, words):
    with pytest.raises(pj.InputError, match=words):
        pj.identify(measured(clean()), FISHER, **options)


def test_many_pixels_are_fitted_as_cells_and_predicted_as_pixels(monkeypatch):
    monkeypatch.setattr(pooling, "MOST_VALUES", 10_000)
    monkeypatch.setattr(pooling, "_ENOUGH_VALUES", 64 * len(TIMES))
    fine = signal.resample(clean(), 1000, axis=1)
    x = np.arange(1000) * len(LINE.x) * LINE.x[1] / 1000
    data = pj.Data({"u": spoiled(fine, ["flicker"], 0)}, t=TIMES, x=x, boundary="periodic")
    result = pj.identify(data, FISHER)
    assert_covered(result)
    assert set(result.errors) == {"flicker", "pooled"}
    np.testing.assert_allclose(result.predict(TIMES)[:, 0], fine, atol=0.05)
    assert np.std(result.fitted() - data.values) == pytest.approx(NOISE, rel=0.05)
    assert result.band(TIMES[-1])[0].shape == (1, 1, 1000)


def test_a_coefficient_that_varies_is_moved_from_the_cells_to_the_pixels(monkeypatch):
    monkeypatch.setattr(pooling, "MOST_VALUES", 10_000)
    monkeypatch.setattr(pooling, "_ENOUGH_VALUES", 64 * len(TIMES))
    fine = signal.resample(clean(), 1000, axis=1)
    x = np.arange(1000) * len(LINE.x) * LINE.x[1] / 1000
    data = pj.Data({"u": spoiled(fine, [], 0)}, t=TIMES, x=x, boundary="periodic")
    result = pj.identify(data, FISHER, varying=["r"])
    assert set(result.errors) == {"pooled"}
    np.testing.assert_allclose(result.params["r"], np.ones(1000), atol=0.02, strict=True)
    np.testing.assert_allclose(result.predict(TIMES)[:, 0], fine, atol=0.01)
    assert result.band(TIMES[-1])[0].shape == (1, 1, 1000)


@pytest.mark.parametrize("seed", [0, 1])
def test_under_flicker_a_decay_is_the_trend_of_the_frames_brightness(seed):
    """With many points the gains are as good as measured, so k is a straight line's slope."""
    random, t, points = np.random.default_rng(seed), np.linspace(0, 1, 10), 512
    waves = np.fft.rfftfreq(points, 1 / points)
    first = np.fft.rfft(random.standard_normal((3, 1, points))) * np.exp(-((waves / 60) ** 2))
    u = 2 + np.fft.irfft(first * np.exp(-2e-4 * np.outer(t, waves**2)))
    gains = random.normal(1, 0.08, (3, len(t)))
    values = u * (gains * np.exp(-t))[..., None] + random.normal(0, 0.03, u.shape)
    data = pj.Data(values[:, :, None], t=t, x=np.arange(points) * np.pi / 256, boundary="periodic")
    result = pj.identify(data, "u_t = D*lap(u) - k*u")
    (slope, _), covariance = np.polyfit(np.tile(t, 3), np.log(gains).ravel(), 1, cov=True)
    error = np.sqrt(covariance[0, 0])
    assert result.coefficients["k"] == pytest.approx(1 - slope, abs=error / 2)
    assert np.ptp(result.intervals["k"]) == pytest.approx(4.1 * error, rel=0.25)
    assert set(result.errors) == {"flicker"} and not result.warnings
