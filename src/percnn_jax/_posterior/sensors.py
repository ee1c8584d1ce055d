"""The way from the model's grid to the measured points and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy import ndimage
from scipy.interpolate import CubicSpline, make_interp_spline

from percnn_jax._data.measurements import Data
from percnn_jax._numerics.grid import AREA_POWERS, Grid
from percnn_jax._numerics.rhs import Fields
from percnn_jax._symbolic.evaluate import Evaluator

Rule = tuple[Int[np.ndarray, "sensor node"], Float[np.ndarray, "sensor node"]]
"""The points that each sensor reads, and their weights."""

_NODES = 6  # Of the polynomial that interpolates between the model's points.


def extended(u: Any, region: Bool[np.ndarray, " *space"] | None) -> Any:
    """With the nearest values from within the region outside it, so that it can be interpolated."""
    if region is None:
        return u
    nearest = ndimage.distance_transform_edt(~region, return_distances=False, return_indices=True)
    return u[(..., *nearest)]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sensors:
    """Reads a state at the measured points, which are given as fractional indices of the grid."""

    positions: tuple[tuple[float, ...], ...]
    grid: Grid | None = None
    widths: tuple[float, ...] = ()
    """Of a pixel in grid cells, if each sensor reads the mean over one."""
    expressions: tuple[tuple[str, sympy.Expr | None], ...] = ()
    """For each field, what is read in its place."""

    @classmethod
    def of(cls, data: Data, grid: Grid) -> "Sensors":
        widths = np.round(np.divide(data.spacing, grid.spacing), 5).tolist()
        return replace(
            cls.at(data.coordinates, grid), widths=tuple(widths) * (data.sampling == "mean")
        )

    @classmethod
    def at(cls, coordinates: Sequence[Float[np.ndarray, " _"]], grid: Grid) -> "Sensors":
        indices = ((x - o) / h for x, o, h in zip(coordinates, grid.origin, grid.spacing))
        return cls(tuple(tuple(np.round(index, 5).tolist()) for index in indices), grid)

    def __call__(
        self, u: Fields, t: Any = None, params: Any = None
    ) -> Float[Array, "field *sensor"]:
        return jnp.stack([self.read(field, jnp) for field in self.quantities(u, t, params)])

    def quantities(self, u: Fields, t: Any, params: Any) -> Fields:
        """What is read in each field's place, on the grid."""
        if self.grid and self.expressions:
            evaluator = Evaluator(self.grid, tuple(name for name, _ in self.expressions))
            pairs = zip(u, self.expressions)
            u = tuple(
                v if e is None else evaluator.columns([e], u, t, params)[0] for v, (_, e) in pairs
            )
        return u

    def refine(
        self, values: Float[np.ndarray, "*batch sensor"], grid: Grid
    ) -> Float[np.ndarray, "*batch point"]:
        """Cubic splines through complete measurements, on the model's grid.

        With a mask they are straight lines, through the measurements within the region alone.
        """
        if grid.region is not None:
            nearest = (
                np.round(p).astype(int).clip(0, n - 1) for p, n in zip(self.positions, grid.shape)
            )
            weights = grid.region[np.ix_(*nearest)] + 1e-9
            return self._linear(weights * values, grid) / self._linear(weights, grid)
        for axis, positions in enumerate(self.positions, -grid.ndim):
            knots, size = np.array(positions), grid.shape[axis]
            if grid.periodic[axis]:
                closed = np.concatenate([values, values.take([0], axis)], axis)
                spline = CubicSpline([*knots, knots[0] + size], closed, axis, "periodic")
            else:
                spline = CubicSpline(knots, values, axis, "natural")
            values = spline(np.arange(size))
        return values

    def _linear(self, values: np.ndarray, grid: Grid) -> np.ndarray:
        for axis, knots in enumerate(self.positions, -grid.ndim):
            at = np.arange(grid.shape[axis]).clip(knots[0], knots[-1])
            values = make_interp_spline(knots, values, k=1, axis=axis)(at)
        return values

    def read(self, u: Any, xp: Any) -> Any:
        """Sample the last axes of `u`, with `xp` as NumPy or its JAX twin."""
        between = self.widths or any(place % 1 for row in self.positions for place in row)
        if self.grid and between:
            u = extended(u, self.grid.region)
        for axis, positions in enumerate(map(np.array, self.positions), -len(self.positions)):
            size = u.shape[axis]
            steps = set(np.diff(positions).tolist()) or {1}
            on_points = not (self.widths or (positions % 1).any())
            if on_points and len(steps) == 1 and 0 <= positions[0] <= positions[-1] < size:
                every = slice(int(positions[0]), int(positions[-1]) + 1, int(*steps))
                u = u[(..., every, *[slice(None)] * (-1 - axis))]
                continue
            nodes, weights = (self._means if self.widths else self.points)(positions, axis, size)
            picked = xp.moveaxis(u, axis, -1)[..., nodes % size]
            u = xp.moveaxis((picked * weights.astype(u.dtype)).sum(-1), -1, axis)
        return u

    def points(self, positions: np.ndarray, axis: int, size: int) -> Rule:
        """Lagrange's interpolation. With a mask it is linear, as more nodes would cross the rim."""
        count = 2 if self.grid and self.grid.mask else min(_NODES, size)
        first = np.floor(positions).astype(int) - count // 2 + 1
        if not (self.grid and self.grid.periodic[axis]):
            first = np.clip(first, 0, size - count)
        powers = np.vander(positions - first, count, increasing=True)
        weights = powers @ np.linalg.inv(np.vander(np.arange(count), increasing=True))
        return first[:, None] + np.arange(count), weights

    def _means(self, positions: np.ndarray, axis: int, size: int) -> Rule:
        """Gauss's quadrature of that interpolation, over each pixel's part within the walls."""
        assert self.grid is not None
        grid, width = self.grid, self.widths[axis]
        ends = positions + np.array([[-width], [width]]) / 2
        if not grid.periodic[axis]:
            beyond = 0.5 * (grid.wall == "face")
            ends = ends.clip(-beyond, size - 1 + beyond)
        places, shares = np.polynomial.legendre.leggauss(2 * math.ceil(width) + 2)
        places = ends[0, :, None] + np.outer(ends[1] - ends[0], (places + 1) / 2)
        radii = np.abs(grid.origin[axis] + grid.spacing[axis] * places)
        shares = shares * radii ** AREA_POWERS[grid.geometry]
        nodes, weights = self.points(places.ravel(), axis, size)
        weights *= (shares / shares.sum(axis=1, keepdims=True)).reshape(-1, 1)
        nodes, weights = (array.reshape(len(positions), -1) for array in (nodes, weights))
        first = nodes.min(axis=1, keepdims=True)
        merged = np.zeros((len(positions), (nodes - first).max() + 1))
        np.add.at(merged, (np.arange(len(positions))[:, None], nodes - first), weights)
        return first + np.arange(merged.shape[1]), merged
