"""Expressions in boundary conditions."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import sympy

from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES, Wall
from percnn_jax._numerics.faces import on_wall
from percnn_jax._numerics.grid import Grid, axes_of, conditions
from percnn_jax._symbolic import names
from percnn_jax._symbolic.calculus import derivative_order, outside_totals
from percnn_jax._symbolic.coefficients import declared, fits
from percnn_jax._symbolic.functions import given, invlap
from percnn_jax._symbolic.parse import parse


@lru_cache(maxsize=256)
def parse_wall(text: str, fields: tuple[str, ...]) -> sympy.Expr:
    try:
        return parse(text, fields)
    except InputError as error:
        raise InputError(str(error).replace("the equation", "the wall's value", 1)) from None


def check_wall(expression: sympy.Expr, text: str, fields: Collection[str], grid: Grid) -> None:
    local, lumped = outside_totals(expression), conditions(grid).is_lumped
    used = [field for field in names.fields_in(local, fields) if not lumped(field)]
    if used or derivative_order(local, fields) or local.has(invlap):
        raise InputError(
            f"The wall's value {text!r} depends on a field or on a derivative in space. It may "
            "hold time, position, coefficients, --lumped fields, mean, integral and at. For a flux "
            "that follows the field, use robin(a, b, value), which means a*u + b*du/dn = value."
        )


def wall_expressions(grid: Grid, of: Collection[str], fields: tuple[str, ...]) -> list[sympy.Expr]:
    """Those in the walls `of` some of the fields."""
    walls = (wall for field in of for wall in conditions(grid).walls(field))
    texts = [text for wall in walls for _, text in wall.expressions]
    for text in texts:
        check_wall(parse_wall(text, fields), text, fields, grid)
    return [parse_wall(text, fields) for text in texts]


def at_wall(
    expression: sympy.Expr, known: Mapping[sympy.Expr, Any], grid: Grid, axis: int, side: int
) -> dict[sympy.Expr, Any]:
    """The position of one wall, and the values there of the expression's arrays."""
    values: dict[sympy.Expr, Any] = {}
    beyond = (side - 0.5) * grid.spacing[axis] * (grid.wall == "face")
    values[names.POSITION[axis]] = np.full((1,) * grid.ndim, grid.coordinates[axis][-side] + beyond)
    for name in sorted({node.args[0] for node in expression.atoms(given)}, key=str):
        if callable(array := known[name]):
            continue
        if array.ndim == grid.ndim - 1:
            array = jnp.expand_dims(array, axis)
        if not fits(array.shape, grid.shape):
            along = grid.shape[:axis] + grid.shape[axis + 1 :]
            raise InputError(
                f"Expected {name} on the {AXES[axis]}{'-+'[side]} wall with the wall's shape, "
                f"{along}, or the grid's, {grid.shape}; got shape {known[name].shape}."
            )
        across = array.shape[axis] > 1
        values[name] = on_wall(axes_of(grid)[axis], array, side) if across else array
    return values


def with_rates(grid: Grid, fields: Collection[str]) -> Grid:
    """With conditions on `u_t` for each of these fields u: the time derivatives of its own."""
    boundary, clauses = conditions(grid), [grid.boundary]
    for field in (field for field in fields if not boundary.is_lumped(field)):
        for axis, sides in zip(AXES, boundary.of(field)):
            kinds = map(_rate_of, sides) if sides else ["periodic"] * 2
            clauses += [f"{field}_t {axis}{side} = {kind}" for side, kind in zip("-+", kinds)]
        if grid.mask is not None:
            clauses.append(f"{field}_t rim = {_rate_of(boundary.around(field).rim)}")
    return replace(grid, boundary=", ".join(clauses)) if fields else grid


def check_robin_constant(
    grid: Grid, waves: Collection[str], fields: tuple[str, ...], known: Mapping[sympy.Expr, Any]
) -> None:
    """`with_rates` is right only if a and b in `robin(a, b, value)` are constant in time."""
    walls = (wall for field in waves for wall in conditions(grid).walls(field))
    for text in (text for wall in walls for name, text in wall.expressions if name in ("a", "b")):
        if declared(parse_wall(text, fields), known, fields, grid.ndim).has(names.TIME):
            raise InputError(
                f"In robin(a, b, value), {text!r} changes in time. For a field of second order in "
                "time, only the value may. Write the equation as two fields, each with its walls."
            )


def _rate_of(wall: Wall) -> str:
    texts = dict(wall.expressions)
    value, slope = (
        f"diff({texts[name]}, t)" if name in texts else 0 for name in ("value", "slope")
    )
    rate = f"robin({texts.get('a', wall.a)}, {texts.get('b', wall.b)}, {value})"
    return f"{rate} and neumann({slope})" if wall.clamps else rate
