"""The loss of every equation near a fitted one, from tangents alone."""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from percnn_jax._discovery.candidate import Candidate, Support
from percnn_jax._discovery.columns import Column, Columns, Equation
from percnn_jax._discovery.library import Library
from percnn_jax._discovery.low_rank import factored
from percnn_jax._guess.frames import Values
from percnn_jax._search.forcing import Forcing
from percnn_jax._search.residuals import whitened
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.families import Setting, Term
from percnn_jax._symbolic.subsets import Quadratic, Subset, search

Row = Float[np.ndarray, " entry"]
"""Of the residuals, and then of the fields' latents."""

_STEPS = (0.94, 0.98, 1.0, 1.02, 1.06)  # Around a fitted constant, where precision matters.
_FROZEN, _HUGE = 1e-9, 1e30
_UNMOVED = 0.02  # A change of the misfit within which two trajectories are alike.
_MOST_COLUMNS, _MOST_BETWEEN = 4000, 6


class Ranked(NamedTuple):
    score: float
    equation: Equation

    @property
    def support(self) -> Support:
        return frozenset(column.term for column in self.equation)


class Model(NamedTuple):
    """The squares, in the coefficients of these columns."""

    columns: Sequence[Column]
    quadratic: Quadratic

    def subset(self, chosen: Iterable[Column]) -> Subset:
        places = {column: index for index, column in enumerate(self.columns)}
        return tuple(sorted(places[column] for column in chosen if column in places))

    def solve(self, subset: Subset) -> tuple[float, Equation]:
        squares, values = self.quadratic.solve(subset)
        return squares, dict(zip((self.columns[i] for i in subset), values.tolist()))


@dataclass(frozen=True, eq=False)
class Nearby:
    candidate: Candidate
    library: Library
    hints: Sequence[Equation] = ()
    """More places from which to search."""
    anchor: "Nearby | None" = None
    """An earlier one, whose trajectory is so like this one's that its tangents serve."""
    _raw: dict[Column, Row] = field(default_factory=dict)
    _rows: dict[Column, Row] = field(default_factory=dict)

    @cached_property
    def columns(self) -> Columns:
        if self.anchor:
            return self.anchor.columns
        problem, z = self.candidate.fit.problem, self.candidate.fit.z
        return Columns(problem.setup, self.library, self._forcing.frames, problem.quantities(z)[0])

    def moved(self, other: Candidate) -> "Nearby":
        """Around a refit. Where tangents are dear, they are kept while the fit moves little."""
        anchor = self.anchor or self
        old, new = anchor.candidate, other
        fields = anchor.columns.setup.fields
        smoothing = {t for t in new.terms if derivative_order(t.expression, fields) > 1}
        alike = old.fit.white and abs(new.fit.misfit / old.fit.misfit - 1) < _UNMOVED
        kept = alike and smoothing <= old.support and not (old.fit.dense or new.fit.dense)
        return Nearby(other, self.library, self.hints, anchor if kept else None)

    def around(self, same: Candidate) -> "Nearby":
        """For the same fit with more known of it, so that no tangent is taken again."""
        other = replace(self, candidate=same)
        vars(other).update({k: v for k, v in vars(self).items() if k not in vars(other)})
        return other

    def rows(self, field: int, forcings: Iterable[Values]) -> list[Row]:
        """What is left of each response, once the initial state has undone what it can."""
        return self._reduced((self.anchor or self)._forcing.responses(field, forcings))

    def model(
        self, terms: Collection[Term], free: Sequence[Row] = ()
    ) -> tuple[Model, Float[np.ndarray, "free entry"]]:
        """For the equations made of these terms. Also the `free` rows, in the same coordinates."""
        present = self.candidate.equation
        columns = self.columns.finite(self.library.ordered(terms), self._settings)
        skeleton, mixing = self.columns.skeleton(columns, present)
        fresh = sorted({*skeleton, *present} - self._rows.keys(), key=self._place)
        for f, group in itertools.groupby(fresh, lambda column: column.term.field):
            own = list(group)
            self._rows.update(zip(own, self._reduced((self.anchor or self)._responses(f, own))))
        now = sum((value * self._rows[c].astype(float) for c, value in present.items()), 0.0)
        left = self._left(self._residuals[None])[0]
        short = factored([*(self._rows[column] for column in skeleton), *free, left - now])
        rest = self.candidate.squares(self.candidate) - float(np.sum(left.astype(float) ** 2))
        table = np.c_[mixing @ short[: len(skeleton)], self.columns.widths(columns)]
        columns, table = _between(columns, table)
        matrix, widths = table[:, :-1], table[:, -1]
        quadratic = Quadratic(matrix, -short[-1], rest, widths)
        return Model(columns, quadratic), short[len(skeleton) : -1]

    def ranked(
        self, model: Model, starts: Iterable[Iterable[Column]] = (), width: int = 8
    ) -> Iterator[Ranked]:
        """The well-posed equations, best first."""
        criterion = self.candidate.criterion
        menu = self.library.menu([column.term for column in model.columns], criterion)
        starts = (self.candidate.equation, *self.hints, *starts)
        subsets = [model.subset(start) for start in starts]
        fields = np.array([column.term.field for column in model.columns])
        for score, subset in search(model.quadratic, criterion, menu, subsets, width, fields):
            if self.columns.is_well_posed(equation := model.solve(subset)[1]):
                yield Ranked(score - self._rebate({column.term for column in equation}), equation)

    def score(self, other: Candidate) -> float:
        """Of an equation that was fitted, on the scale of those that are predicted."""
        fit = self.candidate.criterion(other.squares(self.candidate))
        return float(fit) + self.price(other.terms)

    def price(self, terms: Iterable[Term]) -> float:
        """A function's follows from its evidence, and is not in here."""
        criterion, priced = self.candidate.criterion, {term for term in terms if not term.function}
        prices = (self.library.price(term, criterion) for term in priced)
        return math.fsum(prices) - self._rebate(priced)  # Whatever the set's order.

    def _rebate(self, terms: Collection[Term]) -> float:
        """What a reaction takes from one field, it often gives to another.

        So a repeat is a choice among the terms that are there, and not among the whole library.
        """
        criterion, fields = self.candidate.criterion, self.columns.setup.fields
        rebate, seen = 0.0, set()
        for term in self.library.ordered(terms):
            if term.expression in seen and not derivative_order(term.expression, fields):
                repeat = criterion.price(len(terms), 1 + len(term.settings[0]))
                rebate += max(self.library.price(term, criterion) - repeat, 0.0)
            seen.add(term.expression)
        return rebate

    def _responses(self, field: int, columns: Sequence[Column]) -> Iterator[Row]:
        fresh = [column for column in columns if column not in self._raw]
        self._raw.update(
            zip(fresh, self._forcing.responses(field, map(self.columns.values, fresh)))
        )
        return (self._raw[column] for column in columns)

    def _reduced(self, responses: Iterator[Row]) -> list[Row]:
        rows = list[Row]()
        while batch := list(itertools.islice(responses, 32)):
            padding = [(0, 0), (0, len(self._residuals) - len(batch[0]))]
            # A response that has blown up says nothing of its term.
            sound = [row if np.abs(row).max() < _HUGE else np.zeros_like(row) for row in batch]
            rows += [*self._left(np.pad(sound, padding))]
        return rows

    def _settings(self, term: Term) -> list[Setting]:
        fitted = (
            c.setting for c in self.candidate.equation if c.term.expression == term.expression
        )
        if len(term.settings) == 1:
            return [*fitted][:1] or [*term.settings]
        return sorted({*term.settings, *((k * step,) for (k,) in fitted for step in _STEPS)})

    def _place(self, column: Column) -> tuple[int, str, Setting]:
        return column.term.field, str(column.term.expression), column.setting

    def _left(self, rows: Float[np.ndarray, "row entry"]) -> Float[np.ndarray, "row entry"]:
        return rows - (rows @ self._basis.T) @ self._basis

    @cached_property
    def _forcing(self) -> Forcing:
        return Forcing(self.candidate.fit, self.candidate.posterior, many=True)

    @cached_property
    def _residuals(self) -> Row:
        fit, posterior = self.candidate.fit, self.candidate.posterior
        parts = whitened(posterior, fit.plan.signal), fit.z.fields
        leaves = jax.tree.leaves(posterior.devices.get(parts))
        return np.concatenate([leaf.ravel() for leaf in leaves])

    @cached_property
    def _basis(self) -> Float[np.ndarray, "row entry"]:
        """Of what the fields can undo. On a large dense model, that costs more than it tells."""
        fit, function = self.candidate.fit, self.candidate.function
        if not ((self.candidate.sparse or fit.dense) and self.candidate.terms):
            return np.zeros((0, len(self._residuals)), self._residuals.dtype)
        if function:  # It is a term like the others here, so it must not bend to make up for them.
            name = function.function
            own = fit.problem.functions[name]
            stiff = {name: replace(own, size=own.size * _FROZEN)}
            problem = replace(fit.problem, functions={**fit.problem.functions, **stiff})
            z = fit.z._replace(fields=fit.z.fields | {name: fit.z.fields[name] / _FROZEN})
            fit = replace(fit, problem=problem, z=z)
        fit = replace(fit, validating=False) if fit.validating else fit
        return np.concatenate(fit.problem.setup.devices.get(list(fit.laplace.basis)))


def _between(
    columns: Sequence[Column], rows: Float[np.ndarray, "column entry"]
) -> tuple[list[Column], Float[np.ndarray, "more entry"]]:
    """With further values of each constant, by linear interpolation.

    Where terms nearly cancel, a constant that is 5% off can lose to a polynomial.
    """
    count = int(np.clip(_MOST_COLUMNS // max(len(columns), 1), 1, _MOST_BETWEEN))
    finer, places = [], []
    for index, (column, after) in enumerate(zip(columns, [*columns[1:], None])):
        finer.append(column)
        places.append(float(index))
        if after and after.term == column.term and after.setting[0] * column.setting[0] > 0:
            (low,), (high,) = column.setting, after.setting
            shares = [step / count for step in range(1, count)]
            finer += [Column(column.term, (low + share * (high - low),)) for share in shares]
            places += [index + share for share in shares]
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    weights = np.mod(places, 1)[:, None]
    return finer, rows[below] * (1 - weights) + rows[above] * weights
