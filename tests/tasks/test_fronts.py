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
    assert "1" not in result.terms["u"]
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
