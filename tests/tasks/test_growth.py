"""`fit` takes terms from discovery's library where a polynomial cannot follow the data."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import percnn_jax as pj
from experiments.beyond.apebench import score
from percnn_jax._solver.monitor import Monitor
from percnn_jax._tasks.discovery.regressions import Regressions
from percnn_jax._tasks.growth import Growth


def interface(seed, times):
    """Kuramoto and Sivashinsky's equation for a height of zero mean, by Fourier's method."""
    k = 2 * np.pi * np.fft.rfftfreq(64, 0.4)

    def rate(_, u):
        waves = np.fft.rfft(u)
        slope = np.fft.irfft(1j * k * waves) ** 2
        return np.fft.irfft((k**2 - k**4) * waves) - (slope - slope.mean()) / 2

    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, 4)
    start = np.cos(np.outer(0.4 * np.arange(64), k[1:5]) + phases).sum(axis=1)
    return solve_ivp(rate, times[[0, -1]], start, "LSODA", times, rtol=1e-7, atol=1e-9).y.T


def growth(log):
    """Each verdict, and what the terms were weighed against."""
    return [
        (each["accepted"], "no polynomial" if each["figures"]["before"] == 1 else "a polynomial")
        for each in log.decisions
        if each["rule"] == "growth"
    ]


def test_a_fourth_derivative_and_a_fixed_mean_are_found_and_stored(tmp_path):
    t = np.arange(41) / 4
    frames = interface(0, t)
    frames += 0.02 * frames.std() * np.random.default_rng(0).standard_normal(frames.shape)
    result = pj.fit(pj.Data(frames, t=t, x=0.4 * np.arange(64), boundary="periodic"))
    assert result.terms["u"]["u_xxxx"] == pytest.approx(-1, rel=0.03)
    assert (result.warnings, result.errors) == ((), {})
    assert growth(result) == [(True, "no polynomial")]
    result.save(tmp_path)
    unseen = interface(1, t)
    predicted = pj.load(tmp_path).predict(t, initial=unseen[:1])
    assert score(predicted[None], unseen[None, :, None]) < 0.02


def test_a_forced_plane_flow_is_found():
    x, t = np.arange(32) * np.pi / 16, np.arange(13) / 10
    kx, ky = np.meshgrid(np.fft.fftfreq(32, 1 / 32), np.arange(17), indexing="ij")
    squares = np.maximum(kx**2 + ky**2, 1)

    def rate(_, w):
        waves = np.fft.rfft2(w.reshape(32, 32))
        factors = 1j * ky / squares, -1j * kx / squares, 1j * kx, 1j * ky, -squares
        u, v, w_x, w_y, curvature = np.fft.irfft2(np.array(factors) * waves)
        return (0.1 * curvature - u * w_x - v * w_y + np.sin(2 * x)).ravel()

    random = np.random.default_rng(0)
    start = np.fft.irfft2(np.fft.rfft2(random.standard_normal((32, 32))) * (squares < 9))
    start = 2 * (start - start.mean()) / start.std()
    frames = solve_ivp(rate, t[[0, -1]], start.ravel(), t_eval=t, rtol=1e-7).y.T.reshape(-1, 32, 32)
    terms = pj.fit(pj.Data(frames, t=t, x=x, y=x, boundary="periodic")).terms["u"]
    flow = {"u_x*diff(invlap(u), y)": 1, "u_y*diff(invlap(u), x)": -1}
    unused = dict.fromkeys(("1", "u", "u**2", "u**3"), 0)
    assert terms == pytest.approx({**flow, **unused, "lap(u)": 0.1, "sin(2.0*y)": 1}, rel=0.02)


def test_terms_that_are_exact_for_the_first_small_ripples_do_not_end_the_search():
    x, t = np.arange(24) * np.pi / 12, np.arange(241) / 20

    def rate(_, u):
        return 0.1 * np.fft.irfft(-(np.arange(13) ** 2) * np.fft.rfft(u)) + u - u**3

    start = 2e-4 * (np.cos(x) + np.sin(2 * x) + 0.3)
    frames = solve_ivp(rate, t[[0, -1]], start, t_eval=t, rtol=1e-8, atol=1e-12).y.T
    result = pj.fit(pj.Data(frames, t=t, x=x, boundary="periodic"), refine=2)
    assert result.metrics["misfit"] < 0.02


def test_terms_replace_a_polynomial_that_was_tried_and_left_a_pattern(line, monkeypatch):
    def rates(u, t):
        return 0.1 * line.d(u, 2) + 0.3 * line.d(u**2, 2)

    monkeypatch.setattr(Regressions, "leaves", lambda *_: False)  # As if regression saw no lack.
    result = pj.fit(
        line.data(line.solve(rates, 0.1 + line.bump(height=1.5)), noise=0.005), degree=1
    )
    assert growth(result) == [(True, "a polynomial")]
    assert result.terms["u"]["div(u*grad(u))"] == pytest.approx(0.6, rel=0.05)


@pytest.mark.parametrize(
    ("misfit", "white", "verdicts"),
    [
        (0.05, False, [True]),
        (0.28, True, [True]),
        (0.2, False, [False, True]),
        (0.28, False, [False, False]),
    ],
)
def test_terms_that_leave_a_large_pattern_must_clearly_beat_the_polynomial(misfit, white, verdicts):
    sparse, dense = (
        SimpleNamespace(misfit=misfit, white=white),
        SimpleNamespace(misfit=0.3, white=False),
    )
    regressions = SimpleNamespace(
        leaves=lambda _: True, has_grown=True, is_sound=True, is_exact=False
    )
    rule = Growth(None, None, Monitor())
    vars(rule).update(_regressions=regressions, _sparse=(sparse, "Use these terms"))
    assert rule.best(lambda: dense) is (sparse if verdicts[-1] else dense)
    assert growth(rule.monitor) == [*zip(verdicts, ("no polynomial", "a polynomial"))]


def test_the_score_sums_fields_averages_trajectories_and_takes_the_geometric_mean_in_time():
    reference = np.ones((2, 3, 2, 5))
    errors = np.array([[[9, 9], [0.1, 0.1], [1, 1]], [[9, 9], [0.1, 0.1], [0.5, 0.7]]])
    assert score(reference + errors[..., None], reference) == pytest.approx((0.2 * 1.6) ** 0.5)
