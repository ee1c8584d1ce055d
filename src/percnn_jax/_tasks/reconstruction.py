"""Where discovery begins: a model that follows the measurements, and the library around it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from percnn_jax._errors import FitError
from percnn_jax._guess.columns import Column, Columns, Equation, Frames
from percnn_jax._guess.library import Library
from percnn_jax._guess.polynomial import Polynomial
from percnn_jax._guess.sparse import Regression, WeakRegression
from percnn_jax._guess.weak_form import TRUSTED
from percnn_jax._posterior.setup import Setup
from percnn_jax._search.candidate import Candidate, ansatz_of
from percnn_jax._search.decide import decide
from percnn_jax._search.nearby import Nearby
from percnn_jax._search.rounds import polish
from percnn_jax._search.rules.fronts import ceiling
from percnn_jax._search.rules.polynomial import advection, no_source
from percnn_jax._search.search import search
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.calculus import vanishes_with
from percnn_jax._symbolic.families import Term
from percnn_jax._tasks.apparatus import Apparatus
from percnn_jax._tasks.starts import fit_polynomial


# Tuned on experiments/textbook.py, where wrong families leave 4 to 1,000 times as much.
_NOISE = 1.2  # What a true equation leaves, relative to the estimate of the noise.
_BETTER = 0.5  # What a regression may leave unexplained, relative to a simpler one.
_SOUND, _NEAR_NOISE = 0.03, 10.0  # Either this share of the changes, or this many times the noise.


def reconstruct(
    model: Polynomial,
    apparatus: Apparatus,
    library_for: Callable[[Setup], Library],
    grow: bool,
    monitor: Monitor,
) -> Nearby:
    """The first start that leaves only noise, or else the closest.

    The dense polynomial comes last, if regression has found an equation far from any polynomial.
    """
    setup, library = model.setup, library_for(model.setup)
    starts = {"the dense polynomial": partial(_dense, model, library)}
    hints: list[Equation] = []
    if grow and WeakRegression.applies(setup):
        problem, z = next(apparatus.guesses(setup, [(model.ansatz(), None)]))
        weak = WeakRegression(setup, library, problem.quantities(z)[0])
        plain = [weak.solve(f, library.standard) for f in range(len(setup.fields))]
        # No library can do much better than one that leaves only noise.
        wide = [
            weak.solve(f, library.allowed) if each.excess > _NOISE else each
            for f, each in enumerate(plain)
        ]
        starts = dict(_regressed(weak, plain, wide, library_for)) | starts
        hints = [{c: v for each in wide for c, v in each.equation.items()}]
    best, failure = None, None
    for text, start in starts.items():
        try:
            other = start(apparatus, monitor)
        except FitError as error:
            failure = error
            continue
        misfits = (each.candidate.fit.misfit for each in (best or other, other))
        if not best or decide(monitor, "restart", f"Start from {text}", *misfits, 0.95):
            best = other
        if best.candidate.fit.white:
            break
    if best is None:
        raise failure or FitError()
    return replace(best, hints=hints)


def _dense(model: Polynomial, library: Library, apparatus: Apparatus, monitor: Monitor) -> Nearby:
    fit = fit_polynomial(model, apparatus, [ceiling, advection, no_source], monitor)
    fit, fields = apparatus.settle(fit, monitor), model.setup.fields
    model = fit.problem.ansatz.origin
    terms = [Term(f, each, "the dense model") for f, own in enumerate(model.terms) for each in own]
    library = library.with_terms(terms, allowed=False)
    for f in model.vanishing if fit.white else ():
        # Ahead of a front, a source term does nothing that the initial state cannot.
        sources = {t for t in library.terms if t.field == f} - library.required
        library = library.without(
            {t for t in sources if not vanishes_with(t.expression, fields[f])}
        )
    return Nearby(Candidate([library.own(term) for term in terms], fit, sparse=False), library)


def _regressed(
    weak: WeakRegression,
    plain: Sequence[Regression],
    wide: Sequence[Regression],
    library_for: Callable[[Setup], Library],
) -> Iterator[tuple[str, partial[Nearby]]]:
    setup, library = weak.columns.setup, weak.columns.library
    fields = range(len(setup.fields))
    first = [w if w.excess < _BETTER * p.excess else p for p, w in zip(plain, wide)]
    second = {
        f: found
        for f in fields
        if first[f].excess > _NOISE / _BETTER
        and (found := weak.solve(f, library.allowed, 2)).excess < _BETTER * first[f].excess
        and _is_sound(found)
    }
    if second:
        waves = replace(setup, fields=(*setup.fields, *(f"{setup.fields[f]}_t" for f in second)))
        places = {f: len(fields) + i for i, f in enumerate(second)}
        chosen = [second.get(f, first[f]) for f in fields]
        yield (
            "a second order in time",
            partial(_sparse, weak, waves, library_for(waves), chosen, places),
        )
    trusted = all(each.share < TRUSTED for each in first)
    if trusted or (first != plain and (all(map(_is_sound, first)) or not second)):
        yield "the regression", partial(_sparse, weak, setup, library, first, {})


def _is_sound(found: Regression) -> bool:
    return found.share < _SOUND or found.excess < _NEAR_NOISE


def _sparse(
    weak: WeakRegression,
    setup: Setup,
    library: Library,
    found: Sequence[Regression],
    places: dict[int, int],
    apparatus: Apparatus,
    monitor: Monitor,
) -> Nearby:
    """`places` gives the index of the rate of each field that is of second order."""
    equation: Equation = {
        Column(library.own(Term(places.get(f, f), column.term.expression)), column.setting): value
        for f, each in enumerate(found)
        for column, value in each.equation.items()
    }
    frames: Frames = weak.columns.frames.with_rates([*places])
    terms, ansatz = ansatz_of(setup, equation, Columns(setup, library, frames, weak.columns.params))
    fit = search(apparatus.guesses(setup, [(ansatz, None)]), [ceiling], monitor)
    fit = apparatus.settle(polish(fit, monitor, tolerance=0.5, rounds=2), monitor)
    return Nearby(Candidate(terms, fit), library)
