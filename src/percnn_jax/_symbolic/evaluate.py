"""SymPy expressions as JAX arrays."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array, lax
from jax.scipy.special import erf
from jax.typing import ArrayLike

from percnn_jax._errors import InputError
from percnn_jax._models.polynomial import Exponents, horner
from percnn_jax._numerics import faces, operators
from percnn_jax._numerics.boundaries import AXES, CLOSED, FREE, Wall
from percnn_jax._numerics.faces import Axis, Faces, Points
from percnn_jax._numerics.grid import (
    Grid,
    as_float,
    axes_of,
    cleared,
    conditions,
    counts,
    derivative,
    filled,
    has_stencils,
    laplacian,
)
from percnn_jax._numerics.operators import Walls
from percnn_jax._numerics.stencils import Stencil, chain
from percnn_jax._symbolic import names, walls
from percnn_jax._symbolic.calculus import check_derivatives, is_even, resolve_laplacians
from percnn_jax._symbolic.coefficients import as_value, declared, fits
from percnn_jax._symbolic.functions import diff, flux, given
from percnn_jax._symbolic.names import POSITION, TIME

Known = dict[sympy.Expr, Any]
"""The value of each symbol, and of each expression that has been evaluated."""


class Linear(NamedTuple):
    """A derivative of one field: its stencils, to be applied in turn."""

    field: str
    stencils: Sequence[Stencil]


@dataclass(frozen=True)
class Evaluator:
    """Evaluates expressions on a grid, once they have been `resolved`."""

    grid: Grid
    fields: tuple[str, ...]
    step_time: float = 0.0

    def symbols(self, values: Mapping[str, Any]) -> Known:
        """These values, the coordinates and π, by symbol."""
        position = np.meshgrid(*self.grid.coordinates, indexing="ij", sparse=True)
        named = (("pi", math.pi), *zip(AXES, position), *values.items())
        return {sympy.Symbol(name): value for name, value in named}

    def resolved(self, expression: sympy.Expr, known: Known) -> sympy.Expr:
        """Ready for `value`, now that it is known which coefficients are arrays or functions."""
        expression = declared(expression, known, self.fields, self.grid.ndim)
        check_derivatives(expression, self.fields)
        return resolve_laplacians(expression, self.fields, self.grid, self.step_time)

    def columns(
        self,
        terms: Sequence[sympy.Expr],
        u: Iterable[Array],
        t: Any,
        params: Mapping[str, Any] | None = None,
    ) -> Array:
        """`(term, *space)`: each of a library's terms on one state. Walls may need `params`."""
        state = {field: filled(self.grid, v) for field, v in zip(self.fields, u)}
        coefficients = {name: as_value(name, value) for name, value in (params or {}).items()}
        known = self.symbols({**coefficients, "t": t, **state})
        values = (self.value(self.resolved(term, known), known) for term in terms)
        return cleared(self.grid, jnp.stack([jnp.broadcast_to(v, self.grid.shape) for v in values]))

    def total(self, terms: Mapping[sympy.Expr, Any], known: Known) -> Any:
        """Scaled derivatives go straight to the stencils, and the rest is one polynomial."""
        parts, products = [], {}
        for term, scale in terms.items():
            if (linear := self.as_linear(term)) and jnp.ndim(scale) == 0:
                *inner, outer = linear.stencils
                parts.append(outer(chain(inner, known[sympy.Symbol(linear.field)]), scale))
            else:
                products[term] = dict(_factors(term))
        bases = sorted({b for powers in products.values() for b in powers}, key=self._rank)
        polynomial: dict[Exponents, Any] = {
            tuple(powers.get(base, 0) for base in bases): terms[term]
            for term, powers in products.items()
        }
        return reduce(add, parts, horner(polynomial, [self.value(b, known) for b in bases]))

    def _rank(self, base: sympy.Expr) -> tuple[bool, str]:
        # Derivatives go outermost in Horner's form, so that each is used once.
        return str(base) in self.fields, str(base)

    def value(self, node: sympy.Expr, known: Known) -> Any:
        """The value of an expression. `known` holds the symbols, and caches the rest."""
        if node in known:
            return known[node]
        if node.is_number:
            return float(node)
        if linear := self.as_linear(node):
            value = chain(linear.stencils, known[sympy.Symbol(linear.field)])
        elif node.is_Symbol or isinstance(node, names.lap):
            value = self._derivative(node, known)
        elif isinstance(node, flux):
            value = self._flux(node, known)
        elif isinstance(node, diff):
            value = self._diff(node, known)
        elif isinstance(node, given):
            value = self._given(node, known)
        else:
            parts = [self.value(part, known) for part in node.args]
            if node.is_Add or node.is_Mul:
                value = reduce(add if node.is_Add else mul, parts)
            elif node.is_Pow:
                value = jnp.power(parts[0], int(node.exp) if node.exp.is_Integer else parts[1])
            else:
                name = type(node).__name__
                value = (_FUNCTIONS.get(name) or getattr(jnp, name))(*parts)
        known[node] = value
        return value

    def wall(self, wall: Wall, known: Known, place: tuple[int, int] | None = None) -> Wall:
        """With arrays for its expressions: on the `(axis, side)` of the box, or else on the rim."""

        def evaluated(text: str) -> Array:
            written = walls.parse_wall(text, self.fields)
            node = declared(written, known, self.fields, self.grid.ndim)
            walls.checked(node, text, self.fields)
            node = resolve_laplacians(node, self.fields, self.grid, self.step_time)
            if place is None:
                return as_float(self.value(node, known))
            value = as_float(self.value(node, walls.at_wall(node, known, self.grid, *place)))
            axis, side = place
            return lax.index_in_dim(value, -side, axis) if value.ndim else value

        numbers: dict[str, Any] = {name: evaluated(text) for name, text in wall.expressions}
        # Or XLA would evaluate them again at every point of the grid.
        return wall._replace(**lax.optimization_barrier(numbers))

    def _walls(self, field: str, known: Known) -> Walls:
        boundary = conditions(self.grid)
        sides = tuple(
            pair and (self.wall(pair[0], known, (axis, 0)), self.wall(pair[1], known, (axis, 1)))
            for axis, pair in enumerate(boundary.of(field))
        )
        return Walls(sides, self.wall(boundary.rim(field), known))

    def _derivative(self, node: sympy.Expr, known: Known) -> Points:
        """Of a field that has no fixed stencils, or `lap` of what shares the fields' walls."""
        if node.is_Symbol:
            field, axes = names.as_derivative(node.name, self.fields) or ("", "")
            u, straight = known[sympy.Symbol(field)], axes_of(self.grid, curved=False)
            return operators.derivative(
                straight, counts(self.grid, axes), u, self._walls(field, known)
            )
        (inner,) = node.args
        if not (inner.is_Symbol and inner.name in self.fields):
            return laplacian(self.grid, self.fields[0])(self.value(inner, known))
        return operators.laplacian(axes_of(self.grid), known[inner], self._walls(inner.name, known))

    def _flux(self, node: flux, known: Known) -> Points:
        """Nothing flows through a wall that is closed for the potential, or for what it moves."""
        b, q, *along = node.args
        axes = axes_of(self.grid, curved=not along)
        axes = tuple(axes[POSITION.index(name)] for name in along) or axes
        conductance = None if b == 1 else self._on_grid(b, known)
        if str(q) in self.fields:
            return operators.divergence(axes, conductance, known[q], self._walls(q.name, known))
        bounds = self._closed(names.fields_in(q, self.fields) or names.fields_in(b, self.fields))
        changes = (self._differences(q, axis, bounds, 2, known) for axis in axes)
        parts = (
            faces.divergence(axis, conductance, change, bounds.sides[axis.index])
            for axis, change in zip(axes, changes)
        )
        return reduce(add, parts)

    def _diff(self, node: diff, known: Known) -> Array:
        q, name = node.args
        if name == TIME:
            return self._partial(q, TIME, known)
        axis = axes_of(self.grid, curved=False)[POSITION.index(name)]
        if axis.periodic and axis.region is None:
            return chain(derivative(self.grid, name.name, self.fields[0]), self._on_grid(q, known))
        bounds = self._closed(names.fields_in(q, self.fields) if is_even(q, self.fields) else [])
        return faces.derivative(axis, self._differences(q, axis, bounds, 1, known), 1)

    def _closed(self, fields: Sequence[str]) -> Walls:
        """Closed where all these fields are, and free elsewhere."""
        boundary = conditions(self.grid)

        def common(each: Iterable[Wall]) -> Wall:
            return CLOSED if set(each) == {CLOSED} else FREE

        def sides(axis: int) -> tuple[Wall, Wall]:
            pairs = [pair for field in fields if (pair := boundary.of(field)[axis])]
            return common(pair[0] for pair in pairs), common(pair[1] for pair in pairs)

        box = tuple(None if wraps else sides(i) for i, wraps in enumerate(self.grid.periodic))
        return Walls(box, common(map(boundary.rim, fields)))

    def _differences(
        self, q: sympy.Expr, axis: Axis, bounds: Walls, count: int, known: Known
    ) -> Faces:
        """Of an expression, which has no boundary condition of its own.

        It is extrapolated across a free wall. By the chain rule, it then gains what each field's
        own condition adds to that field's extrapolation.
        """
        change = operators.differences(axis, self._on_grid(q, known), bounds, count)
        edges = [*(bounds.sides[axis.index] or ()), *[bounds.rim] * (axis.region is not None)]
        for field in self.fields if FREE in edges else ():
            if q.has(symbol := sympy.Symbol(field)):
                own, extrapolated = (
                    operators.differences(axis, known[symbol], each, count)
                    for each in (self._walls(field, known), bounds)
                )
                slope = jnp.broadcast_to(self._partial(q, symbol, known), self.grid.shape)
                weight = faces.on_faces(axis, slope, faces.reach_of(axis, count))
                change += weight * (own - extrapolated)
        return change

    def _partial(self, node: sympy.Expr, symbol: sympy.Symbol, known: Known) -> Array:
        """Point by point, with respect to time, or to a field whose derivatives are held fixed."""
        fixed = (names.lap, flux, diff) if symbol != TIME else ()
        kept = {e: v for e, v in known.items() if isinstance(e, fixed) or not e.has(symbol)}

        def function(value: Array) -> Array:
            return as_float(self.value(node, {**kept, symbol: value}))

        point = as_float(known[symbol])
        return jax.jvp(function, (point,), (jnp.ones_like(point),))[1]

    def _given(self, node: given, known: Known) -> Array:
        name, *arguments = node.args
        value = known[name]
        if callable(value):
            values = [as_float(known[argument]) for argument in arguments]
            value, shape = as_float(value(*values)), jnp.broadcast_shapes(*map(jnp.shape, values))
            if value.shape and not fits(value.shape, shape):
                raise InputError(
                    f"The function {name} must work point by point. For arguments of shape "
                    f"{shape}, it returned shape {value.shape}."
                )
        elif not fits(value.shape, self.grid.shape):
            raise InputError(
                f"Expected {name} as a number, a function or an array of shape "
                f"{self.grid.shape}; got shape {value.shape}."
            )
        if self.grid.mask is None or not value.ndim:
            return value
        return filled(self.grid, jnp.broadcast_to(value, self.grid.shape))

    def _on_grid(self, node: sympy.Expr, known: Known) -> Points:
        value = jnp.broadcast_to(as_float(self.value(node, known)), self.grid.shape)
        return lax.optimization_barrier(filled(self.grid, value))

    def as_linear(self, node: sympy.Expr) -> Linear | None:
        if node.is_Symbol:
            field, axes = names.as_derivative(node.name, self.fields) or ("", "")
            fixed = axes and has_stencils(self.grid, field)
            return Linear(field, derivative(self.grid, axes, field)) if fixed else None
        if not isinstance(node, names.lap):
            return None
        (inner,) = node.args
        linear = Linear(inner.name, []) if inner.is_Symbol and inner.name in self.fields else None
        linear = linear or self.as_linear(inner)
        if linear is None or not has_stencils(self.grid, linear.field):
            return None
        return Linear(linear.field, [*linear.stencils, laplacian(self.grid, linear.field)])


def _ramp(z: ArrayLike, width_squared: ArrayLike) -> Array:
    """The integral of a hat function, so that the sum over a grid is linear in the position."""
    spread = jnp.greater(width_squared, 0)
    scaled = jnp.clip(z / jnp.sqrt(jnp.where(spread, width_squared, 1)), -1, 1)
    s = jnp.where(spread, scaled, jnp.sign(z))
    return 0.5 + s - s * jnp.abs(s) / 2


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "erf": erf,
    "min": lambda *values: reduce(jnp.minimum, values),
    "max": lambda *values: reduce(jnp.maximum, values),
    "ramp": _ramp,
}


def _factors(term: sympy.Expr) -> Iterator[tuple[sympy.Expr, int]]:
    for factor in sympy.Mul.make_args(term):
        if factor.is_Pow and factor.exp.is_Integer and factor.exp > 0:
            yield factor.base, int(factor.exp)
        elif factor != 1:
            yield factor, 1
