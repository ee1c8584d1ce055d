"""Samples that stray from their equation, equations that are wrong, and loggers' records."""

import tracemalloc
from functools import cache

import jax
import numpy as np
import pytest

import percnn_jax as pj
from experiments.scoreboard import records, samples, wrong
from experiments.scoreboard.simulated import FISHER, LINE, TIMES, WAVE, bump, solve
from percnn_jax._guess.spectra import spectra_of
from percnn_jax._tasks.stated.statement import Statement


def assert_holds(result, truth):
    """One seed is judged, so the 95% intervals get half as much again."""
    for name, value in truth.items():
        low, high = result.intervals[name]
        assert abs(value - (low + high) / 2) < 0.75 * (high - low), name
    assert result.warnings == ()


@pytest.fixture(scope="module")
def seasonal():
    return pj.identify(samples.measured("seasons", 1), FISHER)


@cache
def rough(kind):
    return pj.identify(samples.measured(kind, 0), FISHER)


@pytest.mark.parametrize("kind", ["sources", "births", "patches"])
def test_a_rough_sample_is_not_blamed_on_the_instrument(kind):
    result = rough(kind)
    assert_holds(result, samples.TRUTH)
    assert set(result.errors) == {"process"}


def test_a_rough_samples_interval_allows_for_a_wander_that_the_data_do_not_show(monkeypatch):
    result = rough("sources")
    monkeypatch.setattr("percnn_jax._tasks.marginal.granted", lambda fit, _: fit)
    sceptical = pj.identify(result.data, FISHER)
    assert np.ptp(result.intervals["r"]) > 1.08 * np.ptp(sceptical.intervals["r"])


def test_a_wandering_rate_is_sized_and_the_plain_answer_stands_beside_it(seasonal):
    assert_holds(seasonal, samples.TRUTH)
    assert seasonal.errors["process"]["fields"]["u"]["seasons"] == pytest.approx(0.15, rel=0.5)
    white = pj.identify(seasonal.data, FISHER, errors="white")
    assert seasonal.plain == white.coefficients
    assert np.ptp(seasonal.intervals["r"]) > 4 * np.ptp(white.intervals["r"])
    assert "--errors leaves out: process" in white.warnings[0]


def test_a_rough_result_follows_the_sample_and_survives_saving(seasonal, tmp_path):
    seasonal.save(tmp_path)
    result, truth = pj.load(tmp_path), samples.sample("seasons", 1)
    assert np.std(result.predict(samples.TIMES)[:, 0] - truth) < 0.004
    low, high = result.band(samples.TIMES)
    assert np.mean((low[:, 0] < truth) & (truth < high[:, 0])) > 0.8
    assert (result.checks, result.plain) == (seasonal.checks, seasonal.plain)
    assert result.checks["missing term"]["verdict"] == "passed"
    assert result.correlations["r"]["c"] > 0.9


@pytest.mark.xfail(reason="A wander with weak evidence widens no interval.", strict=True)
def test_a_wander_that_is_only_likely_widens_the_interval_and_is_not_reported():
    result = pj.identify(samples.measured("stirred", 107), FISHER)
    assert_holds(result, samples.TRUTH)
    assert result.errors == {}
    assert abs(result.plain["D"] - samples.TRUTH["D"]) > 0.04


def test_empty_counts_are_not_fitted_exactly():
    """A third of these are zero. With no floor under the noise, they outweigh all the others."""
    result = pj.identify(samples.counted(30.0, 2), FISHER)
    assert_holds(result, {"D": 30.0})
    assert result.intervals["D"][0] > 15
    assert set(result.errors) <= {"process", "counts", "grid"}


def test_a_simulation_without_noise_has_no_part():
    result = pj.identify(samples.measured("exact", 0, noise=0.0), FISHER)
    assert set(result.errors) <= {"grid"}
    assert_holds(result, samples.TRUTH)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("decay", "A term in u for u_t"),
        ("source", "A constant term for u_t"),
        ("lag", "A change of r with time"),
    ],
)
def test_a_wrong_equation_is_named_and_no_lamp_is_found(kind, words):
    result = pj.identify(wrong.measured(kind, 0), wrong.LACKS[kind][0])
    assert words in result.warnings[0] and "With white noise alone, D =" in result.warnings[0]
    assert set(result.errors) <= {"process", "grid"}
    assert result.checks["missing term"]["verdict"] == "failed"
    # To mimic a decay, the lamp would have to fade by far more than any does.
    assert kind != "decay" or result.checks["plausibility"]["verdict"] == "failed"


def diffusing(rate, noise):
    """With this rate beside the diffusion, on the grid and the times of `wrong.measured`."""
    start = 0.1 + bump(9, 0.8, 1.4) + bump(21, 0.5, 1.1)
    frames = solve(lambda u, t: 0.5 * LINE.lap(u) + rate(u, t), [start], TIMES)
    return LINE.data(frames, TIMES, noise, 0)


@pytest.mark.parametrize(
    ("growth", "meaning", "argument"),
    [(lambda u: 0.5 + 0.4 * WAVE, "position", "x"), (lambda u: 0.15 + 0.7 * u, "u", "u")],
    ids=["position", "field"],
)
def test_a_rate_that_is_not_constant_is_named_with_its_remedy(growth, meaning, argument):
    result = pj.identify(diffusing(lambda u, t: growth(u) * u * (1 - u), 0.03), wrong.LOGISTIC)
    words = f'A change of r with {meaning} would explain it. Try --vary "r({argument})"'
    assert words in result.warnings[0]


def test_a_driver_that_no_simple_term_mimics_is_not_put_down_to_chance():
    data = diffusing(lambda u, t: 0.03 * np.sin(np.pi * LINE.x / 8 - 0.3 * t), 0.05)
    assert "pushed one way for long" in pj.identify(data, wrong.HEAT).warnings[0]


def test_bursts_of_frames_cost_no_more_steps_than_even_ones():
    t, x = np.add.outer(np.arange(5.0), [0, 1e-4, 2e-4, 4e-4]).ravel(), samples.X
    u = np.exp(-0.5 * (np.pi / 6) ** 2 * t[:, None]) * np.cos(np.pi * x / 6)
    u += np.random.default_rng(0).normal(0, 0.02, u.shape)
    result = pj.identify(pj.Data({"u": u}, t=t, x=x, boundary="neumann"), wrong.HEAT)
    assert_holds(result, {"D": 0.5})
    assert result.metrics["evaluations"] < 2000


def test_lighting_is_as_uneven_as_its_correction():
    light = np.exp(0.08 * np.cos(7 * np.pi * samples.X / 30))
    noise = np.random.default_rng(0).normal(0, 0.005, (len(samples.TIMES), len(light)))
    u = samples.sample("exact", 0) * light + noise
    result = pj.identify(
        pj.Data({"u": u}, t=samples.TIMES, x=samples.X, boundary="neumann"), FISHER
    )
    assert_holds(result, samples.TRUTH)
    found = result.errors["pattern"]["fields"]["u"]["lighting"]
    assert found == pytest.approx(np.log(light).std(), rel=0.25)


@pytest.mark.parametrize(("cells", "columns"), [(12, "Dens1,Dens2,Dens3"), (10, "Dens1")])
def test_counted_cells_have_no_camera_and_never_stand_still_silently(cells, columns, outside_data):
    path = outside_data / "scratch_assay" / f"CellDensity_{cells}.csv"
    result = pj.identify(pj.load_data(path, boundary="neumann", fields=[f"u={columns}"]), FISHER)
    assert set(result.errors) <= {"process", "counts", "grid"}
    silent = not any("D is above zero" in warning for warning in result.warnings)
    assert silent == (result.intervals["D"][0] > 50) == (cells == 12)


def test_the_spectra_of_a_long_record_take_little_memory():
    setup = Statement(wrong.HEAT).apparatus.set_up("identify", records.logged(20_000, 0), None)
    tracemalloc.start()
    in_time = spectra_of(setup)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6
    assert 15 < 2 * np.pi / in_time.quantiles(np.array(0.5)) < 400  # The periods that it has.


def test_probes_with_offsets_between_open_ends():
    result = pj.identify(records.logged(200, 0, offsets=0.2), wrong.HEAT)
    assert_holds(result, {"D": records.DIFFUSIVITY})
    assert np.ptp(result.intervals["D"]) < 0.05 * records.DIFFUSIVITY
    assert set(result.errors) - {"grid"} == {"pattern"}
    # Nobody knows what the ends will do, so no honest forecast comes near the noise.
    assert result.metrics["forecast_misfit"] > 10 * result.metrics["misfit"]


def test_repeats_that_lie_days_apart_fit_as_simultaneous_ones():
    together, apart = (pj.identify(records.repeats(0, gap), wrong.HEAT) for gap in (0.0, 2e5))
    assert_holds(apart, {"D": records.DIFFUSIVITY})
    width = np.ptp(together.intervals["D"])
    assert apart.coefficients["D"] == pytest.approx(together.coefficients["D"], abs=width / 4)
    assert np.ptp(apart.intervals["D"]) == pytest.approx(width, rel=0.05)
    assert np.nanstd(apart.fitted() - apart.data.values) < 0.02


def test_a_wild_value_late_in_a_long_record_is_left_out():
    clean = records.logged(1201, 0)
    values = np.array(clean.values)
    values[0, 1000, 0, 2] += 0.5
    result = pj.identify(pj.Data(values, t=clean.t, x=records.PROBES, boundary="open"), wrong.HEAT)
    assert_holds(result, {"D": records.DIFFUSIVITY})
    assert result.errors["outliers"]["fields"]["u"]["values"] == 1
    assert set(result.errors) - {"grid"} == {"outliers"}
    assert np.std(result.fitted() - clean.values) < 0.02


def test_an_equation_that_goes_wrong_late_in_a_long_record_warns():
    t = np.arange(1201.0)
    values = records.rod(t + 0.15 * np.maximum(t - 800, 0), records.PROBES, 0)  # D rises by 15%.
    values += np.random.default_rng(0).normal(0, 0.02, values.shape)
    result = pj.identify(pj.Data({"u": values}, t=t, x=records.PROBES, boundary="open"), wrong.HEAT)
    assert result.checks["steadiness"]["verdict"] == "failed"
    assert "The equation leaves a pattern" in result.warnings[0]


def test_many_frames_between_closed_walls():
    t, x = np.linspace(0, 5, 100), np.arange(12) * np.pi / 6
    u = np.exp(-0.3 * t[:, None]) * np.cos(x) + np.random.default_rng(0).normal(0, 0.02, (100, 12))
    assert_holds(
        pj.identify(pj.Data({"u": u}, t=t, x=x, boundary="periodic"), wrong.HEAT), {"D": 0.3}
    )


def test_a_wave_through_a_window():
    t, x = np.linspace(0, 4, 21), (np.arange(16) + 0.5) / 8
    u = np.sin(2 * (x - 0.7 * t[:, None])) + np.cos(3 * (x + 0.7 * t[:, None])) / 2
    u += np.random.default_rng(0).normal(0, 0.005, u.shape)
    result = pj.identify(pj.Data({"u": u}, t=t, x=x, boundary="open"), "u_tt = c2*lap(u)")
    assert_holds(result, {"c2": 0.49})
    assert np.ptp(result.intervals["c2"]) < 0.01


def test_single_precision_gives_the_same_answer(seasonal, monkeypatch):
    monkeypatch.setattr(jax, "enable_x64", lambda _, switch=jax.enable_x64: switch(False))
    result = pj.identify(seasonal.data, FISHER)
    assert (result.settings["precision"], set(result.errors)) == ("float32", {"process"})
    for name, span in seasonal.intervals.items():
        assert result.intervals[name] == pytest.approx(span, abs=0.15 * np.ptp(span))


def test_a_check_that_breaks_loses_no_fit(seasonal, monkeypatch):
    def broken(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr("percnn_jax._checks.review.missing", broken)
    result = pj.identify(seasonal.data, FISHER)
    assert result.coefficients == pytest.approx(seasonal.coefficients, rel=0.03)
    assert result.warnings == ("The fit is complete, but checking it failed: Singular matrix",)


def test_runs_with_different_likelihoods_are_ranked_by_forecast():
    data = samples.measured("exact", 0)
    ranks = pj.compare([pj.identify(data, "u_t = D*lap(u) + r*u"), pj.discover(data)])
    assert [(rank.place, rank.verdict) for rank in ranks] == [(1, "best"), (0, "worse")]
    assert np.isnan(ranks[0].evidence)


def test_a_learned_model_takes_process_noise_if_it_is_named():
    data = samples.measured("births", 0)
    assert "process" not in pj.fit(data).errors
    assert set(pj.fit(data, errors="process").errors) == {"process"}
