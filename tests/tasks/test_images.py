"""Movies whose sample, camera or equation is not as simple as stated."""

import numpy as np
import pytest

import percnn_jax as pj
from experiments.scoreboard import images
from experiments.scoreboard.simulated import FISHER, LINE, TIMES, Box, bump, solve
from experiments.scoreboard.verdict import faults


@pytest.mark.parametrize("name", ["births", "walkers", "blur", "bad-frame", "long"])
def test_what_is_there_is_found_and_nothing_else(name):
    row = images.ROWS[f"images/{name}"]
    trial = row.trial(0)
    result = trial.learn()
    # One seed is judged, so the 95% intervals get half as much again.
    assert trial.score(result).distance < 1.5
    assert (set(result.errors) - {"grid"}, result.warnings) == (row.parts, ())


def test_smooth_sources_are_not_taken_for_a_blur():
    assert {*images.rough("sources")(2).learn().errors} - {"grid"} == {"process"}


def test_patches_leave_the_samples_own_mean_rate_with_an_interval_for_other_samples():
    result = images.rough("patches")(102).learn()
    # The mean of the field that `images.sample` draws first. It lies 12% below the true 0.3.
    white = np.random.default_rng([102, 1]).standard_normal(images.START.shape)
    own = 0.3 * (1 + 0.15 * 6 * np.sqrt(np.pi) * white.mean())
    assert result.coefficients["r"] == pytest.approx(own, rel=0.03)
    assert result.intervals["r"][0] < 0.3 < result.intervals["r"][1]
    assert (set(result.errors), result.warnings) == ({"process"}, ())


def test_a_diffusivity_that_changes_is_given_for_the_times_that_show_it():
    """It rises from 0.5 to 1.3, mostly once the bumps have spread. Its mean over time is 0.77."""
    t, k = 2 * TIMES, 2 * np.pi * np.fft.fftfreq(images.DISH.points, images.DISH.x[1])
    spread = np.multiply.outer(0.5 * t + 0.8 * t**3 / (3 * t[-1] ** 2), np.add.outer(k**2, k**2))
    u = np.fft.ifft2(np.exp(-spread) * np.fft.fft2(images.START)).real
    data = images.filmed(u + np.random.default_rng(0).normal(0, 0.003, u.shape), t)
    result = pj.identify(data, "u_t = D*lap(u)", errors=["process"])
    assert result.coefficients["D"] == pytest.approx(result.plain["D"], rel=0.08)
    assert result.intervals["D"][0] < 0.5 < 0.77 < result.intervals["D"][1] < 1.3


def test_growth_that_sets_in_late_is_no_flicker():
    result = images.lacking("lag")(101).learn()
    assert "A change of r with time" in result.warnings[0]
    assert set(result.errors) == {"process"}


def test_uneven_pixels_that_stop_diffusion_are_no_uneven_light():
    box, times, random = Box(24, 12.0, 2), np.linspace(0, 3, 13), np.random.default_rng(0)
    start = 0.3 + 0.15 * np.tanh(box.bumps(0, 3.0))
    frames = solve(lambda u, t: 0.3 * box.lap(u) + 0.8 * u * (1 - u), [start], times)[:, 0]
    values = frames * random.normal(1, 0.06, start.shape) + random.normal(0, 0.01, frames.shape)
    data = pj.Data({"u": values}, t=times, x=box.x, y=box.x, boundary="periodic")
    result = pj.identify(data, FISHER)
    assert result.plain["D"] < 0.03 and set(result.errors) == {"pattern"}
    sizes = result.errors["pattern"]["fields"]["u"]
    assert sizes["gain"] == pytest.approx(0.06, rel=0.2) and sizes["lighting"] < 0.03
    assert result.coefficients == pytest.approx({"D": 0.3, "r": 0.8, "c": 0.8}, rel=0.15)


def test_a_decay_that_the_equation_lacks_is_named_and_is_no_fading():
    row = images.ROWS["images/decay"]
    trial = row.trial(0)
    result = trial.learn()
    assert "A term in u for u_t" in result.warnings[0]
    assert faults(row, result, trial.score(result)) == []
    assert result.checks["missing term"]["verdict"] == "failed" and "D" in result.plain


def test_noise_that_lasts_in_one_field_leaves_an_uncoupled_field_alone():
    x, t, random = np.arange(128) * np.pi / 64, np.linspace(0, 1, 10), np.random.default_rng(0)
    clean = np.exp(-0.8 * t)[:, None] * np.sin(2 * x)
    u, white = clean + random.normal(0, 0.01, clean.shape), random.normal(0, 0.01, clean.shape)
    wandering = 0.1 * np.cumsum(random.standard_normal((10, 1)), axis=0) * np.sin(3 * x)
    text, widths = "u_t = a*lap(u); v_t = b*lap(v)", []
    for v in (clean + white, clean + white + wandering):
        result = pj.identify(pj.Data({"u": u, "v": v}, t=t, x=x, boundary="periodic"), text)
        widths.append(np.ptp(result.intervals["a"]))
    assert widths[1] == pytest.approx(widths[0], rel=0.25)


def test_a_forecast_does_not_know_what_an_unknown_driver_will_do():
    frames = solve(lambda u, t: 0.5 * LINE.lap(u) + 0.5 * (t > 4.6), [bump()], TIMES)
    data = LINE.data(frames, TIMES, 0.02, 0)
    result = pj.identify(data, "u_t = D*lap(u) + g", varying=["g(t)"], errors="white")
    assert result.metrics["misfit"] < 0.05
    assert result.metrics["forecast_misfit"] > 0.5


def test_tasks_with_different_floors_of_noise_are_ranked_alike():
    frames = solve(lambda u, t: 0.5 * LINE.lap(u) - 0.01 * u, [1 + bump()], TIMES[:7])
    data = LINE.data(frames, TIMES[:7], 0.0, 0)
    nearly = pj.identify(data, "u_t = D*lap(u) + s", varying=["s(trajectory)"], errors="white")
    right = pj.discover(data, library=["lap(u)", "u"])
    assert 0.002 < nearly.metrics["misfit"] < 0.01
    assert right.metrics["log_evidence"] > nearly.metrics["log_evidence"]


def test_a_failing_diagnosis_loses_no_fit(monkeypatch):
    def fail(*_, **__):
        raise ValueError("math domain error")

    monkeypatch.setattr("percnn_jax._search.responses.transform", fail)
    x, t = np.arange(128) * np.pi / 64, np.linspace(0, 1, 6)
    u = np.exp(-t)[:, None] * np.sin(x) + np.random.default_rng(0).normal(0, 0.02, (6, 128))
    result = pj.identify(pj.Data({"u": u}, t=t, x=x, boundary="periodic"), "u_t = D*lap(u)")
    assert result.coefficients["D"] == pytest.approx(1, rel=0.03)
    assert "modelling its errors failed: math domain error" in result.warnings[0]


def test_waves_in_an_open_window():
    t, x = np.linspace(0, 1.5, 10)[:, None, None], np.linspace(0, 2, 7)
    u = np.sin(1.5 * x[:, None] + 2 * x - 1.75 * t)
    u += np.random.default_rng(0).normal(0, 0.02, u.shape)
    data = pj.Data({"u": u}, t=t.ravel(), x=x, y=x, boundary="open")
    result = pj.identify(data, "u_tt = c2*lap(u)")
    assert result.coefficients["c2"] == pytest.approx(0.49, rel=0.05)
    assert not any("failed" in warning for warning in result.warnings)
