"""The derivatives in an expression that no fixed stencil covers, as arrays.

A field has its boundary conditions. An expression has none, and takes what it can from its fields.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import sympy
from jax import Array, lax

from percnn_jax._errors import InputError
from percnn_jax._numerics import faces, operators
from percnn_jax._numerics.boundaries import CLOSED, FREE, Place, Wall, Walls
from percnn_jax._numerics.faces import Axis, Conductance, Faces, Points
from percnn_jax._numerics.grid import (
    Grid,
    as_float,
    axes_of,
    conditions,
    counts,
    derivative,
    filled,
    laplacian,
)
from percnn_jax._numerics.layers import layered
from percnn_jax._numerics.poisson import inverse_laplacian
from percnn_jax._numerics.stencils import chain
from percnn_jax._symbolic import names, walls
from percnn_jax._symbolic.calculus import derivative_order, is_even, resolve_operators
from percnn_jax._symbolic.coefficients import Known, declared
from percnn_jax._symbolic.functions import Total, diff, flux, invlap, ramp
from percnn_jax._symbolic.names import POSITION, TIME, lap


@dataclass(frozen=True)
class Spatial:
    """Works on one state, whose symbols are `known`. `value` evaluates everything else."""

    grid: Grid
    fields: tuple[str, ...]
    step_time: float
    known: Known
    value: Callable[[sympy.Expr, Known], Any]

    def derivative(self, node: sympy.Expr) -> Array:
        if isinstance(node, flux):
            return self._flux(*node.args)
        if isinstance(node, diff):
            return self._diff(*node.args)
        if isinstance(node, invlap):
            return inverse_laplacian(
                self.grid, self.on_grid(node.args[0]), self._of_potential(node)
            )
        if isinstance(node, lap):
            (q,) = node.args
            if str(q) not in self.fields:  # Then it shares the walls of every field.
                return laplacian(self.grid, self.fields[0])(self.value(q, self.known))
            return operators.laplacian(axes_of(self.grid), self.known[q], self.walls(q.name))
        field, axes = names.as_derivative(node.name, self.fields) or ("", "")
        u, straight = self.known[sympy.Symbol(field)], axes_of(self.grid, curved=False)
        return operators.derivative(straight, counts(self.grid, axes), u, self.walls(field))

    def wall(self, field: str | None, place: Place) -> Wall:
        """A field's condition, with arrays in place of its expressions."""

        def evaluated(text: str) -> Array:
            written = walls.parse_wall(text, self.fields)
            node = declared(written, self.known, self.fields, self.grid.ndim)
            walls.check_wall(node, text, self.fields, self.grid)
            node = resolve_operators(node, self.fields, self.grid, self.step_time)
            if (busy := sympy.Symbol(f"the wall {place} of {field}")) in self.known:
                raise InputError(
                    f"The wall's value {text!r} depends on that wall itself. For a flux that "
                    "follows the field there, use robin(a, b, value)."
                )
            self.known[busy] = True
            value = self.on_boundary(node, place, {})
            del self.known[busy]
            return value

        wall = self._written(field, place)
        numbers: dict[str, Any] = {name: evaluated(text) for name, text in wall.expressions}
        return wall._replace(**numbers) if numbers else wall

    def _flux(self, b: sympy.Expr, q: sympy.Expr, *along: sympy.Symbol) -> Points:
        """Nothing flows through a wall that is closed for the potential, or for what it moves."""
        axes = axes_of(self.grid, curved=not along)
        axes = tuple(axes[POSITION.index(name)] for name in along) or axes
        closing = names.fields_in(q, self.fields) or names.fields_in(b, self.fields)
        bounds = self.walls(q.name) if str(q) in self.fields else self._inherited(q, closing)
        parts = []
        for axis in axes:
            conductance = None if b == 1 else self.conductance(b, axis)
            change = self._differences(q, axis, bounds, 2)
            parts.append(faces.divergence(axis, change, bounds, conductance))
        return reduce(add, parts)

    def conductance(self, b: sympy.Expr, axis: Axis) -> Conductance:
        placed = (step for step in b.atoms(ramp) if step.has(*POSITION))
        steps = sorted((s for s in placed if not names.fields_in(s, self.fields)), key=str)
        on_walls = self._each(lambda place: self._fixed(b, place, any))
        if not steps:
            return Conductance(self.on_grid(b), on_walls, not names.fields_in(b, self.fields))
        others = {node: value for node, value in self.known.items() if not node.has(*steps)}

        def given(sides: Sequence[Array]) -> Points:
            return jnp.broadcast_to(
                self.value(b, others | dict(zip(steps, sides))), self.grid.shape
            )

        levels, widths = ([self.on_grid(step.args[k]) for step in steps] for k in (0, 1))
        values = layered(axis, jnp.stack(levels), jnp.stack(widths), given)
        return Conductance(filled(self.grid, values), on_walls, material=True)

    def _diff(self, q: sympy.Expr, name: sympy.Symbol) -> Array:
        if name == TIME:
            return self._partial(q, TIME)
        axis = axes_of(self.grid, curved=False)[POSITION.index(name)]
        if axis.periodic and axis.region is None:
            return chain(derivative(self.grid, name.name, self.fields[0]), self.on_grid(q))
        closing = names.fields_in(q, self.fields) if is_even(q, self.fields) else []
        return faces.derivative(axis, self._differences(q, axis, self._inherited(q, closing), 1), 1)

    def _differences(self, q: sympy.Expr, axis: Axis, bounds: Walls, count: int) -> Faces:
        """Across a free wall, q is extrapolated.

        By the chain rule, it then gains what each field's condition adds to that field's own
        extrapolation. So an inflow is felt, and the interior keeps its conservative form.
        """
        reach = faces.reach_of(axis, count)
        change = faces.differences(axis, self.on_grid(q), bounds, reach)
        edges = [*(bounds.sides[axis.index] or ()), *[bounds.rim] * (axis.region is not None)]
        if not any(wall is FREE for wall in edges):
            return change

        def gain(field: str) -> Faces:
            symbol, full = sympy.Symbol(field), self.walls(field)
            free = self._each(lambda place: FREE if bounds.at(place) is FREE else full.at(place))
            u, slope = self.known[symbol], self._partial(q, symbol)
            added = faces.differences(axis, u, full, reach) - faces.differences(
                axis, u, free, reach
            )
            return faces.on_faces(axis, jnp.broadcast_to(slope, self.grid.shape), reach) * added

        return sum((gain(field) for field in self.fields if q.has(sympy.Symbol(field))), change)

    def walls(self, field: str | None) -> Walls:
        return self._each(lambda place: self.wall(field, place))

    def _inherited(self, q: sympy.Expr, closing: Sequence[str]) -> Walls:
        """Closed where all `closing` fields are, fixed where all of q's are, and else free."""
        if isinstance(q, invlap):
            return self._of_potential(q)

        def inherited(place: Place) -> Wall:
            if {self._written(field, place) for field in closing} == {CLOSED}:
                return CLOSED
            free = derivative_order(q, self.fields) or q.has(invlap)
            return FREE if free else self._fixed(q, place, all)

        return self._each(inherited)

    def _of_potential(self, node: invlap) -> Walls:
        """The grid's own conditions. If it has them only by field, those of the source's."""
        try:
            conditions(self.grid).of(None)
        except InputError:
            return self.walls((names.fields_in(node, self.fields) or self.fields)[0])
        return self.walls(None)

    def _fixed(self, q: sympy.Expr, place: Place, enough: Callable[[Iterable[bool]], bool]) -> Wall:
        """The value of q on a wall between points, if `enough` of its fields have one there.

        Without it, nothing would enter a dry medium whose diffusivity vanishes with the field.
        """
        fields = [field for field in self.fields if q.has(sympy.Symbol(field))]
        fixed = [field for field in fields if self._written(field, place).fixes_value]
        on_points = place is not None and self.grid.wall == "point"
        if on_points or not fixed or not enough(f in fixed for f in fields):
            return FREE
        by_symbol = {sympy.Symbol(field): self.wall(field, place) for field in fixed}
        values = {symbol: as_float(wall.value / wall.a) for symbol, wall in by_symbol.items()}
        return Wall(1.0, 0.0, self.on_boundary(q, place, values))

    def on_boundary(self, node: sympy.Expr, place: Place, values: Known) -> Array:
        """With these values for some fields. The rest of the state is extrapolated to a wall."""
        state = names.state_symbols(node, self.fields)
        state |= {
            part for part in node.atoms(lap, flux, diff) if names.fields_in(part, self.fields)
        }
        state |= node.atoms(invlap)
        scope = {s: self.value(s, self.known) for s in sorted(node.free_symbols - state, key=str)}
        inside = {part: self.on_grid(part) for part in sorted(state - {*values}, key=str)}
        if place is None:
            return as_float(self.value(node, scope | inside | values))
        axis, side = place
        scope |= walls.at_wall(node, scope, self.grid, axis, side)
        scope |= {
            part: faces.on_wall(axes_of(self.grid)[axis], v, side) for part, v in inside.items()
        }
        value = as_float(self.value(node, scope | values))
        return lax.index_in_dim(value, -side, axis) if value.ndim else value

    def _partial(self, node: sympy.Expr, symbol: sympy.Symbol) -> Array:
        """Point by point, with respect to time, or to a field whose derivatives are held fixed."""
        fixed = (lap, flux, diff, invlap) if symbol != TIME else ()
        for whole in sorted(node.atoms(Total, invlap), key=str):  # No one point moves these.
            self.value(whole, self.known)
        kept = {e: v for e, v in self.known.items() if isinstance(e, fixed) or not e.has(symbol)}

        def function(value: Array) -> Array:
            return as_float(self.value(node, {**kept, symbol: value}))

        point = as_float(self.known[symbol])
        return jax.jvp(function, (point,), (jnp.ones_like(point),))[1]

    def _written(self, field: str | None, place: Place) -> Wall:
        return conditions(self.grid).around(field).at(place)

    def _each(self, condition: Callable[[Place], Wall]) -> Walls:
        sides = tuple(
            None if wraps else (condition((axis, 0)), condition((axis, 1)))
            for axis, wraps in enumerate(self.grid.periodic)
        )
        return Walls(sides, CLOSED if self.grid.mask is None else condition(None))

    def on_grid(self, node: sympy.Expr) -> Points:
        value = as_float(self.value(node, self.known))
        return filled(self.grid, jnp.broadcast_to(value, self.grid.shape))
