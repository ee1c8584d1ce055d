"""SymPy expressions as JAX arrays."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array
from jax.scipy.special import erf
from jax.typing import ArrayLike

from percnn_jax._errors import InputError
from percnn_jax._networks.polynomial import Exponents, on_grid
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.grid import (
    Grid,
    as_float,
    cleared,
    derivative,
    filled,
    has_stencils,
    laplacian,
)
from percnn_jax._numerics.stencils import Stencil, chain
from percnn_jax._symbolic import names
from percnn_jax._symbolic.calculus import check_derivatives, resolve_operators
from percnn_jax._symbolic.coefficients import Known, as_value, declared, fits
from percnn_jax._symbolic.functions import Total, diff, flux, given, invlap, is_whole_power
from percnn_jax._symbolic.spatial import Spatial
from percnn_jax._symbolic.totals import total_of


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
        return resolve_operators(expression, self.fields, self.grid, self.step_time)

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
        variables, like = [self.value(b, known) for b in bases], known[sympy.Symbol(self.fields[0])]
        return reduce(add, parts, on_grid(polynomial, variables, like))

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
        elif isinstance(node, Total):
            value = total_of(node, self.spatial(known))
        elif node.is_Symbol or isinstance(node, names.lap | flux | diff | invlap):
            value = self.spatial(known).derivative(node)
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

    def spatial(self, known: Known) -> Spatial:
        return Spatial(self.grid, self.fields, self.step_time, known, self.value)

    def _given(self, node: given, known: Known) -> Array:
        name, *arguments = node.args
        value = known[name]
        if callable(value):
            values = [as_float(self.value(argument, known)) for argument in arguments]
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
        if is_whole_power(factor):
            yield factor.base, int(factor.exp)
        elif factor != 1:
            yield factor, 1
