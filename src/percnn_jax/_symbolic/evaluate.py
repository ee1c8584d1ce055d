"""SymPy expressions as JAX arrays."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from percnn_jax._models.polynomial import Exponents, horner
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.grid import Grid, derivative, laplacian
from percnn_jax._numerics.stencils import Stencil, chain
from percnn_jax._symbolic import names
from percnn_jax._symbolic.calculus import resolve_laplacians


class Linear(NamedTuple):
    """A derivative of one field: its stencils, to be applied in turn."""

    field: str
    stencils: Sequence[Stencil]


@dataclass(frozen=True)
class Evaluator:
    """Evaluates expressions whose Laplacians have been resolved."""

    grid: Grid
    fields: tuple[str, ...]

    def symbols(self, values: Mapping[str, Any]) -> dict[sympy.Expr, Any]:
        """These values and the coordinates, by symbol."""
        position = np.meshgrid(*self.grid.coordinates, indexing="ij", sparse=True)
        return {sympy.Symbol(name): v for name, v in (*zip(AXES, position), *values.items())}

    def columns(self, terms: Sequence[sympy.Expr], u: Iterable[Array], t: Any) -> Array:
        """`(term, *space)`: each of a library's terms on one state."""
        known = self.symbols({"t": t, **dict(zip(self.fields, u))})
        values = (self.value(resolve_laplacians(e, self.fields, self.grid), known) for e in terms)
        return jnp.stack([jnp.broadcast_to(value, self.grid.shape) for value in values])

    def total(self, terms: Mapping[sympy.Expr, Any], known: dict[sympy.Expr, Any]) -> Any:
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

    def value(self, node: sympy.Expr, known: dict[sympy.Expr, Any]) -> Any:
        """The value of an expression. `known` holds the symbols, and caches the rest."""
        if node in known:
            return known[node]
        if node.is_number:
            return float(node)
        if linear := self.as_linear(node):
            value = chain(linear.stencils, known[sympy.Symbol(linear.field)])
        else:
            parts = [self.value(part, known) for part in node.args]
            if node.is_Add or node.is_Mul:
                value = reduce(add if node.is_Add else mul, parts)
            elif node.is_Pow:
                value = jnp.power(parts[0], int(node.exp) if node.exp.is_Integer else parts[1])
            elif isinstance(node, names.lap):
                value = laplacian(self.grid, self.fields[0])(parts[0])
            else:
                value = getattr(jnp, type(node).__name__)(*parts)
        known[node] = value
        return value

    def as_linear(self, node: sympy.Expr) -> Linear | None:
        if node.is_Symbol:
            field, axes = names.as_derivative(node.name, self.fields) or ("", "")
            return Linear(field, derivative(self.grid, axes, field)) if axes else None
        if not isinstance(node, names.lap):
            return None
        (inner,) = node.args
        linear = Linear(inner.name, []) if inner.is_Symbol and inner.name in self.fields else None
        linear = linear or self.as_linear(inner)
        if linear is None:
            return None
        return Linear(linear.field, [*linear.stencils, laplacian(self.grid, linear.field)])


def _factors(term: sympy.Expr) -> Iterator[tuple[sympy.Expr, int]]:
    for factor in sympy.Mul.make_args(term):
        if factor.is_Pow and factor.exp.is_Integer and factor.exp > 0:
            yield factor.base, int(factor.exp)
        elif factor != 1:
            yield factor, 1
