"""Guesses, bounds and known states, and what becomes of a checkpoint when they change."""

from functools import partial

import numpy as np
import pytest
from flax import nnx

import percnn_jax as pj

DECAY = "u_t = D*lap(u) - r*u"
X, T = np.arange(32) * np.pi / 16, np.linspace(0, 2, 9)
WAVES = np.exp(-0.4 * T[:, None]) * np.sin(X) + np.exp(-1.2 * T[:, None]) * np.cos(3 * X)
VALUES = WAVES + 0.01 * np.random.default_rng(0).standard_normal(WAVES.shape)
DATA = pj.Data({"u": VALUES}, t=T, x=X, boundary="periodic")


@pytest.fixture(scope="module")
def plain():
    return pj.identify(DATA, DECAY)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": {"D": (0, 1e6)}},
        {"bounds": {"D": (-1e9, 1e9), "r": (1e-12, np.inf)}},
        {"guess": {"D": 1e-6}},
        {"guess": {"D": 1e4}},
        {"guess": {"D": -1.0, "r": 1e-9}},
    ],
    ids=str,
)
def test_a_guess_or_a_loose_bound_changes_nothing(plain, options):
    result = pj.identify(DATA, DECAY, **options)
    assert result.intervals["D"][0] < 0.1 < result.intervals["D"][1]
    for name, span in plain.intervals.items():
        assert result.intervals[name] == pytest.approx(span, abs=0.05 * np.ptp(span))
    assert result.warnings == ()


@pytest.mark.parametrize("limits", [(0, 0.098), (0.11, 1)])
def test_a_bound_that_binds_gives_a_warning(limits):
    result = pj.identify(DATA, DECAY, bounds={"D": limits})
    assert result.coefficients["D"] == pytest.approx(np.clip(0.1, *limits))
    assert any("D ended on its bound" in warning for warning in result.warnings)


@pytest.mark.parametrize("bounds", [{}, {"D": (-np.inf, np.inf)}], ids=["default", "unbounded"])
def test_a_start_that_pushes_diffusion_negative_ends_soon_with_a_warning(bounds):
    data = pj.Data({"u": np.exp(-0.02 * T[:, None]) * np.sin(X)}, t=T, x=X, boundary="periodic")
    start = {"u": 1 + 0.5 * np.sin(X)}
    result = pj.identify(data, "u_t = D*lap(u) + r*u", initial=start, bounds=bounds)
    assert any("pattern in the residuals" in warning for warning in result.warnings)
    assert result.metrics["gradients"] < 1000 and result.settings["dt"] > 1e-4
    assert bounds or result.plain["D"] == 0 == result.coefficients["D"]


def test_a_few_wild_values_are_left_out():
    values = VALUES.copy()
    values[[3, 5, 6], [4, 20, 11]] += 3
    result = pj.identify(pj.Data({"u": values}, t=T, x=X, boundary="periodic"), DECAY)
    assert result.errors["outliers"]["fields"]["u"]["values"] in (3, 4)
    assert result.coefficients == pytest.approx({"D": 0.1, "r": 0.3}, rel=0.03)


def test_a_far_time_is_reached_or_refused(plain):
    assert np.abs(plain.predict(500.0)).max() < 1e-20
    for steps in (2**31, 2**32, 1e300):
        with pytest.raises(pj.InputError, match="time steps"):
            plain.predict(steps * plain.settings["dt"])


def loss(rate, params, u, t):
    return -rate * u


def block(seed):
    return pj.PiBlock(
        pj.Grid(8, 1.0, "periodic"), ["u"], layers=1, channels=1, kernel=3, rngs=nnx.Rngs(seed)
    )


STRETCHED = pj.Data({"u": VALUES}, t=T, x=10 * X, boundary="periodic")
CALLS = {
    "spacing": lambda other: partial(pj.identify, STRETCHED if other else DATA, DECAY),
    "initial": lambda other: partial(
        pj.identify, DATA, DECAY, initial={"u": np.roll(WAVES[0], other)}
    ),
    "function": lambda other: partial(
        pj.fit, DATA, degree=1, known=["diffusion", partial(loss, 0.3 + other)]
    ),
    "weights": lambda other: partial(pj.fit, DATA, block=block(other)),
}


@pytest.mark.parametrize("change", CALLS)
def test_a_checkpoint_serves_the_same_problem_and_no_other(change, tmp_path):
    def stop(progress):
        if any(tmp_path.glob("round-*")):
            raise KeyboardInterrupt(progress.gradients)

    with pytest.raises(KeyboardInterrupt) as first:
        CALLS[change](0)(checkpoint=tmp_path, progress=stop)
    with pytest.raises(pj.InputError, match="other data or settings"):
        CALLS[change](1)(checkpoint=tmp_path)
    with pytest.raises(KeyboardInterrupt) as again:
        CALLS[change](0)(checkpoint=tmp_path, progress=stop)
    assert again.value.args == first.value.args > (1,)  # It went on where it had stopped.
