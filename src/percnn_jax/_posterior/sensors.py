"""The way from the model's grid to the measured points and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.interpolate import CubicSpline, make_interp_spline

from percnn_jax._data.measurements import Data
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.rhs import Fields

_NODES = 6  # Of the polynomial that interpolates between the model's points.


def extended(u: Any, region: Bool[np.ndarray, " *space"] | None) -> Any:
    """With the nearest values from within the region outside it, so that it can be interpolated."""
    return (
        u
        if region is None
        else u[(..., *ndimage.distance_transform_edt(~region, None, False, True))]
    )


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sensors:
    """Reads a state at the measured points, which are given as fractional indices of the grid."""

    positions: tuple[tuple[float, ...], ...]
    grid: Grid | None = None

    @classmethod
    def of(cls, data: Data, grid: Grid) -> "Sensors":
        return cls.at(data.coordinates, grid)

    @classmethod
    def at(cls, coordinates: Sequence[Float[np.ndarray, " _"]], grid: Grid) -> "Sensors":
        indices = ((x - o) / h for x, o, h in zip(coordinates, grid.origin, grid.spacing))
        return cls(tuple(tuple(np.round(index, 5).tolist()) for index in indices), grid)

    def __call__(self, u: Fields) -> Float[Array, "field *sensor"]:
        return jnp.stack([self.read(field, jnp) for field in u])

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
        if self.grid and any(place % 1 for positions in self.positions for place in positions):
            u = extended(u, self.grid.region)
        for axis, positions in enumerate(map(np.array, self.positions), -len(self.positions)):
            size, steps = u.shape[axis], set(np.diff(positions).tolist()) or {1}
            if (
                len(steps) == 1
                and not (positions % 1).any()
                and 0 <= positions[0] <= positions[-1] < size
            ):
                every = slice(int(positions[0]), int(positions[-1]) + 1, int(*steps))
                u = u[(..., every, *[slice(None)] * (-1 - axis))]
                continue
            count = (
                2 if self.grid and self.grid.mask else min(_NODES, size)
            )  # More would cross a rim.
            first = np.floor(positions).astype(int) - count // 2 + 1
            if not (self.grid and self.grid.periodic[axis]):
                first = np.clip(first, 0, size - count)
            powers = np.vander(positions - first, count, increasing=True)
            weights = powers @ np.linalg.inv(np.vander(np.arange(count), increasing=True))
            nodes = xp.moveaxis(u, axis, -1)[..., (first[:, None] + np.arange(count)) % size]
            u = xp.moveaxis((nodes * weights.astype(u.dtype)).sum(-1), -1, axis)
        return u
