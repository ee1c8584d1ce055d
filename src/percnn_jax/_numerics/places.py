"""A field's value at one place: between the points, or on a wall."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._numerics import faces
from percnn_jax._numerics.boundaries import Wall, Walls
from percnn_jax._numerics.faces import Axis, Conductance, Points

Layer = Float[Array, "*layer"]
"""With length one along the axis."""


def between(axis: Axis, u: Points, index: Float[Array, ""] | float) -> Layer:
    """A cubic through the nearest points. With a mask it is a line, which crosses no rim."""
    count = 4 if axis.region is None else 2
    if not axis.periodic:
        beyond = 0.5 * (axis.wall == "face")
        index = jnp.where(index < -beyond, -beyond, index)
        index = jnp.where(index > axis.size - 1 + beyond, axis.size - 1 + beyond, index)
    first = jnp.floor(index) - (count // 2 - 1)
    first = first if axis.periodic else jnp.clip(first, 0, axis.size - count)
    weights = sum(
        math.prod((index - first - j) / (i - j) for j in range(count) if j != i)
        * (axis.along(np.arange(axis.size)) == (first + i) % axis.size)
        for i in range(count)
    )
    return jnp.sum(u * jnp.asarray(weights, u.dtype), axis.index, keepdims=True)


def wall_value(axis: Axis, u: Points, wall: Wall, side: int) -> Layer:
    if axis.wall == "point":
        return axis.layer(u, side)
    padded = axis.padded(u, 2, (wall, wall))
    far, ghost, first, second = (axis.layer(padded, side, depth) for depth in range(4))
    return (9 * (ghost + first) - (far + second)) / 16


def wall_flux(
    axis: Axis, u: Points, walls: Walls, side: int, conductance: Conductance | None = None
) -> Layer:
    """b·du/dx as `div(b*grad(u))` has it, so that what leaves the grid is accounted for."""
    change = faces.differences(axis, u, walls, faces.reach_of(axis, 2))
    stencil = conductance is None and axis.region is None and not axis.power
    if stencil and axis.order == 4 and axis.wall == "face":
        outer, across, inner = (axis.layer(change, side, depth) for depth in range(3))
        return (14 * across - outer - inner) / (12 * axis.spacing)
    areas = axis.along(np.where(axis.areas[0], axis.areas[0], np.inf)).astype(u.dtype)
    slopes = faces.fluxes(axis, change, walls, conductance) / (areas * axis.spacing)
    if axis.wall == "point" and walls.at((axis.index, side)).fixes_value:
        # The mirror image that stands beyond such a wall gives its slope to first order only.
        return 1.5 * axis.layer(slopes, side, 1) - 0.5 * axis.layer(slopes, side, 2)
    return axis.layer(slopes, side)
