"""A Fisher–KPP front that has crossed only part of the domain."""

import numpy as np
import pytest

import percnn_jax as pj

TIMES = np.linspace(0, 10, 21)
MEASURED = 13


@pytest.fixture(scope="module")
def frames(line):
    return line.fisher(np.exp(-((line.x - 16) ** 2) / 2) / 2, TIMES)


@pytest.fixture(scope="module")
def data(line, frames):
    return line.data(frames[:MEASURED], noise=0.05, stride=2)


@pytest.mark.parametrize("task", ["identify", "fit"])
def test_the_noise_ahead_of_it_does_not_grow(task, data, frames, tmp_path):
    equations = ["u_t = D*lap(u) + r*u - c*u**2"] * (task == "identify")
    result = getattr(pj, task)(data, *equations, refine=2)
    assert result.settings["fronts"] == ["u"]
    # The default model has a source term until the search drops it.
    kept = {each["rule"] for each in result.decisions if each["accepted"]}
    assert kept - {"restart"} == {"ceiling", "no_source"} if task == "fit" else {"ceiling"} <= kept
    assert set(result.terms["u"]) - {"u**3"} == {"lap(u)", "u", "u**2"}
    assert result.terms["u"]["lap(u)"] == pytest.approx(0.5, rel=0.3)
    assert np.abs(result.predict(0)[0, 0, :8]).max() < 1e-4  # The noise is 200 times as large.
    later = result.predict(TIMES[MEASURED:])
    assert later.min() > -1e-3
    assert np.std(later - frames[MEASURED:]) < 0.1 * frames.std()
    assert np.std(result.fitted() - data.values) == pytest.approx(result.metrics["rmse"]["u"], 0.02)
    result.save(tmp_path)
    np.testing.assert_array_equal(pj.load(tmp_path).predict(TIMES[MEASURED:]), later)


def test_empty_space_in_which_nothing_grows_is_left_alone(line):
    frames = line.solve(lambda u, t: 0.1 * line.d(u, 2) - 0.2 * u, line.bump())
    data = line.data(frames, noise=0.05, stride=2)
    result = pj.identify(data, "u_t = D*lap(u) + r*u - c*u**2", refine=2)
    assert result.settings["fronts"] == []


def test_a_steady_front_is_not_passed_off_as_drift():
    x, t = np.arange(40.0), np.arange(8.0)
    wave = (1 + np.exp((x - 10) / 6**0.5 - 5 * t[:, None] / 6)) ** -2  # Ablowitz and Zeppetella's.
    noise = 0.01 * np.random.default_rng(0).standard_normal(wave.shape)
    data = pj.Data({"u": wave + noise}, t=t, x=x, boundary="neumann")
    result = pj.discover(data, library=["u_x"])
    assert result.terms["u"] == pytest.approx({"u_x": -5 / 6**0.5}, rel=0.02)
    assert any("only moves along" in warning for warning in result.warnings)
