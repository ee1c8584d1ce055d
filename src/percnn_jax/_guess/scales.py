"""Coefficients drawn over their natural ranges, by dimensional analysis of the laws.

The terms of a sum are of like size, and the argument of a function varies by about one. Going
down the expression tree, each coefficient takes a value that makes this so. All sizes come from
the record, so the draws follow any change of units or of origins.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from jaxtyping import Bool, Float
from scipy.optimize import least_squares

from percnn_jax._guess.laws import (
    ANGLES,
    DURATION,
    LENGTH,
    Laws,
    Samples,
    magnitude,
    variation,
    varied,
)
from percnn_jax._posterior.unknowns import Bounds, Vector
from percnn_jax._solver.descent import Chart, Starts
from percnn_jax._symbolic import functions, names

_SPREAD = 0.5  # In decades, by which the terms of one sum differ.
_NEGATIVE = 0.15  # Users write most signs into the equation.
_ARGUMENTS = 0.3, 100.0  # The variation of a function's argument: from almost a line to a step.
_EXPONENTS = 0.5, 4.0


@dataclass(frozen=True, eq=False)
class Scales:
    laws: Laws
    names: Sequence[str]
    bounds: Bounds
    guess: Mapping[str, float]

    def draw(self, count: int, attempt: int = 0) -> Starts:
        """Every other draw keeps the user's guesses, as the first does. Later attempts go wider."""
        draws = self._rows(_Drawing(self, count, {}, attempt))
        if self.guess.keys() & {*self.names}:
            draws[::2] = self._rows(_Drawing(self, count, self.guess, attempt))[::2]
        return draws

    @cached_property
    def chart(self) -> Chart:
        """A place, a level or a phase moves by steps, and any other coefficient by factors."""
        quartiles = np.quantile(self._rows(self._usual), [0.25, 0.75], axis=0)
        shifts = np.isin(self.names, [*self._usual.places, *self._usual.phases])
        limits = [self.bounds.get(name, (-np.inf, np.inf)) for name in self.names]
        return Chart(shifts * np.ptp(quartiles, axis=0), *np.reshape(limits, (-1, 2)).T)

    @cached_property
    def typical(self) -> Vector:
        """The size of each coefficient."""
        return np.median(np.abs(self._rows(self._usual)), axis=0)

    def resolves(self, rows: Starts) -> Bool[np.ndarray, " start"]:
        """The user may know of a frequency that the sampling does not resolve."""
        stated = [name for name, ends in self.bounds.items() if 0 < np.abs(ends).min() < np.inf]
        return np.resize(self.laws.resolves(self._named(rows), [*self.guess, *stated]), len(rows))

    def same(self, first: Vector, second: Vector) -> bool:
        return bool(self.laws.same(self._named(first[None]), self._named(second[None]))[0])

    def canonical(self, row: Vector) -> Vector:
        """Among equivalent values, those that users expect, unless they have said otherwise."""
        for pair in self.laws.backwards(self._named(row[None])):
            row = row if self.guess.keys() & {*pair} else self._exchanged(row, pair)
        values = dict(zip(self.names, row.tolist()))
        kept = {name: values.pop(name) for name in {*self.guess, *self.bounds} & {*values}}
        if values:
            values = self.laws.given(kept).canonical(values, sorted(self._usual.phases - {*kept}))
        return np.array([(values | kept)[name] for name in self.names])

    def _exchanged(self, row: Vector, pair: tuple[str, str]) -> Vector:
        """The same laws with these two exchanged, if the other coefficients can make up for it."""
        places, moving = [*map(self.names.index, pair)], ~np.isin(self.names, pair)
        start, given = row.copy(), self._named(row[None])
        start[places] = row[places[::-1]]

        def moved(steps: Vector) -> Vector:
            return start + moving * np.abs(start) * steps

        def errors(steps: Vector) -> Vector:
            return np.nan_to_num(self.laws.differences(given, self._named(moved(steps)[None]))[0])

        other = moved(least_squares(errors, 0 * row, gtol=1e-14, max_nfev=30).x)
        allowed = np.all((self.chart.lower <= other) & (other <= self.chart.upper))
        return other if allowed and self.laws.same(given, self._named(other[None]), 1e-6) else row

    @cached_property
    def _usual(self) -> "_Drawing":
        return _Drawing(self, 101, {})

    def _named(self, rows: Starts) -> dict[str, Samples]:
        return dict(zip(self.names, rows.T[..., None]))

    def _rows(self, drawing: "_Drawing") -> Starts:
        columns = [drawing.values[name][:, 0] for name in self.names]
        return np.reshape(columns, (len(self.names), drawing.count)).T


class _Drawing:
    """One pass over the laws, which makes all draws side by side."""

    def __init__(
        self, scales: Scales, count: int, given: Mapping[str, float], attempt: int = 0
    ) -> None:
        self.laws, self.bounds, self.count = scales.laws, scales.bounds, count
        self.random, self.decades = np.random.default_rng(attempt), _SPREAD * (1 + attempt)
        self.values = {name: np.full((count, 1), value) for name, value in given.items()}
        least, most = self.laws.reach[LENGTH]
        lengths = most * (least / most) ** self._uniform() ** 2  # Data mostly resolve their fields.
        durations = self._between(*self.laws.reach[DURATION])
        self.values[LENGTH.name] = 1 / self._frequencies(names.POSITION[0], 1 / lengths)
        self.values[DURATION.name] = 1 / self._frequencies(names.TIME, 1 / durations)
        self.waiting = {*scales.names} - {*given}
        self.places: set[str] = set()
        self.phases: set[str] = set()
        balances = list(self.laws.balances)
        with np.errstate(all="ignore"):
            while balances:  # T/S can be split only once another law has fixed T.
                balance = min(balances, key=self._ambiguity)
                balances.remove(balance)
                self._choose(balance, None)
            for name in sorted(self.waiting):
                self._choose(sympy.Symbol(name), None)

    def _choose(self, node: sympy.Expr, size: Samples | None, *, divides: bool = False) -> None:
        """Values for the node's coefficients, with which it has about this size."""
        if not self._is_open(node):
            return
        if node.is_Symbol:
            self._set(node.name, self._spread() if size is None else size)
        elif node.is_Add:
            self._balance(node, size, divides=divides)
        elif node.is_Mul:
            self._multiply(node, size, divides=divides)
        elif node.is_Pow:
            self._raise(node, size)
        elif isinstance(node, varied | functions.abs):
            self._choose(node.args[0], size)
        elif isinstance(node, functions.min | functions.max):
            self._balance(sympy.Add(node.args[0], *(-part for part in node.args[1:])), size)
        elif isinstance(node, functions.step):
            self._choose(node.args[0], None)
        elif isinstance(node, ANGLES):
            self._turn(node.args[0])
        elif isinstance(node, sympy.log):
            self._choose(node.args[0], self._spread(), divides=True)
        else:
            low, high = _ARGUMENTS
            self._vary(node.args[0], low * (high / low) ** self._uniform() ** 2)

    def _balance(self, node: sympy.Expr, size: Samples | None, *, divides: bool = False) -> None:
        """A constant beside what varies is a place or a level, unless the sum must not vanish."""
        terms = sympy.Add.make_args(node)
        level = not divides and any(self._is_open(t) and self._is_constant(t) for t in terms)
        measure = variation if level else magnitude
        for term in sorted(terms, key=lambda t: (self._is_constant(t), self._ambiguity(t))):
            if not self._is_open(term):
                continue
            known = sympy.Add(*(other for other in terms if not self._is_open(other)))
            rest = self._value(known)
            if level and self._is_constant(term) and not self._is_constant(known):
                self._cancel(term, rest)
                continue
            wanted = measure(rest) if size is None and known != 0 else size
            wanted = wanted if wanted is None else wanted * self._spread()
            if level and wanted is not None:
                self._vary(term, wanted)
            else:
                self._choose(term, wanted)

    def _cancel(self, term: sympy.Expr, rest: Samples) -> None:
        """The sum then crosses zero within the record, or near it."""
        picks = self.random.integers(rest.shape[1], size=(self.count, 1))
        target = -np.take_along_axis(np.broadcast_to(rest, (self.count, rest.shape[1])), picks, 1)
        target = target + variation(rest) * self.random.standard_t(3, picks.shape)
        factors = [f for f in sympy.Mul.make_args(term) if f.is_Symbol and self._is_open(f)]
        if not factors:
            return self._choose(term, np.abs(target))
        self._choose(term / factors[-1], None)
        if self._is_open(factors[-1]):
            self.places.add(factors[-1].name)
            self._set(factors[-1].name, target / self._value(term / factors[-1]), signed=True)

    def _multiply(self, node: sympy.Expr, size: Samples | None, *, divides: bool = False) -> None:
        """One factor makes up for the others, once they have found their own sizes."""
        factors = sorted(node.args, key=lambda factor: (self._scales(factor), factor.is_Symbol))
        for factor in factors[:-1]:
            self._choose(factor, None, divides=divides)
        others = magnitude(self._value(sympy.Mul(*factors[:-1])))
        scaled = size is not None and self._scales(factors[-1])
        self._choose(factors[-1], size / others if scaled else None, divides=divides)

    def _raise(self, node: sympy.Expr, size: Samples | None) -> None:
        base, exponent = node.args
        if base.is_number:
            return self._choose(sympy.exp(exponent), None)
        self._choose(exponent, self._between(*_EXPONENTS))
        root = None if size is None else size ** (1 / self._value(exponent)[:, :1])
        self._choose(base, root, divides=not (exponent.is_Integer and exponent > 0))

    def _vary(self, node: sympy.Expr, change: Samples) -> None:
        """As `_choose`, for its variation: E/T is large where T changes by little."""
        constant, rest = node.as_independent(*self._moving(node), as_Add=False)
        if node.is_Add or not self._scales(constant):
            return self._choose(node, change)
        self._choose(rest, None)
        self._choose(constant, change / variation(self._value(rest)))

    def _turn(self, angle: sympy.Expr) -> None:
        """From half a turn over the record, to half a turn between samples."""
        for term in sorted(sympy.Add.make_args(angle), key=self._is_constant):
            axes = sorted(term.free_symbols & {names.TIME, *names.POSITION}, key=str)
            if term.is_Symbol and self._is_open(term):
                self.phases.add(term.name)
                self._set(term.name, np.pi * (2 * self._uniform() - 1), signed=True)
            elif axes:
                least, most = self.laws.reach[axes[0]]
                # Minima lie evenly in frequency, but slow ones are the more usual.
                halves = 1 + (most / least - 1) * self._uniform() ** 2
                self._vary(term, self._frequencies(axes[0], np.pi * halves / most) * most / 4)
            else:
                self._vary(term, self._spread())

    def _frequencies(self, axis: sympy.Symbol, others: Samples) -> Samples:
        """Half are those of the record. The `others` allow for what it shows only faintly."""
        seen = self.laws.spectra[axis].quantiles(self._uniform())
        return np.where(self._uniform() < 0.5, seen, others)

    def _set(self, name: str, values: Samples, *, signed: bool = False) -> None:
        low, high = self.bounds.get(name, (-np.inf, np.inf))
        usable = np.isfinite(values := np.resize(values, (self.count, 1))) & (values != 0)
        values = np.where(usable, values, np.median(np.abs(values[usable])) if usable.any() else 1)
        if not signed:
            values = np.where(self._uniform() < _NEGATIVE, -values, values)
            values = np.where((low <= values) & (values <= high), values, -values)
        if np.isfinite(high - low):
            inside = low + (high - low) * self._uniform()
            inside = np.sign(low) * self._between(abs(low), abs(high)) if low * high > 0 else inside
        else:
            inside = low + np.abs(values) if np.isfinite(low) else high - np.abs(values)
        self.values[name] = np.where((low <= values) & (values <= high), values, inside)
        self.waiting.remove(name)

    def _scales(self, node: sympy.Expr) -> bool:
        """Whether the coefficients that wait can give it any size."""
        if node.is_Add or node.is_Mul:
            return (all if node.is_Add else any)(map(self._scales, node.args))
        if node.is_Pow or isinstance(node, varied | functions.abs):
            return self._scales(node.args[0])
        return node.is_Symbol and self._is_open(node)

    def _ambiguity(self, node: sympy.Expr) -> int:
        """The most factors of one term that could each set its size."""
        terms = sympy.Add.make_args(node)
        return max(sum(map(self._scales, sympy.Mul.make_args(term))) for term in terms)

    def _is_open(self, node: sympy.Expr) -> bool:
        return any(symbol.name in self.waiting for symbol in node.free_symbols)

    def _moving(self, node: sympy.Expr) -> list[sympy.Symbol]:
        samples = self.laws.samples
        return [s for s in node.free_symbols if s.name in samples and samples[s.name].size > 1]

    def _is_constant(self, node: sympy.Expr) -> bool:
        return not self._moving(node)

    def _value(self, node: sympy.Expr) -> Samples:
        return self.laws.value(node, self.values)

    def _uniform(self) -> Float[np.ndarray, "draw 1"]:
        return self.random.random((self.count, 1))

    def _between(self, low: float, high: float) -> Float[np.ndarray, "draw 1"]:
        return low * (high / low) ** self._uniform()

    def _spread(self) -> Float[np.ndarray, "draw 1"]:
        return 10 ** self.random.normal(0, self.decades, (self.count, 1))
