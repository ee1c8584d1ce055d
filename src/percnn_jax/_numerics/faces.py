"""Operators built on the faces between points, for what a fixed stencil cannot express.

That is a diffusivity that varies, walls that are known only at run time, a mask, or a radius.
Each operator starts from the `differences` across the faces of one axis, and every boundary
condition enters there. What leaves one cell through a face enters the next, so mass is conserved.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add, mul
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from percnn_jax._numerics.boundaries import CLOSED, FREE, Sides, WallPosition, Walls
from percnn_jax._numerics.padding import pad_axis
from percnn_jax._numerics.regions import rim_cosine
from percnn_jax._numerics.sharding import one_device
from percnn_jax._numerics.stencils import central_weights

Points = Float[Array, "*points"]
Faces = Float[Array, "*faces"]
"""Along one axis, the faces between the points and `reach` ghost points at each end."""

_JUMP = 0.05  # A third difference of b, as a share of b, that a resolved profile does not have.


class Conductance(NamedTuple):
    """The b of `div(b*grad(u))`."""

    values: Points
    walls: Walls
    """Its values on the boundary, where those are known."""
    material: bool = False
    """Whether it may jump. One that only follows a field is steep at a front, which must move."""


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a grid."""

    index: int  # Counted from the end, so that batch axes pass through.
    size: int
    spacing: float
    order: int
    periodic: bool
    wall: WallPosition
    region: Bool[np.ndarray, "*space"] | None
    power: int = 0
    """A face's area grows as the radius to this power."""
    radius: float = 0.0
    """Of the first point, in spacings."""

    def cut(self, u: Any, start: int, stop: int | None = None) -> Any:
        return u[(..., slice(start, stop or None), *[slice(None)] * (-1 - self.index))]

    def pairs(self, u: Any) -> tuple[Any, Any]:
        """The lower and the upper one of each two neighbours."""
        return self.cut(u, 0, -1), self.cut(u, 1)

    def layer(self, u: Any, side: int, depth: int = 0) -> Any:
        """Counted from one end."""
        index = u.shape[self.index] - 1 - depth if side else depth
        return self.cut(u, index, index + 1)

    def with_layer(self, u: Array, side: int, values: ArrayLike) -> Array:
        """With its outermost layer replaced."""
        size = u.shape[self.index]
        return jnp.where(self.along(np.arange(size) == side * (size - 1)), values, u)

    def along(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(-1, *[1] * (-1 - self.index))

    def padded(self, u: Points, width: int, sides: Sides = (CLOSED, CLOSED)) -> Array:
        """With ghost points, which by default mirror the inner ones."""
        sides = None if self.periodic else sides
        return pad_axis(u, self.index, width, sides, self.spacing, self.wall, whole=one_device())

    def inside(self, width: int) -> Bool[np.ndarray, "*padded"]:
        """The region, with `width` ghost points."""
        assert self.region is not None
        widths = [(0, 0)] * self.region.ndim
        widths[self.index] = (width, width)
        mode: Any = "wrap" if self.periodic else "symmetric" if self.wall == "face" else "reflect"
        return np.pad(self.region, widths, mode)

    @cached_property
    def cosine(self) -> Float[np.ndarray, "*space"]:
        assert self.region is not None
        return rim_cosine(self.region, self.index)

    @cached_property
    def _radii(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the faces, and of the points with one ghost at each end."""
        points = self.radius + np.arange(-1, self.size + 1)
        faces = points[1:] - 0.5
        if self.wall == "point" and not self.periodic:
            faces = faces.clip(points[1], points[-2])
        return faces, points

    @cached_property
    def areas(self) -> tuple[np.ndarray, np.ndarray]:
        """At the same places, in units of the spacing."""
        faces, points = (radii**self.power for radii in self._radii)
        if self.power == 2 and self.radius == 0:
            points[2] = 0.0  # Its fourth-order term would leave the centre with no volume.
        return faces, points

    @cached_property
    def volumes(self) -> Float[np.ndarray, " points"]:
        """Of the cells, in units of the spacing: those that make the Laplacian of r² exact."""
        flux, far = (area * radii for area, radii in zip(self.areas, self._radii))
        if self.order == 4 and self.power:
            flux[1:-1] = 4 / 3 * flux[1:-1] - (far[1:-2] + far[2:-1]) / 6
        return np.diff(flux) / (self.power + 1)


def differences(axis: Axis, u: Points, walls: Walls, reach: int) -> Faces:
    """The change in `u` across each face. Across a wall or the rim, its condition gives it.

    Outside the region, `u` may hold anything finite.
    """
    sides, rim = walls.sides[axis.index], walls.rim
    if axis.region is None:
        return jnp.diff(axis.padded(u, reach, sides), axis=axis.index)
    # Extrapolation could read points outside the region, so a free wall repeats a slope instead.
    free = [wall is FREE for wall in sides or ()]
    sides = sides and (CLOSED if free[0] else sides[0], CLOSED if free[1] else sides[1])
    width = reach + (rim is FREE)
    below, above = axis.pairs(axis.inside(width))
    change = _only(below & above, jnp.diff(axis.padded(u, width, sides), axis=axis.index))
    if rim is FREE:
        upper, lower = (axis.cut(ends, 1, -1) for ends in (below & ~above, above & ~below))
        before, here, after = (axis.cut(change, k, k - 2) for k in range(3))
        change = here + _only(upper, before) + _only(lower, after)
    elif rim is not CLOSED:
        gap = axis.spacing * axis.cosine
        outwards = gap * (rim.value - rim.a * u) / (rim.b + rim.a * gap / 2)
        lower, upper = axis.pairs(axis.padded(jnp.where(axis.region, outwards, 0), width))
        change += _only(below != above, lower - upper).astype(u.dtype)
    faces = axis.along(np.arange(axis.size + 2 * reach - 1))
    for side in np.flatnonzero(free):
        inner = axis.size + reach - 2 if side else reach
        beyond = faces > inner if side else faces < inner
        change = jnp.where(beyond, axis.cut(change, inner, inner + 1), change)
    return change


def on_faces(axis: Axis, u: Points, reach: int) -> Faces:
    """The mean across each face, or at the rim the value inside."""
    lower, upper = axis.pairs(axis.padded(u, reach))
    if axis.region is None:
        return (lower + upper) / 2
    below, above = axis.pairs(axis.inside(reach))
    share = np.where(below == above, 0.5, below).astype(u.dtype)
    return share * lower + (1 - share) * upper


def reach_of(axis: Axis, count: int) -> int:
    """The ghost points that a derivative of this order needs."""
    return len(central_weights(count, axis.order)) // 2


def derivative(axis: Axis, change: Faces, count: int) -> Points:
    """The central difference. Next to the rim it drops to second order."""

    def central(order: int, change: Faces) -> Points:
        weights = -np.cumsum(central_weights(count, order))[:-1] / axis.spacing**count
        terms = (w * axis.cut(change, k, k + axis.size) for k, w in enumerate(weights.tolist()))
        return reduce(add, terms)

    if axis.region is None or axis.order == 2:
        return central(axis.order, change)
    inside = axis.inside(1)
    clear = axis.cut(inside, 0, -2) & axis.cut(inside, 2)
    return jnp.where(clear, central(4, change), central(2, axis.cut(change, 1, -1)))


def divergence(
    axis: Axis, change: Faces, walls: Walls, conductance: Conductance | None = None
) -> Points:
    """This axis's part of `div(b*grad(u))`, from the differences of u under its walls."""
    scale = axis.along(1 / (axis.volumes * axis.spacing**2)).astype(change.dtype)
    return scale * jnp.diff(fluxes(axis, change, walls, conductance), axis=axis.index)


def fluxes(axis: Axis, change: Faces, walls: Walls, conductance: Conductance | None) -> Faces:
    """b times the change in u, times the area: on each face from one wall to the other.

    At fourth order this is the narrow stencil of Mattsson (2012, J. Sci. Comput. 51), in which each
    point exchanges with its first and second neighbours. It equals the Laplacian's stencil for a
    constant b, and damps every wave for any positive b, however rough. Where the material changes,
    it gives way to second order with harmonic means, since resistances in a row add up.
    """
    near, far = (axis.along(area).astype(change.dtype) for area in axis.areas)
    step = axis.cut(change, 1, -1) if axis.order == 4 else change
    mean: ArrayLike = 1.0
    jump: Faces | None = None
    if conductance is not None:
        b, mean = conductance.values, _conductances(axis, conductance, walls)
        rise = differences(axis, b, Walls(((CLOSED, CLOSED),) * len(walls.sides)), 2)
        if conductance.material:
            jump, shortfall = _jumps(axis, rise, on_faces(axis, b, 1))
            mean -= shortfall
    flux = plain = near * mean * step
    if axis.order == 4:
        first: ArrayLike = 4 / 3
        second: ArrayLike = -1 / 12
        if conductance is not None:
            # Each point adds its own correction or none, so the operator stays symmetric.
            smooth = jnp.ones_like(b) if jump is None else mul(*axis.pairs(1 - jump))
            smooth, bend = axis.padded(smooth, 1), jnp.diff(rise, axis=axis.index)
            first = mean * (1 + add(*axis.pairs(smooth)) / 6) + add(*axis.pairs(smooth * bend)) / 6
            second = -smooth * (axis.padded(b, 1) / 12 + bend / 8)
        flux = near * first * step + add(*axis.pairs(far * second * add(*axis.pairs(change))))
        if axis.region is not None:
            rim = np.not_equal(*axis.pairs(axis.inside(1)))
            flux = _only(~rim, flux) + _only(rim, plain)
    # A wall that sets the slope sets the flux, whatever the wider stencil says.
    for side, wall in enumerate(walls.sides[axis.index] or ()):
        if axis.wall == "point":
            slope = add(*axis.pairs(axis.cut(step, -2) if side else axis.cut(step, 0, 2))) / 2
            edge = 1.0 if conductance is None else axis.layer(b, side)
            flux = axis.with_layer(flux, side, near[-side] * edge * slope)
        elif not wall.fixes_value:
            flux = axis.with_layer(flux, side, axis.layer(plain, side))
    return flux


def _jumps(axis: Axis, rise: Faces, mean: Faces) -> tuple[Faces, Faces]:
    """Near one where the stencil spans a jump in b, and of sixth order where b is smooth.

    Also by how much the harmonic mean there falls short of the arithmetic one.
    """
    divisor = jnp.where(mean == 0, jnp.inf, mean)
    jump = -jnp.expm1(-((jnp.diff(rise, 2, axis.index) / divisor / _JUMP) ** 2))
    return jump, jump * mean * jnp.minimum((axis.cut(rise, 1, -1) / divisor / 2) ** 2, 1)


def _conductances(axis: Axis, conductance: Conductance, walls: Walls) -> Faces:
    """b on each face. At a Dirichlet wall it is the mean over the half cell, as the slope is."""
    b, known, _ = conductance
    mean = on_faces(axis, b, 1)
    if axis.region is not None and known.rim is not FREE:
        share = 0.5 if walls.rim.fixes_value else 1.0
        rise = on_faces(axis, jnp.where(axis.region, known.rim.value - b, 0), 1)
        mean += share * _only(np.not_equal(*axis.pairs(axis.inside(1))), rise)
    for side in (0, 1) if axis.wall == "face" and not axis.periodic else ():
        wall, value = (given.at((axis.index, side)) for given in (walls, known))
        if wall.fixes_value and value is not FREE:
            mean = axis.with_layer(mean, side, (axis.layer(b, side) + value.value) / 2)
        elif not wall.fixes_value and wall is not CLOSED:
            edge = on_wall(axis, b, side) if value is FREE else value.value
            mean = axis.with_layer(mean, side, edge)
    return mean


def on_wall(axis: Axis, u: Points, side: int) -> Float[Array, "*wall"]:
    """The value on a wall: extrapolated along a line, but never so far as to change its sign."""
    edge = axis.layer(u, side)
    if axis.wall == "point":
        return edge
    rise = edge - axis.layer(u, side, 1)
    if axis.region is not None:
        rise = jnp.where(axis.layer(axis.region, side, 1), rise, 0)
    return edge + jnp.clip(rise, -abs(edge), abs(edge)) / 2


def _only(where: Bool[np.ndarray, "*faces"], values: Faces) -> Faces:
    """A product, since XLA doesn't vectorise a stencil that holds many selects."""
    return where.astype(values.dtype) * values
