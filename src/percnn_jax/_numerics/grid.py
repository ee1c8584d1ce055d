"""A uniform grid, and derivatives on it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce
from operator import add
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from percnn_jax._errors import InputError
from percnn_jax._numerics import operators, regions
from percnn_jax._numerics.boundaries import AXES, MIN_POINTS, Boundary, Wall, WallPosition, Walls
from percnn_jax._numerics.faces import Axis
from percnn_jax._numerics.padding import pad_axis
from percnn_jax._numerics.promotion import standard_promotion
from percnn_jax._numerics.sharding import one_device, partitioned
from percnn_jax._numerics.stencils import Stencil, chain, difference

Geometry = Literal["cartesian", "radial", "spherical"]
AREA_POWERS = {"cartesian": 0, "radial": 1, "spherical": 2}  # Of the radius, in a face's area.
_ROUNDING = 1e-3  # In spacings. A wall this near to the radius zero is the centre.
ON_WALL = 1e-6  # The same for a position, as a share of the domain.


@dataclass(frozen=True, init=False)
class Grid:
    """A uniform grid in one, two or three dimensions, with its boundary conditions.

    Args:
        shape: The number of points along x, y and z. A periodic end point counts once.
        spacing: The distance between points: one number, or one for each axis.
        boundary: `periodic`, `neumann`, `neumann(slope)`, `dirichlet`, `dirichlet(value)` or
            `robin(a, b, value)` for `a*u + b*du/dn = value`, along the outward normal. Clauses
            set axes, sides and fields apart: `"x = periodic, y = neumann, u y+ = dirichlet(1)"`.
            Fourth order may have `clamped`, or two conditions joined by `and`.
            For a `PDE`, the brackets may hold expressions in time, position and coefficients.
        wall: Walls lie half a cell beyond the outermost points (`face`), or on them (`point`).
        origin: The first point's coordinates. The default puts the domain's lower corner at zero.
        order: The stencils' order of accuracy, 2 or 4.
        geometry: With `radial` or `spherical`, the one axis is the radius of a disc or a ball.
        mask: True at the points of the region. Nothing changes outside it. Its rim has zero flux,
            or a clause such as `rim = dirichlet(1)`. It is stored as text; `region` is the array.

    >>> Grid(4, 0.5, "neumann").coordinates[0].tolist()
    [0.25, 0.75, 1.25, 1.75]
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    boundary: str
    wall: WallPosition
    origin: tuple[float, ...]
    order: int
    geometry: Geometry
    mask: str | None

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float],
        boundary: str,
        *,
        wall: WallPosition = "face",
        origin: float | Sequence[float] | None = None,
        order: int = 4,
        geometry: Geometry = "cartesian",
        mask: Bool[ArrayLike, "*space"] | str | None = None,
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
        if geometry not in tuple(AREA_POWERS):
            raise InputError(f"Expected the geometry {', '.join(AREA_POWERS)}; got {geometry!r}.")
        curved = geometry != "cartesian"
        if curved and sizes.size > 1:
            raise InputError(f"A {geometry} grid has one axis, the radius; got the shape {shape}.")
        if origin is None:
            periodic = (
                [False]
                if curved
                else Boundary.parse(boundary, sizes.size, rim=mask is not None).periodic
            )
            origin = [0 if p or wall == "point" else h / 2 for p, h in zip(periodic, steps)]
        vars(self).update(
            shape=tuple(sizes.tolist()),
            spacing=steps,
            boundary=boundary,
            wall=wall,
            origin=_per_axis(origin, sizes.size, "origin"),
            order=order,
            geometry=geometry,
            mask=None if mask is None else regions.packed(mask, tuple(sizes.tolist())),
        )
        if curved and self._inner_radius < 0:
            raise InputError(
                f"The {geometry} grid reaches a negative radius. Start it at half a spacing or "
                "more, or at 0 with wall='point'."
            )
        if any(self.periodic) and curved:
            raise InputError("A radius cannot be periodic. Use neumann, dirichlet or robin.")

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

    @cached_property
    def region(self) -> Bool[np.ndarray, "*space"] | None:
        """The mask as an array, if there is one."""
        if self.mask is None:
            return None
        region = regions.unpacked(self.mask, self.shape)
        region.flags.writeable = False
        return region

    @property
    def volumes(self) -> Float[np.ndarray, "*space"]:
        """Each point's share of the domain: `(volumes * u).sum()` is what fluxes conserve."""
        sizes = (a.along(a.volumes) * a.spacing ** (a.power + 1) for a in axes_of(self))
        angle = (1, 2 * np.pi, 4 * np.pi)[AREA_POWERS[self.geometry]]
        return math.prod(sizes, start=angle * np.ones(self.shape) * _within(self))

    def meshgrid(self) -> tuple[np.ndarray, ...]:
        """Each coordinate as an array of the grid's shape."""
        return tuple(np.meshgrid(*self.coordinates, indexing="ij"))

    def laplacian(self, u: ArrayLike, *, field: str | None = None) -> Array:
        """The Laplacian of `u`, whose last axes are the grid's.

        Name the `field` where fields have different boundaries.
        """
        if has_stencils(self, field):
            return partitioned(laplacian(self, field), self._checked(u))
        return self._on_faces(partial(operators.laplacian, axes_of(self)), u, field)

    def derivative(self, u: ArrayLike, axes: str, *, field: str | None = None) -> Array:
        """The derivative of `u` along `axes` such as `"x"`, `"yy"` or `"xy"`, up to fourth order.

        `field` is as for `laplacian`.
        """
        if has_stencils(self, field):
            return partitioned(partial(chain, derivative(self, axes, field)), self._checked(u))
        straight = axes_of(self, curved=False)
        return self._on_faces(partial(operators.derivative, straight, counts(self, axes)), u, field)

    @standard_promotion()
    def pad(self, u: ArrayLike, width: int, *, field: str | None = None) -> Array:
        """`u` with `width` ghost points on every side. `field` is as for `laplacian`."""
        padded = self._checked(u)
        if not 0 <= width < min(self.shape):
            raise InputError(f"Expected a width from 0 to {min(self.shape) - 1}, got {width}.")
        if width and self.mask is not None:
            raise InputError(
                "A mask's rim has no ghost points, so its grid cannot be padded. In a Π-block, use "
                "kernel=1 and leave the derivatives to a PDE."
            )
        for axis, sides in enumerate(self._walls(field).sides if width else ()):
            padded = pad_axis(padded, axis - self.ndim, width, sides, self.spacing[axis], self.wall)
        return padded

    @cached_property
    def _conditions(self) -> Boundary:
        centre = self.geometry != "cartesian" and self._inner_radius == 0
        return Boundary.parse(self.boundary, self.ndim, rim=self.mask is not None, centre=centre)

    @property
    def _inner_radius(self) -> float:
        """Of the wall x-, in spacings."""
        radius = self.origin[0] / self.spacing[0] - (self.wall == "face") / 2
        return 0.0 if abs(radius) < _ROUNDING else radius

    def _walls(self, field: str | None) -> Walls:
        if texts := [text for w in self._conditions.walls(field) for _, text in w.expressions]:
            raise InputError(
                f"The boundary holds the expression {texts[0]!r}, which only a PDE can evaluate. "
                "Write the derivatives in a PDE, or give the wall a number."
            )
        return self._conditions.around(field)

    def _on_faces(
        self, operator: Callable[[Array, Walls], Array], u: ArrayLike, field: str | None
    ) -> Array:
        walls = self._walls(field)
        return partitioned(
            lambda v: cleared(self, operator(filled(self, v), walls)), self._checked(u)
        )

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


def walls_at(grid: Grid) -> list[tuple[float, float]]:
    """The positions of the two walls along each axis."""
    beyond = [h / 2 * (grid.wall == "face") for h in grid.spacing]
    return [(x[0] - gap, x[-1] + gap) for x, gap in zip(grid.coordinates, beyond)]


def differences(a: Grid, b: Grid, fields: Sequence[str]) -> list[str]:
    """In what two grids differ, beyond rounding and the spelling of these fields' boundaries."""
    if a.shape != b.shape:
        return ["shape"]

    def walls(grid: Grid) -> list[Walls]:
        return [conditions(grid).around(field) for field in fields]

    slack = _ROUNDING * np.array(a.spacing)
    equal = {
        "spacing": (np.abs(np.subtract(a.spacing, b.spacing)) <= slack).all(),
        "origin": (np.abs(np.subtract(a.origin, b.origin)) <= slack).all(),
        "boundary": a.boundary == b.boundary or repr(walls(a)) == repr(walls(b)),  # They hold NaN.
        "wall": a.wall == b.wall or all(a.periodic),
        **{name: getattr(a, name) == getattr(b, name) for name in ("order", "geometry", "mask")},
    }
    return [name for name, same in equal.items() if not same]


def has_stencils(grid: Grid, field: str | None) -> bool:
    """Whether the field's derivatives are the fixed stencils of `laplacian` and `derivative`."""
    constant = not any(wall.expressions for wall in conditions(grid).walls(field))
    return constant and grid.mask is None and grid.geometry == "cartesian"


@cache
def axes_of(grid: Grid, *, curved: bool = True) -> tuple[Axis, ...]:
    """Without `curved`, a radius counts as a straight line."""
    power = AREA_POWERS[grid.geometry] * curved
    radius = grid._inner_radius + (grid.wall == "face") / 2 if power else 0.0
    return tuple(
        Axis(i - grid.ndim, size, spacing, grid.order, wraps, grid.wall, grid.region, power, radius)
        for i, (size, spacing, wraps) in enumerate(zip(grid.shape, grid.spacing, grid.periodic))
    )


def counts(grid: Grid, axes: str) -> tuple[int, ...]:
    """`(2, 1)` for `"xxy"`."""
    if not 1 <= len(axes) <= 4 or set(axes) - set(AXES[: grid.ndim]):
        raise InputError(
            f"Expected a derivative of order 1 to 4 along {', '.join(AXES[: grid.ndim])}; "
            f"got {axes!r}."
        )
    return tuple(axes.count(name) for name in AXES[: grid.ndim])


@cache  # The same object each time, so that eager calls compile once.
def laplacian(grid: Grid, field: str | None) -> Stencil:
    return reduce(add, (_difference(grid, axis, 2, field) for axis in range(grid.ndim)))


@cache
def derivative(grid: Grid, axes: str, field: str | None) -> tuple[Stencil, ...]:
    """The stencils that make up a derivative, to be applied in turn."""
    first, *rest = (
        _difference(grid, axis, count, field)
        for axis, count in enumerate(counts(grid, axes))
        if count
    )
    # Wall values are constant along the wall, so they drop out of a mixed derivative.
    return first, *(replace(stencil, offsets=()) for stencil in rest)


@cache
def closed_divergence(grid: Grid, axis: int) -> Stencil:
    """The derivative of a flux that is zero on the walls, so that it conserves mass.

    Points that lie on a wall must hold that zero themselves.
    """
    sides = None if grid.periodic[axis] else (Wall(1.0, 0.0, 0.0),) * 2
    size, spacing = grid.shape[axis], grid.spacing[axis]
    return difference(1, grid.order, axis - grid.ndim, size, spacing, sides, grid.wall)


def filled(grid: Grid, u: Array) -> Array:
    """With a value from inside the region at every point outside, where `u` may be NaN."""
    if grid.region is None:
        return u
    first = np.unravel_index(grid.region.argmax(), grid.shape)
    return jnp.where(grid.region, u, u[(..., *(slice(i, i + 1) for i in first))])


def cleared(grid: Grid, u: Array) -> Array:
    """With zero outside the region."""
    return u if grid.region is None else jnp.where(grid.region, u, 0)


def held(grid: Grid, field: str | None) -> list[tuple[int, int, Wall]]:
    """The axis, side and condition of each Dirichlet wall that has points on it."""
    walls = conditions(grid).of(field) if grid.wall == "point" else ()
    return [
        (axis, side, wall)
        for axis, sides in enumerate(walls)
        for side, wall in enumerate(sides or ())
        if wall.fixes_value
    ]


def set_wall(grid: Grid, u: Array, axis: int, side: int, value: ArrayLike) -> Array:
    """Set the outermost points at one side."""
    if isinstance(value, Array) and one_device():
        # In place, or XLA would evaluate the value again at every point of the grid.
        start = side * (grid.shape[axis] - 1)
        place = (*[slice(None)] * axis, slice(start, start + 1))
        inside = True if grid.region is None else grid.region[place]
        return lax.dynamic_update_slice_in_dim(u, jnp.where(inside, value, u[place]), start, axis)
    index = np.arange(grid.shape[axis]).reshape(-1, *[1] * (grid.ndim - 1 - axis))
    return jnp.where((index == side * (grid.shape[axis] - 1)) & _within(grid), value, u)


def pin(grid: Grid, u: Array, field: str | None, *, rate: bool) -> Array:
    """Set the points on a constant Dirichlet wall to its value, or the `rate` of all that are held.

    That is zero on any Dirichlet wall, and outside the region.
    """
    for axis, side, wall in held(grid, field):
        if rate or not wall.expressions:
            u = set_wall(grid, u, axis, side, 0.0 if rate else wall.value / wall.a)
    return cleared(grid, u) if rate else u


def _within(grid: Grid) -> np.ndarray | bool:
    return True if grid.region is None else grid.region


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
