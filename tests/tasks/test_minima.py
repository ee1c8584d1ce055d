"""With no guesses, `identify` finds the right minimum, or names those that fit as well."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import percnn_jax as pj
from experiments.scoreboard.inverse import CLOSED, EXPERIMENTS, Cells, Experiment, held
from experiments.scoreboard.simulated import Box, solve
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.unknowns import START
from percnn_jax._search import profile
from percnn_jax._search.minima import minima
from percnn_jax._search.race import Race
from percnn_jax._search.rounds import holding, screen
from percnn_jax._search.rules.refinement import with_grid_error
from percnn_jax._solver.monitor import Monitor
from percnn_jax._tasks.stated.statement import Statement

LOGISTIC = "u_t = D*lap(u) + r*u*(1 - u)"


def assert_right(result, truth, width=0.3):
    """One seed is judged, so the 95% intervals get half as much again."""
    for name, value in truth.items():
        low, high = result.intervals[name]
        assert abs(value - (low + high) / 2) < 0.75 * (high - low) < 1.5 * width * abs(value), name


def noisy(values, seed=0):
    return values + 0.02 * values.std() * np.random.default_rng(seed).standard_normal(values.shape)


@pytest.mark.parametrize("name", ["consolidation", "cable", "artery", "rail"])
def test_a_problem_from_a_textbook(name):
    result = EXPERIMENTS[name].trial(0).learn()
    assert_right(result, EXPERIMENTS[name].truth)
    assert (result.warnings, result.rivals, {*result.errors} - {"grid"}) == ((), [], set())


def forced_beam(points, times, B, F, w):
    """From rest, between pins, by the sum of its modes."""
    t, x = times[:, None], np.linspace(0, 1, points)
    n = np.arange(1, 40, 2)[:, None, None]
    own = np.sqrt(B) * (n * np.pi) ** 2
    swing = np.sin(w * t) - w / own * np.sin(own * t)
    u = np.sum(4 * F / (n * np.pi) / (own**2 - w**2) * swing * np.sin(n * np.pi * x), axis=0)
    return pj.Data({"u": noisy(u)}, t=times, x=x, boundary="dirichlet(0)")


def test_the_grid_of_a_forced_beam_is_allowed_for():
    """On nine points, a uniform load is 1.3% too weak for the first mode."""
    data = forced_beam(9, np.linspace(0, 0.3, 61), 60, 50, 30)
    result = pj.identify(data, "u_tt = -B*u_xxxx + F*sin(30*t)")
    assert_right(result, {"B": 60, "F": 50}, width=0.04)
    assert ([*result.errors], result.warnings) == (["grid"], ())


def test_a_beams_own_frequency_is_not_taken_for_that_of_its_load():
    """The first mode is the same with the two exchanged."""
    truth = {"B": 375, "F": 9, "w": 120}
    data = forced_beam(13, np.linspace(0, 0.1, 151), **truth)
    assert_right(pj.identify(data, "u_tt = -B*u_xxxx + F*sin(w*t)"), truth, width=0.04)


def test_a_race_that_misses_is_run_again(monkeypatch):
    def unlucky(self, seeds, attempt, starts=Race._starts):
        drawn = starts(self, seeds, attempt)
        drawn[:, :3] = drawn[:, :3] if attempt else [3e4, 1, 2500]
        return drawn

    monkeypatch.setattr(Race, "_starts", unlucky)
    data = forced_beam(13, np.linspace(0, 0.1, 151), 375, 9, 120)
    result = pj.identify(data, "u_tt = -B*u_xxxx + F*sin(w*t)")
    assert_right(result, {"B": 375, "F": 9, "w": 120}, width=0.04)
    assert True in verdicts(result, "minimum")


def test_a_fine_record_is_raced_whole_on_a_coarse_grid():
    """The source comes on late, so a race on the first frames would know nothing of it."""
    t, x = np.linspace(0, 4, 21)[:, None, None], (np.arange(96) + 0.5) * np.pi / 96
    late = 1 - np.exp(-0.4 * (t - 2.9).clip(0))
    u = np.exp(-0.1 * t) * np.cos(x) + 5 * late * np.cos(2 * x[:, None])
    data = pj.Data({"u": noisy(u)}, t=t.ravel(), x=x, y=x, boundary="neumann")
    statement = Statement("u_t = D*lap(u) + A*cos(2*x)*step(t - t0)")
    setup = statement.apparatus.set_up("identify", data, None, statement.equations)
    with precision(double=False):
        beginning = statement.beginning(setup)
        best = beginning.finalists(Monitor())[0]
        assert beginning.race.guess(best)[1].fields[START].shape[2:] == (96, 96)
    assert best.horizon == 20
    found = dict(zip(beginning.scales.names, best.values))
    assert found == pytest.approx({"D": 0.1, "A": 2, "t0": 2.9}, rel=0.05)


@pytest.fixture(scope="module")
def drift():
    """The fit of one wave, whose speed c is 1."""
    t, x = np.linspace(0, 1, 6), np.arange(16) * np.pi / 8
    data = pj.Data({"u": noisy(np.sin(x - t[:, None]))}, t=t, x=x, boundary="periodic")
    statement = Statement("u_t = -c*u_x")
    setup = statement.apparatus.set_up("identify", data, None, statement.equations)
    with precision(double=True):
        return minima(statement.beginning(setup), Monitor())[0]


def verdicts(log, rule):
    return [each["accepted"] for each in log.decisions if each["rule"] == rule]


@pytest.mark.parametrize(("second", "kept"), [(1.0, 1.0), (4.0, 2.0)])
def test_a_second_guess_replaces_the_first_only_if_it_fits_better(drift, second, kept):
    """Bounds keep each where it starts, as a well of its own would."""
    problem, monitor = drift.problem, Monitor()
    with precision(double=True):
        latents = [problem.ansatz.weights.latent(np.array([c])) for c in (2.0, second)]
        fit = screen([(holding(problem, z), problem.guess(z)) for z in latents], monitor)
        assert fit.values["c"] == pytest.approx(kept)
    assert verdicts(monitor, "restart") == [kept == second]


def test_a_scan_moves_to_a_lower_loss_and_otherwise_stays(drift):
    with precision(double=True):
        error, monitor = np.sqrt(drift.laplace.covariance[0, 0]), Monitor()
        aside = replace(drift, z=drift.z._replace(weights=drift.z.weights + 10 * error))
        kept, moved = (profile.scan(fit, monitor) for fit in (drift, aside))
        assert verdicts(monitor, "scan") == [False, True]
        assert kept.values == drift.values
        np.testing.assert_allclose(moved.z.weights, drift.z.weights, rtol=0, atol=error)


def test_a_scan_widens_an_interval_to_a_second_well(drift, monkeypatch):
    """The loss is replaced by one with known wells, in units of the standard error."""
    with precision(double=True):
        centre, error = float(drift.z.weights[0]), np.sqrt(drift.laplace.covariance[0, 0])
        assert profile.scan(drift, Monitor()).scanned == pytest.approx(1.96 * error, rel=0.2)

        def wells(fit, z, index, value, monitor):
            away = (value - centre) / error
            loss = min(away**2 / 2, 1 + (away - 9.6) ** 2 / 2)
            return SimpleNamespace(z=z._replace(weights=np.array([value])), loss=loss)

        monkeypatch.setattr(profile, "_held", wells)
        assert profile.scan(drift, Monitor()).scanned == pytest.approx(9.6 * error, rel=1e-3)


def scales_of(data, equation, **options):
    statement = Statement(equation, **options)
    setup = statement.apparatus.set_up("identify", data, None, statement.equations)
    with precision(double=True):
        return statement.beginning(setup).scales


def test_many_starts_have_the_frequency_of_a_long_record():
    t, x = np.linspace(0, 60, 601), np.arange(8.0)
    data = pj.Data({"u": noisy(np.sin(7 * t)[:, None] + 0 * x)}, t=t, x=x, boundary="periodic")
    draws = scales_of(data, "u_t = cos(w*t)").draw(400)
    assert np.mean(np.abs(np.abs(draws) - 7) < np.pi / 60) > 0.3


def test_a_pulse_begins_before_it_ends(line):
    """Its mirror image states the same equation. Names do not say which is meant, but signs do."""
    data = line.data(line.fisher(0.1 + line.bump()))
    equation = "u_t = (A - 1)*(step(t - on) - step(t - off))"
    scales, mirrored = scales_of(data, equation), np.array([-2.0, 1.0, 3.0])
    assert [*scales.names] == ["A", "off", "on"]
    for row in (mirrored, np.array([4.0, 3.0, 1.0])):
        np.testing.assert_allclose(scales.canonical(row), [4, 3, 1], rtol=1e-6)
    chosen = scales_of(data, equation, guess={"on": 3})
    np.testing.assert_array_equal(chosen.canonical(mirrored), mirrored)


@pytest.mark.parametrize("seed", [0, 105])
def test_a_wave_that_is_read_once_at_each_place(seed):
    random = np.random.default_rng(seed)
    t, x = np.sort(random.random(60)), random.random(60)
    modes = ((1, 1.0, 0.3), (2, 0.4, 1.0))
    u = sum(a * np.sin(n * np.pi * x) * np.cos(np.hypot(n * np.pi, 3) * t + p) for n, a, p in modes)
    order = np.argsort(x)
    values = np.where(np.eye(60)[:, order] > 0, noisy(u)[:, None], np.nan)
    data = pj.Data({"u": values}, t=t, x=x[order], boundary="dirichlet(0)", extent=[(0, 1)])
    record = Statement(LOGISTIC).apparatus.set_up("identify", data, None).record
    assert 0.5 < record.rate / np.hypot(np.pi, 3) < 2  # Some readings are a moment apart.
    result = pj.identify(data, "u_tt = u_xx - m2*u", points=17)
    assert_right(result, {"m2": 9}, width=0.1)
    assert (result.warnings, {*result.errors} - {"grid"}) == ((), set())


def test_a_barrier_between_two_jumps():
    cells, walls = Cells(0, 1), "x- = dirichlet(1), x+ = neumann"
    material = np.pad(np.where(np.abs(cells.x - 0.45) < 0.15, 0.05, 1.0), 1, "edge")
    conductance = 2 / (1 / material[1:] + 1 / material[:-1])

    def rates(t, u):
        return cells.lap(u, held(1), CLOSED, D=lambda _: conductance)

    times = np.linspace(0, 4, 21)
    data = Experiment("", walls, {}, cells, cells.spread(20), times, [0], rates).data(0)
    equation = "u_t = div((1 + (D - 1)*(step(x - 0.3) - step(x - 0.6)))*grad(u))"
    result = pj.identify(data, equation, initial={"u": 0})
    assert_right(result, {"D": 0.05}, width=0.02)
    assert (result.warnings, {*result.errors} - {"grid"}) == ((), set())


def test_an_operator_is_well_posed_as_a_whole():
    t, x = np.linspace(0, 2, 6)[:, None, None], np.arange(12) * np.pi / 6
    waves = ((1, 0), (0, 1), (1, 1))
    u = sum(np.exp(-(0.1 * i + 0.3 * j) * t) * np.cos(i * x[:, None] + j * x) for i, j in waves)
    data = pj.Data({"u": noisy(u)}, t=t.ravel(), x=x, y=x, boundary="periodic")
    result = pj.identify(data, "u_t = D*lap(u) + a*u_xx")
    assert_right(result, {"D": 0.3, "a": -0.2})
    assert not result.warnings


@cache
def darkening(**options):
    """The mirror image 1 - u obeys the same law with r negated."""
    cells = Cells(0, 2)
    start, times = [0.1 + 0.5 * cells.bump(0.8, 0.3)], np.linspace(0, 4, 11)

    def rates(t, u):
        return 0.04 * cells.lap(u) + 0.7 * u * (1 - u)

    u = Experiment("", "", {}, cells, cells.spread(24), times, start, rates).clean[0]
    data = pj.Data({"I": noisy(90 - 60 * u)}, t=times, x=cells.spread(24), boundary="neumann")
    given = {key: dict([pair]) for key, pair in options.items()}
    return pj.identify(data, LOGISTIC, observe="I = a*u + c", **given)


def test_a_rival_is_named_and_stored(tmp_path):
    result = darkening()
    assert_right(result, {"D": 0.04, "r": 0.7, "a": -60, "c": 90})
    ((rival,), (warning,)) = result.rivals, result.warnings
    assert rival["coefficients"] == pytest.approx({"D": 0.04, "r": -0.7, "a": 60, "c": 30}, rel=0.1)
    assert abs(rival["deficit"]) < 1
    assert set(verdicts(result, "minimum")) == {False}
    assert all(words in warning for words in ("Another minimum", "r = -0.", "--guess"))
    result.save(tmp_path / "run")
    assert pj.load(tmp_path / "run").rivals == result.rivals


@pytest.mark.parametrize("choice", [{"guess": ("a", 100)}, {"bounds": ("r", (-np.inf, 0))}])
def test_a_guess_or_a_bound_selects_a_rival(choice):
    result = darkening(**choice)
    assert_right(result, {"D": 0.04, "r": -0.7, "a": 60, "c": 30})
    assert not result.warnings


@pytest.mark.parametrize("frames", [11, 41])
def test_a_view_with_open_ends_names_its_rival(frames):
    """The edges are mirrored too. The longer record goes straight to the filter."""
    cells, times = Cells(-1, 3), np.linspace(0, 4, frames)

    def rates(t, u):
        return 0.04 * cells.lap(u) + 0.7 * u * (1 - u)

    start, x = [0.1 + 0.5 * cells.bump(0.8, 0.3)], np.linspace(0, 2, 16)
    u = Experiment("", "", {}, cells, x, times, start, rates).clean[0]
    data = pj.Data({"I": noisy(90 - 60 * u)}, t=times, x=x, boundary="open")
    result = pj.identify(data, LOGISTIC, observe="I = a*u + c")
    assert_right(result, {"D": 0.04, "r": 0.7, "a": -60, "c": 90})
    ((rival,), (warning,)) = result.rivals, result.warnings
    assert rival["coefficients"] == pytest.approx({"D": 0.04, "r": -0.7, "a": 60, "c": 30}, rel=0.1)
    assert "Another minimum" in warning


def test_mirrored_minima_are_as_probable_where_the_start_is_a_spot_on_a_background():
    """The prior holds a background close to its level, and the mirror has another."""
    box, times = Box(18, 9.0, 2), np.linspace(0, 4, 9)
    start = 0.05 + 0.6 * np.exp(-np.add.outer((box.x - 3) ** 2, (box.x - 4) ** 2) / 1.5)
    u = solve(lambda u, t: 0.2 * box.lap(u) + u * (1 - u), [start], times)[:, 0]
    data = pj.Data({"I": noisy(90 - 60 * u)}, t=times, x=box.x, y=box.x, boundary="periodic")
    result = pj.identify(data, LOGISTIC, observe="I = a*u + c")
    assert_right(result, {"D": 0.2, "r": 1, "a": -60, "c": 90})
    (rival,) = result.rivals
    assert rival["coefficients"] == pytest.approx({"D": 0.2, "r": -1, "a": 60, "c": 30}, rel=0.1)
    assert abs(rival["deficit"]) < 0.5


@pytest.mark.parametrize("moment", [1.58, 2.43])
def test_a_switch_just_beside_a_snapshot(moment):
    """One wave decays, and the source then builds it up again."""
    t, x = np.linspace(0, 4, 21)[:, None], (np.arange(24) + 0.5) * np.pi / 24
    u = (np.exp(-0.7 * t) + 2 / 0.7 * (1 - np.exp(-0.7 * (t - moment).clip(0)))) * np.cos(x)
    u += 0.003 * np.random.default_rng(0).standard_normal(u.shape)
    data = pj.Data({"u": u}, t=t.ravel(), x=x, boundary="neumann")
    result = pj.identify(data, "u_t = D*lap(u) + A*cos(x)*step(t - t0)")
    assert_right(result, {"D": 0.7, "A": 2, "t0": moment}, width=0.005)
    assert (result.warnings, {*result.errors} - {"grid"}) == ((), set())


def test_discovery_is_not_blinded_by_a_fit_without_diffusion():
    """Both fields are near their slowest wave, which a plain decay mimics."""
    cells, walls = Cells(0, 1), (held(0), CLOSED)
    start = [np.sin(np.pi * cells.x / 2)] * 2

    def rates(t, u, v):
        return [0.5 * cells.lap(u, *walls) + u * v, 2 * cells.lap(v, *walls) - u * v]

    place = cells, np.linspace(0, 1, 11), np.linspace(0, 1, 21), start, rates, "u v"
    result = pj.discover(Experiment("", "x- = dirichlet(0), x+ = neumann", {}, *place).data(0))
    assert result.terms["u"] == pytest.approx({"lap(u)": 0.5, "u*v": 1}, rel=0.1)
    assert set(result.terms["v"]) == {"lap(v)", "u*v"}


def test_discovery_finds_the_same_law_far_from_zero(line):
    data = line.data(line.fisher(0.1 + line.bump()))
    moved = pj.Data(data.values + 300, t=line.times, x=line.x, boundary="periodic")
    near, far = pj.discover(data).terms["u"], pj.discover(moved)
    assert (set(near), far.warnings) == ({"lap(u)", "u", "u**2"}, ())
    r, c = near["u"], near["u**2"]
    expected = {"lap(u)": near["lap(u)"], "u**2": c, "u": r - 600 * c, "1": 300 * (300 * c - r)}
    assert far.terms["u"] == pytest.approx(expected, rel=2e-3)
    for term, value in {"lap(u)": 0.5, "u**2": -1, "u": 601, "1": -90300}.items():
        low, high = far.term_intervals["u"][term]
        assert abs(value - (low + high) / 2) < high - low < 0.3 * abs(value), term
        assert far.probabilities["u"][term] > 0.9


def test_a_point_on_a_held_wall_adds_nothing_to_the_grids_error():
    """No reading sees its initial value, so that may be far from the wall's."""
    t, x = np.linspace(0.0, 1, 9), np.linspace(0, 1, 17)
    u = noisy(np.exp(-0.1 * np.pi**2 * t)[:, None] * np.sin(np.pi * x))
    data = pj.Data({"u": u}, t=t, x=x, boundary="dirichlet(0)")
    statement = Statement("u_t = D*lap(u)")
    setup = statement.apparatus.set_up("identify", data, None, statement.equations)
    with precision(double=True):
        fit = minima(statement.beginning(setup), Monitor())[0]
        states = np.array(fit.problem.quantities(fit.z)[1])
        states[..., [0, -1]] = 1.0
        spoiled = fit.z._replace(fields={START: fit.problem.start.latent(states)})
        blurs = [with_grid_error(replace(fit, z=z), Monitor())[0].blur for z in (fit.z, spoiled)]
    np.testing.assert_allclose(*blurs, atol=1e-6)
