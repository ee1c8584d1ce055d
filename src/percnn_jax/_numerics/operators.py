"""Derivatives of a field under any walls, mask and geometry."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import jax.numpy as jnp

from percnn_jax._errors import InputError
from percnn_jax._numerics import faces
from percnn_jax._numerics.boundaries import FREE, Sides, Wall, Walls
from percnn_jax._numerics.faces import Axis, Points
from percnn_jax._numerics.stencils import Stencil, difference


def laplacian(axes: Sequence[Axis], u: Points, walls: Walls) -> Points:
    return reduce(add, (_along(axis, u, walls, 2) for axis in axes))


def derivative(axes: Sequence[Axis], counts: Sequence[int], u: Points, walls: Walls) -> Points:
    """With `counts[i]` derivatives along `axes[i]`. The axes must be Cartesian."""
    steps = [(axis, count) for axis, count in zip(axes, counts) if count]
    uneven = axes[0].region is not None or any(
        jnp.size(number) > 1
        for axis, _ in steps[1:]
        for wall in walls.sides[axis.index] or ()
        for number in (*wall.numbers, wall.slope if wall.clamps else 0)
    )
    if uneven and sum(counts) > 2:
        raise InputError(
            "A third or fourth derivative needs a second condition, which a mask's rim or a wall "
            "that varies along its length cannot give. Write it as lap(lap(u)) or a flux, between "
            "zero-flux walls."
        )
    # Values that are constant along a wall drop out of a mixed derivative.
    later = Walls(tuple(map(homogeneous, walls.sides)))
    if uneven:
        later = Walls(tuple(sides and (FREE, FREE) for sides in walls.sides), FREE)
    for axis, count in steps:
        u, walls = _along(axis, u, walls, count), later
    return u


def _along(axis: Axis, u: Points, walls: Walls, count: int) -> Points:
    sides = walls.sides[axis.index]
    reach = faces.reach_of(axis, count)
    if count == 2 and (axis.power or axis.region is not None):
        return faces.divergence(axis, faces.differences(axis, u, walls, reach), walls)
    fixed = all(isinstance(w.a, float) and isinstance(w.b, float) for w in sides or ())
    if axis.region is not None or not fixed or any(wall is FREE for wall in sides or ()):
        return faces.derivative(axis, faces.differences(axis, u, walls, reach), count)

    def stencil(ends: Sides) -> Stencil:
        return difference(count, axis.order, axis.index, axis.size, axis.spacing, ends, axis.wall)

    # The operator is affine in each wall's value and slope, so the fast stencil serves any.
    plain = homogeneous(sides)
    total = stencil(plain)(u)
    for side, wall in enumerate(sides or ()):
        assert plain is not None
        for name in ("value", "slope")[: 1 + wall.clamps]:
            unit = plain[side]._replace(**{name: 1.0})  # type: ignore[arg-type]
            for response in stencil((plain[0], unit) if side else (unit, plain[1])).offsets:
                total += response.astype(u.dtype) * jnp.asarray(getattr(wall, name), u.dtype)
    return total


def homogeneous(sides: Sides) -> Sides:
    if sides is None:
        return None
    lower, upper = (Wall(w.a, w.b, 0.0, slope=0.0 if w.clamps else None) for w in sides)
    return lower, upper
