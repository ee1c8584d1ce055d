"""An equation's error on the measurements themselves, with no rollout: for first guesses."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import numpy as np
import sympy
from scipy import ndimage

from percnn_jax._numerics.grid import Grid
from percnn_jax._symbolic.evaluate import Evaluator
from percnn_jax._training.record import Record

TRUSTED = 0.1  # A regression that leaves more of the changes unexplained is badly biased.
_MAX_POINTS = 100_000
_WIDTHS = (1.0, 2.0, 4.0)

Solution = TypeVar("Solution")


class WeakForm:
    """Compares changes between snapshots with integrated rates, both blurred against the noise."""

    def __init__(self, record: Record, grid: Grid, values: np.ndarray) -> None:
        """`grid` has the measured points, and `values` are the record's without gaps."""
        longest = int((np.diff(record.times) > 0).sum(axis=1).argmax())
        affordable = max(4, _MAX_POINTS // math.prod(grid.shape))
        frames = min(len(np.unique(record.times[longest])), affordable)
        self.grid, self.scale = grid, record.scale
        self.times, self.states = record.times[longest, :frames], values[longest, :frames]

    def columns(self, terms: Sequence[sympy.Expr], fields: tuple[str, ...]) -> np.ndarray:
        """`(frame, term, *space)`."""
        evaluate = partial(Evaluator(self.grid, fields).columns, terms)
        with jax.enable_x64(True):
            return np.asarray(jax.jit(jax.vmap(evaluate))(self.states, self.times))

    def changes(self, width: float) -> np.ndarray:
        """`(field, row)`: the measured rates of change."""
        spans = np.diff(self.times).reshape(-1, *[1] * (self.states.ndim - 1))
        return self._blurred(np.diff(self.states, axis=0) / spans, width)

    def rows(self, rates: np.ndarray, width: float) -> np.ndarray:
        """`(term, row)` from `(frame, term, *space)`, to be set against `changes`."""
        return self._blurred((rates[1:] + rates[:-1]) / 2, width)

    def sharpest(self, solve: Callable[[float], tuple[float, Solution]]) -> tuple[float, Solution]:
        """Of `solve(width) -> (unexplained share, solution)`, the least blurred good one."""
        results = [
            solve(width) for width in _WIDTHS if width == 1 or 8 * width <= min(self.grid.shape)
        ]
        best = min(share for share, _ in results)
        return next((result for result in results if result[0] <= 1.5 * best), results[0])

    def _blurred(self, array: np.ndarray, width: float) -> np.ndarray:
        # The taper keeps the noise of the first and last snapshots from entering unblurred.
        edge = np.minimum(np.arange(len(array)), np.arange(len(array))[::-1]) + 1
        taper = np.sin(np.pi / 2 * np.minimum(edge / min(4 * width, len(array) / 2), 1)) ** 2
        modes = ["constant", "constant", *("wrap" if p else "reflect" for p in self.grid.periodic)]
        widths = [min(1.5 * width, len(array) / 6), 0, *[width] * self.grid.ndim]
        blurred = ndimage.gaussian_filter((array.T * taper).T, widths, mode=modes, truncate=5.0)
        thinned = blurred[(..., *[slice(None, None, round(width))] * self.grid.ndim)]
        return thinned.swapaxes(0, 1).reshape(array.shape[1], -1)


def least_squares(
    columns: np.ndarray, target: np.ndarray, ridge: float = 1e-10
) -> tuple[float, np.ndarray]:
    """The unexplained share of `target`, and the coefficients of `columns`, which are rows."""
    norms = np.linalg.norm(columns, axis=1)
    if not np.isfinite(norms).all():
        return math.inf, np.zeros(len(columns))
    norms = np.where(norms > 0, norms, 1.0)
    unit = columns / norms[:, None]
    solution = np.linalg.solve(unit @ unit.T + ridge * np.eye(len(unit)), unit @ target)
    return np.sum((target - solution @ unit) ** 2) / (target @ target or 1.0), solution / norms
