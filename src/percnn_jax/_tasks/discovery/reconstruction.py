"""Where discovery begins: a model that follows the measurements, and the library around it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, islice

from percnn_jax._discovery.candidate import Candidate, ansatz_of
from percnn_jax._discovery.columns import Column, Columns, Equation
from percnn_jax._discovery.library import Library, changing
from percnn_jax._discovery.nearby import Nearby
from percnn_jax._discovery.sparse import Regression, WeakRegression
from percnn_jax._errors import FitError
from percnn_jax._guess.polynomial import Polynomial
from percnn_jax._guess.weak_form import TRUSTED
from percnn_jax._search.decide import decide
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import polish
from percnn_jax._search.rules.fronts import ceiling
from percnn_jax._search.rules.polynomial import advection, no_source
from percnn_jax._search.search import search
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.calculus import vanishes_with
from percnn_jax._symbolic.families import Term
from percnn_jax._tasks.discovery.terms import Request
from percnn_jax._tasks.starts import fit_polynomial
from percnn_jax._tasks.stated.apparatus import Apparatus
from percnn_jax._tasks.stated.problems import posed

# Tuned on experiments/textbook.py and the paper's systems.
_NOISE = 1.2  # What a true equation leaves, relative to the estimate of the noise.
_BETTER = 0.5  # What a regression may leave unexplained, relative to a simpler one.
_SOUND, _NEAR_NOISE = 0.03, 10.0  # Either this share of the changes, or this many times the noise.
_HOPELESS = 0.5  # The share of the changes that a polynomial leaves of waves, but not of aliasing.
_QUIET = 0.2  # In heavier noise a regression misses terms, and each then takes a refit.
_SMALL = 5000  # Points, up to which regression on the whole library costs less than a fit.
_TIES = 3

Regressions = Sequence[Regression]
"""One for each field."""


@dataclass(frozen=True)
class Reconstruction:
    request: Request
    apparatus: Apparatus
    model: Polynomial
    monitor: Monitor

    def best(self) -> Nearby:
        """The first start that leaves only noise, or else the closest."""
        best, failure = None, FitError()
        for text, start in self._starts():
            try:
                other = start()
            except FitError as error:
                failure = error
                continue
            old, new = (each.candidate.fit.misfit for each in (best or other, other))
            if not best or decide(self.monitor, "restart", f"Start from {text}", old, new, 0.95):
                best = other
            if best.candidate.fit.white:
                break
        if best is None:
            raise failure
        return replace(best, hints=[*self._hints()])

    def _hints(self) -> Iterator[Equation]:
        """What the regressions found, if they were made."""
        if found := self.__dict__.get("_wide"):
            own = [each.equation for each in found]
            ties = ([*own[:f], tie, *own[f + 1 :]] for f, r in enumerate(found) for tie in r.ties)
            for parts in (own, *islice(ties, _TIES)):
                yield {column: value for part in parts for column, value in part.items()}

    def _starts(self) -> Iterator[tuple[str, Callable[[], Nearby]]]:
        """The dense polynomial is the safest, but the slowest, and hopeless for some families."""
        setup = self.model.setup
        dense = [("the dense polynomial", self._dense)]
        if not (self.request.grows and WeakRegression.applies(setup)):
            yield from dense
            return
        large = math.prod(setup.grid.shape) > _SMALL
        if large and (setup.record.noise > _QUIET * setup.record.scale).any():
            yield from chain(dense, self._regressed())
            return
        hopeless = any(r.share > _HOPELESS and r.excess > _NOISE / _BETTER for r in self._plain)
        if hopeless or not large:
            yield from chain(self._regressed(), dense)
        elif all(r.share < TRUSTED and r.excess < _NOISE / _BETTER for r in self._plain):
            yield "the regression", self._trusted
            yield from dense
        else:
            yield from chain(dense, self._regressed())

    def _regressed(self) -> Iterator[tuple[str, Callable[[], Nearby]]]:
        pairs = zip(self._plain, self._wide)
        first = [wide if wide.excess < _BETTER * plain.excess else plain for plain, wide in pairs]
        poor = (f for f, each in enumerate(first) if each.excess > _NOISE / _BETTER)
        tried = {f: self._weak.solve(f, self._library.allowed, order=2) for f in poor}
        second = {
            f: r for f, r in tried.items() if r.excess < _BETTER * first[f].excess and _is_sound(r)
        }
        if second:
            found = [second.get(f, each) for f, each in enumerate(first)]
            yield "a second order in time", partial(self._sparse, found, [*second])
        grown = first != self._plain and (all(map(_is_sound, first)) or not second)
        if grown or all(each.share < TRUSTED for each in first):
            yield "the regression", partial(self._sparse, first)

    def _trusted(self) -> Nearby:
        """A term that the regression lacks can pass for the instrument's. Run: discovery, lo2d."""
        start = self._under_white_noise(self._plain)
        with suppress(FitError):
            if not start.candidate.fit.white and self._polynomial.white:
                return self._dense()
        return self._settled(start)

    def _dense(self) -> Nearby:
        fit, fields = (
            self.apparatus.settle(self._polynomial, self.monitor).fit,
            self.model.setup.fields,
        )
        model: Polynomial = fit.problem.ansatz.origin
        terms = [Term(f, t, "the dense model") for f, own in enumerate(model.terms) for t in own]
        library = self._library.with_terms(terms, allowed=False)
        for f in model.vanishing if fit.white else ():
            # Ahead of a front, a source term does nothing that the initial state cannot.
            own = {term for term in library.terms if term.field == f} - library.required
            library = library.without(t for t in own if not vanishes_with(t.expression, fields[f]))
        return Nearby(Candidate([*map(library.own, terms)], fit, sparse=False), library)

    def _sparse(self, found: Regressions, waves: Sequence[int] = ()) -> Nearby:
        return self._settled(self._under_white_noise(found, waves))

    def _settled(self, start: Nearby) -> Nearby:
        fit = self.apparatus.settle(start.candidate.fit, self.monitor).fit
        return Nearby(Candidate(start.candidate.terms, fit), start.library)

    def _under_white_noise(self, found: Regressions, waves: Sequence[int] = ()) -> Nearby:
        """`waves` are the fields of second order in time."""
        setup, library, weak = self.model.setup, self._library, self._weak.columns
        if waves:
            setup = replace(setup, fields=(*setup.fields, *(f"{setup.fields[f]}_t" for f in waves)))
            library = self.request.library_for(setup)
        equation = {
            Column(library.own(Term(index, column.term.expression)), column.setting): value
            for index, each in zip(changing(setup), found)
            for column, value in each.equation.items()
        }
        # A model must hold every input, even one that the regression had no use for.
        used = {symbol.name for c in equation for symbol in c.term.expression.free_symbols}
        idle = (t for t in library.standard if str(t.expression) in {*setup.inputs} - used)
        equation |= {Column(term): 0.0 for term in library.ordered(idle)}
        columns = Columns(setup, library, weak.frames.with_rates([*waves]), weak.params)
        terms, ansatz = ansatz_of(setup, equation, columns)
        guesses = posed(self.apparatus, setup, [(ansatz, None)])
        fit = polish(search(guesses, [ceiling], self.monitor), self.monitor, 0.5, rounds=2)
        return Nearby(Candidate(terms, fit), library)

    @cached_property
    def _polynomial(self) -> Estimate:
        rules = [ceiling, advection, no_source]
        return fit_polynomial(self.model, self.apparatus, rules, self.monitor)

    @cached_property
    def _library(self) -> Library:
        return self.request.library_for(self.model.setup)

    @cached_property
    def _weak(self) -> WeakRegression:
        setup = self.model.setup
        problem, z = next(posed(self.apparatus, setup, [(self.model.ansatz(), None)]))
        return WeakRegression(setup, self._library, problem.quantities(z)[0])

    @cached_property
    def _plain(self) -> Regressions:
        fields = range(len(self.model.setup.fields))
        return [self._weak.solve(field, self._library.standard) for field in fields]

    @cached_property
    def _wide(self) -> Regressions:
        """No library can do much better than one that leaves only noise."""
        return [
            self._weak.solve(field, self._library.allowed) if each.excess > _NOISE else each
            for field, each in enumerate(self._plain)
        ]


def _is_sound(found: Regression) -> bool:
    return found.share < _SOUND or found.excess < _NEAR_NOISE
