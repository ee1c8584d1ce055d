"""Ghost points: how each kind of boundary extends a field."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import FREE, Sides, Wall, WallPosition

_NODES = range(4)  # A free wall extrapolates the cubic through this many points.


def ghost(
    wall: Wall, depth: int, spacing: float, position: WallPosition
) -> tuple[dict[int, Any], Any]:
    """The point `depth` beyond the last one, as weights on inner points and a constant.

    Inner points count from the wall. Each ghost is paired with its mirror image, so that their
    mean and their slope meet the condition.
    """
    if wall is FREE:
        return {i: math.prod((j + depth) / (j - i) for j in _NODES if j != i) for i in _NODES}, 0.0
    a, b, value = wall.numbers
    if wall.clamps:
        return _clamped(value / a, wall.slope * spacing, depth, position)
    if position == "face":
        gap = (2 * depth - 1) * spacing
        norm = a / 2 + b / gap
        if isinstance(norm, float) and norm == 0:
            raise InputError(
                f"The boundary robin({a:g}, {b:g}, ...) is singular at a spacing of {spacing:g}. "
                "Check its signs: the derivative is along the outward normal."
            )
        return {depth - 1: (b / gap - a / 2) / norm}, value / norm
    if wall.fixes_value:
        return {depth: -1.0}, 2 * value / a
    gap = 2 * depth * spacing
    return {depth: 1.0, 0: -gap * a / b}, gap * value / b


def _clamped(
    value: Any, rise: Any, depth: int, position: WallPosition
) -> tuple[dict[int, Any], Any]:
    """On the cubic that has this value and outward slope, and goes through two inner points."""
    beyond = 0.5 * (position == "face")  # Distances run inwards from the wall, in spacings.
    first, at = int(position == "point"), beyond - depth
    near, far = first + beyond, first + beyond + 1
    weights = {first: (at / near) ** 2 * (far - at), first + 1: (at / far) ** 2 * (at - near)}
    line = sum(weight * (value - rise * (i + beyond)) for i, weight in weights.items())
    return weights, value - rise * at - line


def wrap(u: Array, axis: int, width: int) -> Array:
    """Pad one axis periodically."""
    axis %= u.ndim
    size = u.shape[axis]
    before = lax.slice_in_dim(u, size - width, size, axis=axis)
    after = lax.slice_in_dim(u, 0, width, axis=axis)
    return jnp.concatenate([before, u, after], axis)


def moved(u: Array, axis: int, shift: int, periodic: bool) -> Array:
    """`u[i + shift]` along one axis: periodically, or else with zeros beyond its ends."""
    if periodic:
        return jnp.roll(u, -shift, axis) if shift else u
    edges = [(-shift, shift, 0) if i == axis % u.ndim else (0, 0, 0) for i in range(u.ndim)]
    return lax.pad(u, jnp.zeros((), u.dtype), edges)


def halo(u: Array, widths: Sequence[int], periodic: Sequence[bool]) -> Array:
    """Pad each axis by its width: periodically, or else with zeros."""
    for axis, (width, wraps) in enumerate(zip(widths, periodic)):
        if wraps:
            # Without the barrier, XLA merges the padding into each slice and stops vectorising.
            u = lax.optimization_barrier(wrap(u, axis, width))
    zeros = [(0, 0) if wraps else (width, width) for width, wraps in zip(widths, periodic)]
    return lax.optimization_barrier(jnp.pad(u, zeros))


def halo_in_place(u: Array, widths: Sequence[int], periodic: Sequence[bool]) -> Array:
    """`halo` in one copy, without the edges and corners, which no stencil reads."""
    padded = jnp.pad(u, [(width, width) for width in widths])
    for axis, (size, width, wraps) in enumerate(zip(u.shape, widths, periodic)):
        for source, target in ((size - width, 0), (0, size + width)) if wraps else ():
            face = lax.slice_in_dim(u, source, source + width, axis=axis)
            corner = (*widths[:axis], target, *widths[axis + 1 :])
            padded = lax.dynamic_update_slice(padded, face, corner)
    return lax.optimization_barrier(padded)


def pad_axis(
    u: Array,
    axis: int,
    width: int,
    sides: Sides,
    spacing: float,
    position: WallPosition,
    *,
    whole: bool = False,
) -> Array:
    """Add `width` ghost points to both ends of one axis, which is faster if it is `whole`."""
    if sides is None:
        return wrap(u, axis, width)
    axis %= u.ndim

    def layer(side: int, depth: int) -> Array:
        weights, constant = ghost(sides[side], depth, spacing, position)
        inner = [lax.index_in_dim(u, -1 - i if side else i, axis) for i in weights]
        return jnp.asarray(constant + sum(w * v for w, v in zip(weights.values(), inner)), u.dtype)

    if whole:
        before, after = ([layer(side, d) for d in range(1, width + 1)] for side in (0, 1))
        return lax.optimization_barrier(jnp.concatenate([*before[::-1], u, *after], axis))
    # Selected and not concatenated, because XLA would reshuffle a split axis to concatenate on it.
    padded = jnp.pad(u, [(width, width) if i == axis else (0, 0) for i in range(u.ndim)])
    index = lax.broadcasted_iota(int, padded.shape, axis) - width
    for depth in range(1, width + 1):
        padded = jnp.where(index == -depth, layer(0, depth), padded)
        padded = jnp.where(index == u.shape[axis] - 1 + depth, layer(1, depth), padded)
    return padded
