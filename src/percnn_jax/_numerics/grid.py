"""A uniform Cartesian grid, and derivatives on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce
from operator import add

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES, Boundary, WallPosition
from percnn_jax._numerics.padding import pad_axis
from percnn_jax._numerics.sharding import partitioned
from percnn_jax._numerics.stencils import Stencil, chain, difference

MIN_POINTS = 4  # The widest stencil reaches three points to each side.


@dataclass(frozen=True, init=False)
class Grid:
    """A uniform grid in one, two or three dimensions, with its boundary conditions.

    Args:
        shape: The number of points along x, y and z. A periodic end point counts once.
        spacing: The distance between points: one number, or one for each axis.
        boundary: `periodic`, `neumann`, `neumann(slope)`, `dirichlet`, `dirichlet(value)` or
            `robin(a, b, value)` for `a*u + b*du/dn = value`, along the outward normal. Clauses
            set axes, sides and fields apart: `"x = periodic, y = neumann, u y+ = dirichlet(1)"`.
        wall: Walls lie half a cell beyond the outermost points (`face`), or on them (`point`).
        origin: The first point's coordinates. The default puts the domain's lower corner at zero.
        order: The stencils' order of accuracy, 2 or 4.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    boundary: str
    wall: WallPosition
    origin: tuple[float, ...]
    order: int

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float],
        boundary: str,
        *,
        wall: WallPosition = "face",
        origin: float | Sequence[float] | None = None,
        order: int = 4,
    ) -> None:
        sizes = np.atleast_1d(shape)
        if sizes.dtype.kind not in "iu" or not 1 <= sizes.size <= 3 or sizes.min() < MIN_POINTS:
            raise InputError(
                f"Expected a shape of 1 to 3 whole numbers, each at least {MIN_POINTS}; "
                f"got {shape!r}."
            )
        steps = _per_axis(spacing, sizes.size, "spacing")
        if min(steps) <= 0:
            raise InputError(f"Expected a positive spacing, got {spacing!r}.")
        if wall not in ("face", "point"):
            raise InputError(f"Expected wall='face' or wall='point', got {wall!r}.")
        if order not in (2, 4):
            raise InputError(f"Expected order=2 or order=4, got {order!r}.")
        periodic = Boundary.parse(boundary, sizes.size).periodic
        if origin is None:
            origin = [0 if p or wall == "point" else h / 2 for p, h in zip(periodic, steps)]
        vars(self).update(
            shape=tuple(sizes.tolist()),
            spacing=steps,
            boundary=boundary,
            wall=wall,
            origin=_per_axis(origin, sizes.size, "origin"),
            order=order,
        )

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis is periodic."""
        return self._conditions.periodic

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """The points' positions along each axis."""
        return tuple(x + h * np.arange(n) for x, h, n in zip(self.origin, self.spacing, self.shape))

    def meshgrid(self) -> tuple[np.ndarray, ...]:
        """Each coordinate as an array of the grid's shape."""
        return tuple(np.meshgrid(*self.coordinates, indexing="ij"))

    def laplacian(self, u: ArrayLike, *, field: str | None = None) -> Array:
        """The Laplacian of `u`, whose last axes are the grid's.

        Name the `field` where fields have different boundaries.
        """
        return partitioned(laplacian(self, field), self._checked(u))

    def derivative(self, u: ArrayLike, axes: str, *, field: str | None = None) -> Array:
        """A derivative such as `"x"`, `"yy"` or `"xy"`, up to fourth order."""
        return partitioned(partial(chain, derivative(self, axes, field)), self._checked(u))

    def pad(self, u: ArrayLike, width: int, *, field: str | None = None) -> Array:
        """`u` with `width` ghost points on every side."""
        padded = self._checked(u)
        if not 0 <= width < min(self.shape):
            raise InputError(f"Expected a width from 0 to {min(self.shape) - 1}, got {width}.")
        for axis, sides in enumerate(self._conditions.of(field)):
            padded = pad_axis(padded, axis - self.ndim, width, sides, self.spacing[axis], self.wall)
        return padded

    @cached_property
    def _conditions(self) -> Boundary:
        return Boundary.parse(self.boundary, self.ndim)

    def _checked(self, u: ArrayLike) -> Array:
        u = as_float(u)
        if u.shape[-self.ndim :] != self.shape:
            raise InputError(f"Expected an array that ends in {self.shape}, got shape {u.shape}.")
        return u


def as_float(u: ArrayLike) -> Array:
    u = jnp.asarray(u)
    return u if jnp.issubdtype(u.dtype, jnp.inexact) else u.astype(float)


def conditions(grid: Grid) -> Boundary:
    return grid._conditions


@cache  # The same object each time, so that eager calls compile once.
def laplacian(grid: Grid, field: str | None) -> Stencil:
    return reduce(add, (_difference(grid, axis, 2, field) for axis in range(grid.ndim)))


@cache
def derivative(grid: Grid, axes: str, field: str | None) -> tuple[Stencil, ...]:
    """The stencils that make up a derivative, to be applied in turn."""
    if not 1 <= len(axes) <= 4 or set(axes) - set(AXES[: grid.ndim]):
        raise InputError(
            f"Expected a derivative of order 1 to 4 along {', '.join(AXES[: grid.ndim])}; "
            f"got {axes!r}."
        )
    first, *rest = (
        _difference(grid, AXES.index(name), axes.count(name), field) for name in sorted(set(axes))
    )
    # Wall values are constant along the wall, so they drop out of a mixed derivative.
    return first, *(replace(stencil, offsets=()) for stencil in rest)


def pin(grid: Grid, u: Array, field: str | None, *, rate: bool) -> Array:
    """Set the points that lie on a Dirichlet wall to its value, or their `rate` to zero."""
    if grid.wall == "face":
        return u
    for axis, sides in enumerate(conditions(grid).of(field)):
        index = np.arange(grid.shape[axis]).reshape(-1, *[1] * (grid.ndim - 1 - axis))
        for wall, end in zip(sides or (), (0, grid.shape[axis] - 1)):
            if wall.b == 0:
                u = jnp.where(index == end, 0.0 if rate else wall.value / wall.a, u)
    return u


def _difference(grid: Grid, axis: int, count: int, field: str | None) -> Stencil:
    sides = conditions(grid).of(field)[axis]
    size, spacing = grid.shape[axis], grid.spacing[axis]
    return difference(count, grid.order, axis - grid.ndim, size, spacing, sides, grid.wall)


def _per_axis(value: float | Sequence[float], ndim: int, name: str) -> tuple[float, ...]:
    try:
        values = tuple(np.broadcast_to(np.asarray(value, float), ndim).tolist())
    except (TypeError, ValueError):
        values = (math.nan,)
    if not all(map(math.isfinite, values)):
        raise InputError(f"Expected the {name} as one number or {ndim} of them, got {value!r}.")
    return values
