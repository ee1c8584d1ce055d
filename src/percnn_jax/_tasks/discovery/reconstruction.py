"""Where discovery begins: a model that follows the measurements, and the library around it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain

from percnn_jax._discovery.candidate import Candidate
from percnn_jax._discovery.nearby import Nearby
from percnn_jax._discovery.sparse import WeakRegression
from percnn_jax._errors import FitError
from percnn_jax._guess.polynomial import Polynomial
from percnn_jax._guess.weak_form import TRUSTED
from percnn_jax._search.decide import decide
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rules.polynomial import advection, no_source
from percnn_jax._search.rules.ripples import ON_THE_START
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.calculus import vanishes_with
from percnn_jax._symbolic.families import Term
from percnn_jax._tasks.discovery.regressions import ByField, Regressions
from percnn_jax._tasks.discovery.terms import Request
from percnn_jax._tasks.starts import fit_polynomial
from percnn_jax._tasks.stated.apparatus import Apparatus

_QUIET = 0.2  # In heavier noise a regression misses terms, and each then takes a refit.
_SMALL = 5000  # Points, up to which regression on the whole library costs less than a fit.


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
        return replace(best, hints=[*self._regressions.hints()])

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
        elif not large or self._regressions.leaves():
            yield from chain(self._regressed(), dense)
        elif self._regressions.is_plain_enough:
            yield "the regression", self._trusted
            yield from dense
        else:
            yield from chain(dense, self._regressed())

    def _regressed(self) -> Iterator[tuple[str, Callable[[], Nearby]]]:
        regressions = self._regressions
        first, second = regressions.best, regressions.waves
        if second:
            found = [second.get(f, regression) for f, regression in enumerate(first)]
            yield "a second order in time", partial(self._sparse, found, [*second])
        grown = regressions.has_grown and (regressions.is_sound or not second)
        if grown or all(regression.share < TRUSTED for regression in first):
            yield "the regression", partial(self._sparse, first)

    def _trusted(self) -> Nearby:
        """A term that the regression lacks can pass for the instrument's."""
        start = self._regressions.fitted(self._regressions.plain, self.monitor)
        with suppress(FitError):
            if not start.candidate.fit.white and self._polynomial.white:
                return self._dense()
        return self._settled(start)

    def _dense(self) -> Nearby:
        fit = self.apparatus.settle(self._polynomial, self.monitor).fit
        fields = self.model.setup.fields
        model: Polynomial = fit.problem.ansatz.origin
        terms = [Term(f, t, "the dense model") for f, own in enumerate(model.terms) for t in own]
        library = self._regressions.library.with_terms(terms, allowed=False)
        for f in model.vanishing if fit.white else ():
            # Ahead of a front, a source term does nothing that the initial state cannot.
            own = {term for term in library.terms if term.field == f} - library.required
            library = library.without(t for t in own if not vanishes_with(t.expression, fields[f]))
        return Nearby(Candidate([*map(library.own, terms)], fit, sparse=False), library)

    def _sparse(self, found: ByField, waves: Sequence[int] = ()) -> Nearby:
        return self._settled(self._regressions.fitted(found, self.monitor, waves))

    def _settled(self, start: Nearby) -> Nearby:
        fit = self.apparatus.settle(start.candidate.fit, self.monitor).fit
        return Nearby(Candidate(start.candidate.terms, fit), start.library)

    @cached_property
    def _polynomial(self) -> Estimate:
        rules = [*ON_THE_START, advection, no_source]
        return fit_polynomial(self.model, self.apparatus, rules, self.monitor)

    @cached_property
    def _regressions(self) -> Regressions:
        return Regressions(self.model, self.apparatus, self.request.library_for)
