"""What regression on the measurements makes of a library, and the fit that starts from that."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from percnn_jax._discovery.candidate import Candidate, ansatz_of
from percnn_jax._discovery.columns import Column, Columns, Equation
from percnn_jax._discovery.library import Library, changing
from percnn_jax._discovery.nearby import Nearby
from percnn_jax._discovery.sparse import Regression, WeakRegression
from percnn_jax._guess.polynomial import Polynomial
from percnn_jax._guess.weak_form import TRUSTED
from percnn_jax._posterior.setup import Setup
from percnn_jax._search.estimate import FAINT
from percnn_jax._search.rounds import polish
from percnn_jax._search.rules.ripples import ON_THE_START
from percnn_jax._search.search import search
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.families import Term
from percnn_jax._symbolic.pde import is_dispersive
from percnn_jax._tasks.stated.apparatus import Apparatus
from percnn_jax._tasks.stated.problems import posed

# Tuned on experiments/support/textbook.py and the paper's systems.
_NOISE = 1.2  # What a true equation leaves, relative to the estimate of the noise.
_BETTER = 0.5  # What a regression may leave unexplained, relative to a simpler one.
_SOUND, _NEAR_NOISE = 0.03, 10.0  # Either this share of the changes, or this many times the noise.
_HOPELESS = 0.5  # The share of the changes that a polynomial leaves of waves, but not of aliasing.
_EXACT = 1e-3  # A share that only the regression's own errors leave.
_TIES = 3

ByField = Sequence[Regression]


@dataclass(frozen=True)
class Regressions:
    """Each is made when it is first needed."""

    model: Polynomial
    apparatus: Apparatus
    library_for: Callable[[Setup], Library]

    @cached_property
    def library(self) -> Library:
        return self.library_for(self.model.setup)

    @cached_property
    def plain(self) -> ByField:
        """On the standard terms."""
        fields = range(len(self.model.setup.fields))
        return [self._weak.solve(field, self.library.standard) for field in fields]

    @cached_property
    def best(self) -> ByField:
        """On the whole library, for the fields in which that does far better."""
        pairs = zip(self.plain, self._wide)
        return [wide if wide.excess < _BETTER * plain.excess else plain for plain, wide in pairs]

    @cached_property
    def is_exact(self) -> bool:
        """Whether the data are clean, and the standard terms explain them as far as it can tell."""
        record = self.model.setup.record
        clean = (record.noise < FAINT * record.scale).all()
        return bool(clean and max(r.share for r in self.plain) < _EXACT and self._has_seen_all)

    @property
    def _has_seen_all(self) -> bool:
        """Whether the record stays near the values of the few frames that the regression takes."""
        record, frames = self.model.setup.record, self._weak.columns.frames
        later = record.filled[record.times >= frames.times[0]]
        axes = (0, *range(2, later.ndim))
        low, high = frames.states.min(axes), frames.states.max(axes)
        beyond = np.maximum(low - later.min(axes), later.max(axes) - high)
        return bool((beyond <= (high - low) / 4).all())

    @property
    def is_plain_enough(self) -> bool:
        return self.is_exact or all(r.share < TRUSTED and not _is_poor(r) for r in self.plain)

    def leaves(self, share: float = _HOPELESS) -> bool:
        """Whether the standard terms leave this share of a field's changes, and not as noise."""
        return any(found.share > share and _is_poor(found) for found in self.plain)

    @property
    def has_grown(self) -> bool:
        return self.best != self.plain

    @property
    def is_sound(self) -> bool:
        return all(map(_is_sound, self.best))

    @cached_property
    def waves(self) -> dict[int, Regression]:
        """For the fields that a second order in time explains far better."""
        poor = (f for f, found in enumerate(self.best) if _is_poor(found))
        tried = {f: self._weak.solve(f, self.library.allowed, order=2) for f in poor}
        return {
            f: found
            for f, found in tried.items()
            if found.excess < _BETTER * self.best[f].excess and _is_sound(found)
        }

    def hints(self) -> Iterator[Equation]:
        """What the regressions on the whole library found, if they were made."""
        if wide := vars(self).get("_wide"):
            own = [found.equation for found in wide]
            ties = ([*own[:f], tie, *own[f + 1 :]] for f, r in enumerate(wide) for tie in r.ties)
            for parts in (own, *islice(ties, _TIES)):
                yield {column: value for part in parts for column, value in part.items()}

    def fitted(self, found: ByField, monitor: Monitor, waves: Sequence[int] = ()) -> Nearby:
        """Through the rollout, under white noise. `waves` are the fields of second order."""
        setup, library, weak = self.model.setup, self.library, self._weak.columns
        if waves:
            setup = replace(setup, fields=(*setup.fields, *(f"{setup.fields[f]}_t" for f in waves)))
            library = self.library_for(setup)
        equation = {
            Column(library.own(Term(index, column.term.expression)), column.setting): value
            for index, regression in zip(changing(setup), found)
            for column, value in regression.equation.items()
        }
        # A model must hold every input, even one that the regression had no use for.
        used = {symbol.name for c in equation for symbol in c.term.expression.free_symbols}
        idle = (t for t in library.standard if str(t.expression) in {*setup.inputs} - used)
        equation |= {Column(term): 0.0 for term in library.ordered(idle)}
        columns = Columns(setup, library, weak.frames.with_rates([*waves]), weak.params)
        terms, ansatz = ansatz_of(setup, equation, columns)
        guesses = posed(self.apparatus, setup, [(ansatz, None)])
        # Where ripples last, they would pin the weights wherever a few snapshots had put them.
        trusted = is_dispersive(ansatz.rhs) and all(map(_is_sound, found))
        horizon = len(weak.frames.times) - 1 if trusted else 0
        fit = polish(search(guesses, ON_THE_START, monitor, horizon), monitor, 0.5, rounds=2)
        return Nearby(Candidate(terms, fit), library)

    @cached_property
    def _weak(self) -> WeakRegression:
        setup = self.model.setup
        problem, z = next(posed(self.apparatus, setup, [(self.model.ansatz(), None)]))
        return WeakRegression(setup, self.library, problem.quantities(z)[0])

    @cached_property
    def _wide(self) -> ByField:
        """No library can do much better than one that leaves only noise."""
        return [
            self._weak.solve(field, self.library.allowed) if found.excess > _NOISE else found
            for field, found in enumerate(self.plain)
        ]


def _is_poor(found: Regression) -> bool:
    return found.excess > _NOISE / _BETTER


def _is_sound(found: Regression) -> bool:
    return found.share < _SOUND or found.excess < _NEAR_NOISE
