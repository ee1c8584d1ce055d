"""Derivatives in expressions: their order, and `lap(...)` in terms that stencils can evaluate."""

from collections.abc import Collection

import sympy

from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES, Wall
from percnn_jax._numerics.grid import Grid, conditions
from percnn_jax._symbolic import names
from percnn_jax._symbolic.names import lap


def resolve_laplacians(expression: sympy.Expr, fields: Collection[str], grid: Grid) -> sympy.Expr:
    """Leave `lap` only around a field, or around what has a known boundary condition.

    Between periodic or zero-flux boundaries, a function of the fields inherits their condition,
    and the stencil applies to it directly, which conserves mass. Elsewhere the chain rule is used.
    """
    if (order := derivative_order(expression, fields)) > 4:
        raise InputError(f"Derivatives go up to fourth order; the equation has order {order}.")
    walls = [wall for f in fields for sides in conditions(grid).of(f) for wall in sides or ()]
    position = sympy.symbols(tuple(AXES))

    def inherits(inner: sympy.Expr) -> bool:
        plain = all(symbol.name in fields for symbol in names.state_symbols(inner, fields))
        sealed = not walls or (plain and set(walls) == {Wall(0.0, 1.0, 0.0)})
        return sealed and not inner.has(*position)

    def differentiate(inner: sympy.Expr, axis: str) -> sympy.Expr:
        total = inner.diff(sympy.Symbol(axis))
        for symbol in names.state_symbols(inner, fields):
            field, axes = names.as_derivative(symbol.name, fields) or ("", "")
            total += inner.diff(symbol) * names.derivative_symbol(field, axes + axis)
        return total

    def chain_rule(inner: sympy.Expr) -> sympy.Expr:
        inner = inner.replace(lap, chain_rule)
        return sympy.Add(*(differentiate(differentiate(inner, a), a) for a in AXES[: grid.ndim]))

    def resolve(inner: sympy.Expr) -> sympy.Expr:
        if inner.is_Add:
            return sympy.Add(*map(resolve, inner.args))
        varying = names.state_symbols(inner, fields)
        factor, rest = inner.as_independent(*varying, *position, as_Add=False)
        if rest.is_Add:
            return factor * resolve(rest)
        direct = varying and (str(rest) in fields or inherits(rest))
        return factor * (lap(rest) if direct else chain_rule(rest))

    return expression.replace(lap, resolve)


def derivative_order(expression: sympy.Expr, fields: Collection[str]) -> int:
    if expression.is_Symbol:
        return len((names.as_derivative(expression.name, fields) or ("", ""))[1])
    inner = max((derivative_order(part, fields) for part in expression.args), default=0)
    return inner + 2 * isinstance(expression, lap)


def vanishes_with(term: sympy.Expr, field: str) -> bool:
    """Whether the term is zero throughout a region in which the field is."""
    zeros = dict.fromkeys(names.state_symbols(term, [field]), 0)
    return bool(term.replace(lap, lambda inner: inner).subs(zeros) == 0)
