"""Discovery's second looks, and the warnings about an equation, its steps, grid and windows."""

from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import sympy

import percnn_jax as pj
from percnn_jax._discovery.candidate import Candidate
from percnn_jax._discovery.columns import Column
from percnn_jax._discovery.nearby import Nearby, Ranked
from percnn_jax._discovery.terms import Selection
from percnn_jax._posterior.devices import precision
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.families import Term
from percnn_jax._tasks.discovery.doubts import noise_doubts, structure_doubts
from percnn_jax._tasks.discovery.reconstruction import Reconstruction
from percnn_jax._tasks.discovery.regressions import Regressions
from percnn_jax._tasks.discovery.terms import Request
from percnn_jax._tasks.findings.intervals import Intervals
from percnn_jax._tasks.findings.numerics import step_doubts, window_doubts
from percnn_jax._tasks.stated.apparatus import Apparatus

REQUEST = Request(None, None, (), None, None, diffusion=True, grow=True)


def warned(warnings, words):
    return any(words in warning for warning in warnings)


@pytest.fixture(scope="module")
def frames(line):
    return line.solve(lambda u, t: 0.5 * line.d(u, 2), 0.1 + line.bump() + line.bump(24.0, 0.4))


@pytest.fixture(scope="module")
def heat(line, frames):
    return line.data(frames)


@contextmanager
def fitted(data, guesses):
    """The selection of these terms of the default library, fitted from these values on."""
    apparatus = Apparatus()
    setup = apparatus.set_up("discover", data, None)
    with precision(setup.double):
        regressions = Regressions(REQUEST.polynomial(setup), apparatus, REQUEST.library_for)
        terms = {term.spelled(setup.fields): term for term in regressions.library.terms}
        equation = {Column(terms[t], terms[t].settings[-1]): x for t, x in guesses.items()}
        nearby = regressions.fitted([SimpleNamespace(equation=equation)], Monitor())
        yield Selection(nearby, [Ranked(0.0, nearby.candidate.equation)])


def doubts(selection):
    fit = selection.best.fit
    return [*noise_doubts(Intervals(fit), fit), *structure_doubts(selection, degree=3)]


def test_a_sound_equation_is_not_doubted(heat):
    with fitted(heat, {"lap(u)": 0.5}) as selection:
        assert doubts(selection) == []


def test_a_record_that_runs_backwards_holds_the_diffusivity_at_zero(line, frames):
    with fitted(line.data(frames[::-1]), {"lap(u)": 0.5}) as selection:
        found = doubts(selection)
    assert warned(found, "A diffusivity was held at zero")
    assert warned(found, "No equation in reach")
    assert not warned(found, "A constant inside a term")


def test_a_saturation_that_stands_in_for_a_plain_decay_ends_on_its_limit(line):
    frames = line.solve(lambda u, t: 0.5 * line.d(u, 2) - 0.2 * u, 0.1 + line.bump())
    with fitted(line.data(frames, noise=0.005), {"lap(u)": 0.5, "u/(K + u)": -0.5}) as selection:
        found = doubts(selection)
    assert warned(found, "A constant inside a term ended on the limit")
    assert not warned(found, "held at zero")


def test_a_series_for_another_function_is_named_as_one(line):
    frames = line.solve(lambda u, t: 0.5 * line.d(u, 2) + np.exp(-u) / 2 - 0.3, line.bump(height=2))
    series = {"lap(u)": 0.5, "1": 0.2, "u": -0.5, "u**2": 0.2, "u**3": -0.03}
    with fitted(line.data(frames), series) as selection:
        assert warned(doubts(selection), "u_t uses every monomial")
        assert not warned(structure_doubts(selection, degree=2), "every monomial")


def test_a_few_noisy_readings_may_hide_further_terms(line, frames):
    data = line.data(frames[:3], noise=0.2, times=line.times[:3], stride=4)
    with fitted(data, {"lap(u)": 0.5}) as selection:
        assert warned(doubts(selection), "could go unseen")


@pytest.mark.parametrize("arguments", [("t", "x"), ("t",), ("x",)], ids=",".join)
def test_only_a_function_of_time_and_position_may_be_anything(heat, arguments):
    term = Term(0, sympy.Symbol("f"), function="f", arguments=arguments)
    with fitted(heat, {"lap(u)": 0.5}) as (nearby, ranking):
        best = replace(nearby.candidate, terms=[*nearby.candidate.terms, term])
        found = structure_doubts(Selection(nearby.around(best), ranking), degree=3)
    assert warned(found, "No formula was found for f") == (len(arguments) == 2)


def test_errors_that_made_up_for_the_first_terms_go_with_them(heat, monkeypatch):
    """It is made to go on by terms from a decay, whose misfit passes for correlated noise."""
    with fitted(heat, {"u": -0.01}) as (nearby, _):
        first = nearby.candidate
        spoiled = Apparatus(errors="correlated").settle(first.fit, Monitor()).fit
    assert spoiled.problem.instrument.findings == {"correlated"}
    start = Nearby(Candidate(first.terms, spoiled), nearby.library)
    monkeypatch.setattr(Reconstruction, "best", lambda _: start)
    monkeypatch.setattr("percnn_jax._tasks.discover.with_function", lambda *_: None)
    result = pj.discover(heat)
    assert result.terms["u"] == pytest.approx({"lap(u)": 0.5}, rel=0.03)
    assert (result.errors, result.warnings) == ({}, ())


@pytest.mark.parametrize(("misfit", "kept"), [(0.15, 1), (0.198, 0), (0.3, 0)])
def test_another_start_of_discovery_must_fit_clearly_better(misfit, kept, monkeypatch):
    fits = [SimpleNamespace(misfit=each, white=False) for each in (0.2, misfit)]
    starts = [("a start", lambda fit=fit: Nearby(Candidate([], fit), None)) for fit in fits]
    monkeypatch.setattr(Reconstruction, "_starts", lambda _: starts)
    reconstruction = Reconstruction(REQUEST, Apparatus(), None, monitor := Monitor())
    vars(reconstruction)["_regressions"] = SimpleNamespace(hints=list)
    assert reconstruction.best().candidate.fit is fits[kept]
    assert [(each["rule"], each["accepted"]) for each in monitor.decisions] == [("restart", kept)]


def test_a_time_step_that_matters_beside_the_misfit_gives_a_warning(heat, monkeypatch):
    monkeypatch.setattr("percnn_jax._tasks.findings.outcome.step_error", lambda _: 0.015)
    (warning,) = pj.discover(heat, library=["lap(u)"]).warnings
    assert warning.startswith("Halving the time step moves the prediction by 1.5%")
    assert step_doubts(0.015, misfit=0.2) == step_doubts(1e-4, misfit=1e-5) == []


def test_a_grid_that_cannot_be_refined_gives_a_warning(heat, monkeypatch):
    monkeypatch.setattr("percnn_jax._search.rules.refinement._MOST_POINTS", 64)
    (warning,) = pj.discover(heat, library=["lap(u)"], refine="auto").warnings
    assert "refining the grid reached its limit" in warning


def test_a_fit_in_windows_says_how_far_to_trust_a_prediction(heat):
    setup = Apparatus().set_up("discover", heat, None)
    assert window_doubts(setup.record) == []
    (warning,) = window_doubts(replace(setup, window=7).record)
    assert "fitted in 2 time windows" in warning and "for about 3 time units" in warning
