"""The numbers that sum up a state: its mean, or its value at one place."""

import jax.numpy as jnp
import sympy
from jax import Array
from jaxtyping import Float

from percnn_jax._numerics import places
from percnn_jax._numerics.grid import ON_WALL, axes_of, walls_at
from percnn_jax._numerics.places import Layer
from percnn_jax._symbolic import names
from percnn_jax._symbolic.calculus import varies_in_space
from percnn_jax._symbolic.functions import Total, mean
from percnn_jax._symbolic.spatial import Spatial


def total_of(total: Total, state: Spatial) -> Float[Array, ""]:
    grid, (inner, *place) = state.grid, total.node.args
    if isinstance(total.node, mean):
        values = state.on_grid(inner)
        return jnp.sum((grid.volumes / grid.volumes.sum()).astype(values.dtype) * values)
    walls = [
        (k, side)
        for k, (position, ends) in enumerate(zip(place, walls_at(grid)))
        for side in (0, 1)
        if position.is_number and not grid.periodic[k]
        if abs(position - ends[side]) <= ON_WALL * (ends[1] - ends[0])
    ][:1]
    values = _on_wall(inner, state, *walls[0]) if walls else state.on_grid(inner)
    for k, axis in enumerate(axes_of(grid)):
        if not (walls and walls[0][0] == k):
            index = (state.value(place[k], state.known) - grid.origin[k]) / grid.spacing[k]
            values = places.between(axis, values, index)
    return values.reshape(())


def _on_wall(node: sympy.Expr, state: Spatial, k: int, side: int) -> Layer:
    """With each field's value and slope as its condition has them."""
    axis, name = axes_of(state.grid)[k], names.POSITION[k].name
    slopes = {names.derivative_symbol(field, name): field for field in state.fields}

    def flux(b: sympy.Expr, field: str) -> Layer:
        u, walls = state.known[sympy.Symbol(field)], state.walls(field)
        if varies_in_space(b, state.fields):
            return places.wall_flux(axis, u, walls, side, state.conductance(b, axis))
        return state.value(b, state.known) * places.wall_flux(axis, u, walls, side)

    def value(field: str) -> Layer:
        u = state.known[sympy.Symbol(field)]
        return places.wall_value(axis, u, state.wall(field, (k, side)), side)

    total = jnp.zeros_like(axis.layer(state.known[sympy.Symbol(state.fields[0])], side))
    for term in sympy.Add.make_args(node):
        used = [slope for slope in slopes if term.has(slope)]
        if len(used) == 1 and not (term / used[0]).has(used[0]):
            total += flux(term / used[0], slopes[used[0]])
            continue
        known = {sympy.Symbol(f): value(f) for f in state.fields if term.has(sympy.Symbol(f))}
        known |= {slope: flux(sympy.S.One, slopes[slope]) for slope in used}
        total += state.on_boundary(term, (k, side), known)
    return total
