import numpy as np
import pytest

import percnn_jax as pj

FISHER = {"lap(u)": 0.5, "u": 1.0, "u**2": -1.0}


@pytest.fixture(scope="module")
def data(line):
    return line.data(line.fisher(line.bump(height=1.5)))


def test_finds_the_terms_with_intervals_and_runners_up(data, tmp_path):
    result = pj.discover(data)
    assert result.terms["u"] == pytest.approx(FISHER, rel=0.03)
    assert result.warnings == ()
    for term, (low, high) in result.term_intervals["u"].items():
        assert low < FISHER[term] < high < low + 0.1
    assert min(other["penalty"] for other in result.alternatives) > 0
    assert r"\nabla^2 u" in result.latex()["u"]
    assert "validation_misfit" not in result.metrics
    assert 0 < result.metrics["reconstruction_misfit"] < 2 * result.metrics["misfit"]
    result.save(tmp_path)
    loaded = pj.load(tmp_path)
    assert (loaded.term_intervals, loaded.decisions) == (result.term_intervals, result.decisions)


def test_the_three_stages_can_be_called_alone(data):
    regression = pj.sparse_regression(pj.fit(data))
    errors = dict(regression.front["u"])
    assert (
        errors[3] < 0.05 < 0.3 < errors[1]
    )  # Three terms explain it, and diffusion alone doesn't.
    tuned = pj.identify(data, regression.template, guess=regression.guess)
    assert tuned.terms["u"] == pytest.approx(FISHER, rel=0.03)


def test_pure_noise_gives_a_warning_and_no_law(line):
    values = np.random.default_rng(0).standard_normal((13, 1, 64))
    result = pj.discover(line.data(values, noise=0))
    assert result.terms == {"u": {}}
    assert any("look like noise" in warning for warning in result.warnings)


def test_noise_as_large_as_the_signal_gives_a_warning(line):
    data = line.data(line.fisher(line.bump(height=1.5)), noise=1.0)
    result = pj.discover(data, library=list(FISHER), known={"u": list(FISHER)})
    assert any("bias the choice of terms" in warning for warning in result.warnings)
    assert any(each["rule"] == "debias" and each["accepted"] for each in result.decisions)


def test_a_term_outside_the_library_gives_a_warning_until_it_is_added(line):
    start = 5 * np.sin(2 * np.pi * line.x / 32) + line.bump()
    data = line.data(line.solve(lambda u, t: 0.5 * line.d(u, 2) - np.sin(u), start), noise=0.01)
    narrow = pj.discover(data, grow=False)
    assert any("outside the library" in warning for warning in narrow.warnings)
    assert any("No equation in reach" in warning for warning in narrow.warnings)
    assert narrow.checks["innovations"]["verdict"] == "failed"
    kept = [each for each in narrow.decisions if each["rule"] == "terms" and each["accepted"]]
    assert all(f"{term} in u_t" in kept[-1]["proposal"] for term in narrow.terms["u"])
    found = pj.discover(data, functions=["sin"], grow=False)
    assert found.terms["u"] == pytest.approx({"lap(u)": 0.5, "sin(u)": -1.0}, rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"library": ["a*u"]}, "none of the fields"),
        ({"library": ["u_y"]}, "grid has only x"),
        ({"known": {"w": ["u"]}}, "known terms"),
        ({"derivatives": 5}, "0 to 4"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.discover(data, **options)
