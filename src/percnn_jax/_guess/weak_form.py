"""An equation's error on the measurements themselves, with no rollout: for first guesses.

Blurring stands in for the test functions of Messenger and Bortz (2021).
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from percnn_jax._numerics.boundaries import closed_or_periodic
from percnn_jax._numerics.grid import Grid, conditions
from percnn_jax._posterior.record import Values
from percnn_jax._posterior.setup import Setup

TRUSTED = 0.1  # A regression that leaves more of the changes unexplained is badly biased.
# How many values are enough; and the frames, and most values, that outlast a first transient.
_ENOUGH, _FRAMES, _MOST = 100_000, 16, 2_000_000
_RESOLVED = 8  # Intervals, from which some can be spared.
_CELLS = 40  # A fine grid is blurred down to about so many, since its noise has steep slopes.

Solution = TypeVar("Solution")


class WeakForm:
    """Compares changes between snapshots with integrated rates, both blurred against the noise."""

    def __init__(self, setup: Setup, values: Values | None = None) -> None:
        """`values` stand in for the record's, and have no gaps."""
        data, record, walls = setup.lattice, setup.record, conditions(setup.grid)
        # What is unknown of a wall is left out, along with the points beside it.
        self._trusted = np.ones(data.shape, bool) if data.mask is None else data.mask
        boundary = data.boundary
        unknown = any(c.wall and c.wall.expressions for c in walls.clauses)
        if unknown or data.mask is not None or data is not setup.data:
            boundary = closed_or_periodic(walls.periodic)
            modes: Any = ["wrap" if wraps else "constant" for wraps in walls.periodic]
            inner = ndimage.minimum_filter(self._trusted, 5, mode=modes)
            self._trusted = inner if inner.any() else self._trusted
        options: Any = {"wall": data.wall, "geometry": setup.grid.geometry}
        origin = [x[0] for x in data.coordinates]
        self.grid = Grid(data.shape, data.spacing, boundary, origin=origin, **options)
        longest = int((np.diff(record.times, axis=0) > 0).sum(axis=0).argmax())
        points = math.prod(data.shape)
        frames = max(4, _ENOUGH // points, min(_FRAMES, _MOST // points))
        times = np.unique(record.times[:, longest])[:frames]
        states = (record.filled if values is None else values)[: len(times), longest]
        first = int(times[0] < data.t[0] and len(times) > 2)  # A stated start has no values.
        first += unresolved(states[first:] / record.per_field(record.scale), times[first:])
        self.times, self.states = times[first:], states[first:]
        self.trajectory = record.trajectories[longest]

    def changes(self, width: float) -> Float[np.ndarray, "field row"]:
        """The measured rates of change."""
        spans = np.diff(self.times).reshape(-1, *[1] * (self.states.ndim - 1))
        return self._blurred(np.diff(self.states, axis=0) / spans, width)

    def rows(
        self, rates: Float[np.ndarray, "frame term *space"], width: float
    ) -> Float[np.ndarray, "term row"]:
        """To be set against `changes`."""
        return self._blurred((rates[1:] + rates[:-1]) / 2, width)

    def sharpest(self, solve: Callable[[float], tuple[float, Solution]]) -> tuple[float, Solution]:
        """Of `solve(width) -> (unexplained share, solution)`, the least blurred good one."""
        points = min(self.grid.shape)
        widest = max(min(4, points / 8), points / _CELLS, 1)
        results = [solve(2.0**n) for n in range(int(math.log2(widest)) + 1)]
        best = min(share for share, _ in results)
        return next((result for result in results if result[0] <= 1.5 * best), results[0])

    def _blurred(self, array: np.ndarray, width: float) -> np.ndarray:
        # The taper keeps the noise of the first and last snapshots from entering unblurred.
        edge = np.minimum(np.arange(len(array)), np.arange(len(array))[::-1]) + 1
        taper = np.sin(np.pi / 2 * np.minimum(edge / min(4 * width, len(array) / 2), 1)) ** 2
        modes = ["constant", "constant", *("wrap" if p else "reflect" for p in self.grid.periodic)]
        widths = [min(1.5 * width, len(array) / 6), 0, *[width] * self.grid.ndim]
        blurred = ndimage.gaussian_filter(
            (array.T * taper).T * self._trusted, widths, mode=modes, truncate=5.0
        )
        thinned = blurred[(..., *[slice(None, None, round(width))] * self.grid.ndim)]
        return thinned.swapaxes(0, 1).reshape(array.shape[1], -1)


def unresolved(
    states: Float[np.ndarray, "frame field *space"], times: Float[np.ndarray, " frame"]
) -> int:
    """How many frames at the start belong to a transient that is too fast for them.

    There the rate changes by much of itself from one interval to the next, and by far more than it
    does later. No quadrature gets that right, and its error would outweigh all else.
    """
    rates = np.diff(states.reshape(len(states), -1), axis=0) / np.diff(times)[:, None]
    if len(rates) < _RESOLVED:
        return 0
    speeds, turns = (np.linalg.norm(rows, axis=1) for rows in (rates, np.diff(rates, axis=0)))
    sudden = (turns > speeds[:-1] / 2) & (turns > 5 * np.median(turns))
    return int(np.argmin(np.append(sudden[: len(rates) // 4], False)))


def least_squares(
    columns: Float[np.ndarray, "term row"], target: Float[np.ndarray, " row"], ridge: float = 1e-10
) -> tuple[float, Float[np.ndarray, " term"]]:
    """The unexplained share of `target`, and the coefficients."""
    norms = np.linalg.norm(columns, axis=1)
    if not np.isfinite(norms).all():
        return math.inf, np.zeros(len(columns))
    norms = np.where(norms > 0, norms, 1.0)
    unit = columns / norms[:, None]
    solution = np.linalg.solve(unit @ unit.T + ridge * np.eye(len(unit)), unit @ target)
    return np.sum((target - solution @ unit) ** 2) / (target @ target or 1.0), solution / norms
