"""A first sparse equation from the whole library, by regression on the measurements themselves.

Waves, taxis and fourth derivatives lie so far from any polynomial model that its tangents say
little of them. This is the weak form of Messenger and Bortz (2021), with products of waves in time
and space for test functions. Their noise is then nearly independent, and can be weighed.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy
from jaxtyping import Bool, Float
from scipy import linalg, ndimage
from scipy.interpolate import CubicSpline

from percnn_jax._discovery.columns import Column, Columns, Equation, region
from percnn_jax._discovery.library import Library
from percnn_jax._discovery.low_rank import factored
from percnn_jax._guess.frames import Frames, Values
from percnn_jax._guess.weak_form import unresolved
from percnn_jax._numerics.boundaries import CLOSED
from percnn_jax._numerics.grid import conditions
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Params
from percnn_jax._posterior.waves import transform, wavenumbers
from percnn_jax._symbolic.families import Term
from percnn_jax._symbolic.subsets import TIE, Criterion, Quadratic, Subset, search

_FEWEST_FRAMES, _MOST_FRAMES, _MOST_ENTRIES, _MOST_WAVES = 6, 100, 250_000, 300
_CLEAR = 2.0  # The power of a wave, relative to the noise's, from which it is kept.
# The form has errors of its own, which terms would explain. Tuned on the textbook systems.
_MOST_ROWS, _FLOOR = 80, 1e-3


class Regression(NamedTuple):
    equation: Equation
    share: float
    """Of the weighted changes, that it leaves unexplained."""
    excess: float
    """The same, relative to what the noise would leave."""
    ties: Sequence[Equation] = ()
    """Others that are as short, and about as good."""


class WeakRegression:
    def __init__(self, setup: Setup, library: Library, params: Params) -> None:
        record = setup.record
        segment, times = _longest(setup)
        coarse = record.filled[: len(times), segment]
        first = unresolved(coarse / record.per_field(record.scale), times)
        coarse, times = coarse[first:], times[first:]
        modes = transform(setup.refined(coarse), setup.fine)
        self._noise = record.noise * math.sqrt(modes.size / coarse.size)
        power = np.mean(modes**2, axis=0) / record.per_field(self._noise) ** 2
        clear = power > _CLEAR
        states = transform(modes * clear, setup.fine, inverse=True)
        frames = Frames(states, times, np.full(len(times), record.trajectories[segment]))
        self.columns = Columns(setup, library, frames, params)

        strongest = np.argsort(-power.max(axis=0), axis=None)[:_MOST_WAVES]
        # The mean tests the terms even where it stays at zero.
        self._waves = np.union1d(0, strongest[clear.any(axis=0).ravel()[strongest]])
        squared = (wavenumbers(setup.fine) ** 2).sum(axis=0).ravel()[self._waves]
        weights = power.sum(axis=0).ravel()[self._waves] * (squared > 0) + 1e-300
        # How much faster than the typical wave each one is likely to change.
        typical = squared @ weights / (weights.sum() or 1.0)
        self._haste = np.maximum(1, squared / (typical or 1.0))
        self._window, self._integrals = _window(setup), _integrals(times)
        self._response = cache(lambda c: self._project(self.columns.values(c), 0))
        self._setup, self._library = setup, library

    @staticmethod
    def applies(setup: Setup) -> bool:
        seen = setup.record.measured.all() and setup.record.filled.shape[3:] == setup.data.shape
        return bool(seen) and len(_longest(setup)[1]) >= _FEWEST_FRAMES

    def solve(self, field: int, terms: frozenset[Term], order: int = 1) -> Regression:
        """The best well-posed equation of this order in time. The second may be damped."""
        own = self._library.ordered(term for term in terms if term.field == field)
        columns = self.columns.finite(own, lambda term: term.settings[::2])
        skeleton, mixing = self.columns.skeleton(columns)
        u = self.columns.frames.states[:, field]
        rate = self._setup.record.rate
        responses = [self._response(Column(replace(c.term, field=0), c.setting)) for c in skeleton]
        # In these combinations of test functions, the noise of both sides is independent.
        plain, derivative = self._integrals[0], self._integrals[order]
        squares, vectors = linalg.eigh(derivative @ derivative.T, plain @ plain.T)
        noise = self._noise[field] * np.hypot.outer(squares**0.5, rate**order * self._haste)
        rows = vectors.T @ np.array([*responses, self._project(u, 1), self._project(u, order)])
        *_, damping, target = short = factored([row.ravel() for row in rows / noise])
        matrix, total = mixing @ short[:-2], target @ target or 1.0
        criterion = Criterion(min(max(noise.size, 2), _MOST_ROWS), _FLOOR * total)
        quadratic = Quadratic(matrix, target, 0.0, self.columns.widths(columns))
        if order == 2:
            quadratic = quadratic.beside(1e6 * damping[None] / (np.linalg.norm(damping) or 1))[0]
        menu = self._library.menu([column.term for column in columns], criterion)

        def solved(subset: Subset) -> dict[Column, float]:
            return dict(zip((columns[i] for i in subset), quadratic.solve(subset)[1].tolist()))

        ranking = search(quadratic, criterion, menu, [], width=5)
        posed = (each for each in ranking if self.columns.is_well_posed(solved(each[1])))
        score, subset = next(posed, ranking[-1])
        (left, values), equation = quadratic.solve(subset), solved(subset)
        close = (own for s, own in ranking if score <= s < score + TIE and own != subset)
        ties = [solved(own) for own in close if len(own) <= len(subset)]
        if order == 2:
            symbol = sympy.Symbol(f"{self._setup.fields[field]}_t")
            friction = (target - values @ matrix[[*subset]]) @ damping / (damping @ damping or 1)
            equation[Column(Term(field, symbol))] = float(friction)
        return Regression(equation, left / total, left / max(noise.size, 1), ties)

    def _project(self, values: Values, order: int) -> Float[np.ndarray, "test wave"]:
        """A time derivative of these values, integrated against each test function."""
        tested = np.tensordot(self._integrals[order], np.nan_to_num(values), 1) * self._window
        return transform(tested, self._setup.fine).reshape(len(tested), -1)[:, self._waves]


def _longest(setup: Setup) -> tuple[int, Float[np.ndarray, " frame"]]:
    """The longest segment, and as many of its first times as are worth their cost."""
    times = setup.record.times
    segment = int((np.diff(times, axis=0) > 0).sum(axis=0).argmax())
    most = int(np.clip(_MOST_ENTRIES // math.prod(setup.grid.shape), 12, _MOST_FRAMES))
    return segment, np.unique(times[:, segment])[:most]


def _integrals(times: Float[np.ndarray, " frame"]) -> Float[np.ndarray, "order test frame"]:
    """From values to the integrals of their spline's derivatives against the slower sines."""
    at = np.linspace(times[0], times[-1], 8 * len(times))
    tests = np.sin(np.pi * np.outer(np.arange(1, len(times) // 2 + 1), np.linspace(0, 1, len(at))))
    spline = CubicSpline(times, np.eye(len(times)))
    return np.array([tests @ spline(at, order) for order in range(3)]) / len(at)


def _window(setup: Setup) -> Float[np.ndarray, " *space"] | Bool[np.ndarray, " *space"]:
    """It leaves out the points beside a rim, or a wall in which the waves are not mirrored."""
    grid, inside = setup.grid, region(setup)
    walls = {wall for field in setup.fields for wall in conditions(grid).walls(field)}
    if inside.all() and (all(grid.periodic) or (walls == {CLOSED} and grid.wall == "face")):
        return inside
    modes = ["wrap" if wraps else "constant" for wraps in setup.grid.periodic]
    inner = ndimage.minimum_filter(inside, 9, mode=modes)
    return ndimage.gaussian_filter(inner.astype(float), 1.0, mode=modes)
