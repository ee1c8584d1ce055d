"""The model's grid, and the way from it to the measured points and back."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.interpolate import CubicSpline

from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.rhs import Fields

_NODES = 6  # Of the polynomial that interpolates between the model's points.


def model_grid(data: Data, refine: int, order: int = 4) -> Grid:
    """A grid over the data's domain, `refine` times finer."""
    if not isinstance(refine, int | np.integer) or refine < 1:
        raise InputError(f"Expected refine as a whole number of at least 1, got {refine!r}.")
    periodic = Grid((4,) * data.ndim, 1.0, data.boundary).periodic
    shape, spacing, origin = [], [], []
    axes = zip(data.extent, data.spacing, data.coordinates, periodic)
    for (lower, upper), step, x, wraps in axes:
        cells = round((upper - lower) / step * refine)
        spacing.append((upper - lower) / cells)
        shape.append(cells + (not wraps and data.wall == "point"))
        origin.append(x[0] if wraps else lower + (data.wall == "face") * spacing[-1] / 2)
    return Grid(shape, spacing, data.boundary, wall=data.wall, origin=origin, order=order)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sensors:
    """Reads a state at the measured points, which are given as fractional indices of the grid."""

    positions: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, data: Data, grid: Grid) -> "Sensors":
        indices = ((x - o) / h for x, o, h in zip(data.coordinates, grid.origin, grid.spacing))
        return cls(tuple(tuple(np.round(index, 5).tolist()) for index in indices))

    def __call__(self, u: Fields) -> Float[Array, "field *sensor"]:
        return jnp.stack([self.read(field, jnp) for field in u])

    def refine(
        self, values: Float[np.ndarray, "*batch sensor"], grid: Grid
    ) -> Float[np.ndarray, "*batch point"]:
        """Cubic splines through complete measurements, on the model's grid."""
        for axis, positions in enumerate(self.positions, -grid.ndim):
            knots, size = np.array(positions), grid.shape[axis]
            if grid.periodic[axis]:
                closed = np.concatenate([values, values.take([0], axis)], axis)
                spline = CubicSpline([*knots, knots[0] + size], closed, axis, "periodic")
            else:
                spline = CubicSpline(knots, values, axis, "natural")
            values = spline(np.arange(size))
        return values

    def read(self, u: Any, xp: Any) -> Any:
        """Sample the last axes of `u`, with `xp` as NumPy or its JAX twin."""
        for axis, positions in enumerate(map(np.array, self.positions), -len(self.positions)):
            if (positions == positions.round()).all():
                first, second, last = positions[[0, 1, -1]].astype(int).tolist()
                u = u[(..., slice(first, last + 1, second - first), *[slice(None)] * (-1 - axis))]
                continue
            count = min(_NODES, u.shape[axis])
            centred = np.floor(positions).astype(int) - count // 2 + 1
            first = np.clip(centred, 0, u.shape[axis] - count)
            powers = np.vander(positions - first, count, increasing=True)
            weights = powers @ np.linalg.inv(np.vander(np.arange(count), increasing=True))
            nodes = xp.moveaxis(u, axis, -1)[..., first[:, None] + np.arange(count)]
            u = xp.moveaxis((nodes * weights.astype(u.dtype)).sum(-1), -1, axis)
        return u
