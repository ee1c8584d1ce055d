"""Equation text as a right-hand side."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import sympy
from jax import Array

from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.grid import Grid, as_float, conditions
from percnn_jax._numerics.rhs import Fields, Rates, RightHandSide
from percnn_jax._symbolic import names
from percnn_jax._symbolic.calculus import resolve_laplacians
from percnn_jax._symbolic.evaluate import Evaluator
from percnn_jax._symbolic.parse import Equations, parse_equations
from percnn_jax._symbolic.printing import to_text

_TIME = sympy.Symbol("t")


class PDE(RightHandSide):
    """A right-hand side `rhs(params, u, t)` from equation text.

    >>> grid = Grid(64, 0.1, "periodic")
    >>> rhs = PDE({"u": "D*lap(u) + r*u*(1 - u)"}, grid)
    >>> rhs.coefficients
    ('D', 'r')

    The text may use `+ - * / ** ^`, numbers, the fields, `x y z t`, `lap(...)`, derivatives such
    as `u_x` and `u_xxy` up to fourth order, and `sin cos tan exp log tanh sinh cosh sqrt`. Any
    other name is a coefficient, looked up in `params`: a number, or an array on the grid.

    Attributes:
        equations: Each field's right-hand side, in SymPy.
        fields: The fields, in the order of the state's first axis.
        coefficients: The names that `params` must hold.
    """

    grid: Grid

    def __init__(self, equations: Equations, grid: Grid) -> None:
        self.equations = parse_equations(equations)
        self.grid, self.fields = grid, tuple(self.equations)
        self.coefficients = names.coefficient_names(self.equations.values(), self.fields)
        self._evaluator = Evaluator(grid, self.fields)
        self._key = (grid, *self.equations.items())  # Equal equations share compiled programs.
        conditions(grid).check_fields(self.fields)
        for field, expression in self.equations.items():
            self._check_axes(field, expression)
        self._terms = [
            self._collect(resolve_laplacians(expression, self.fields, grid))
            for expression in self.equations.values()
        ]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PDE) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"PDE({ {f: to_text(e) for f, e in self.equations.items()} }, {self.grid})"

    def _rates(self, params: Any) -> Rates:
        return self._compile(self._constants(params), self._terms)

    def _split(self, params: Any) -> tuple[Sequence[Array] | None, Rates]:
        if not all(self.grid.periodic):
            return None, self._rates(params)
        constants, shape = self._constants(params), self.grid.shape
        symbols, remainders = [], []
        for field, terms in zip(self.fields, self._terms):
            symbol, rest = jnp.zeros((*shape[:-1], shape[-1] // 2 + 1), complex), dict(terms)
            for term, coefficient in terms.items():
                linear = self._evaluator.as_linear(term)
                scale = self._evaluator.value(coefficient, constants)
                if linear and linear.field == field and jnp.ndim(scale) == 0:
                    symbol += scale * math.prod(s.symbol(shape) for s in linear.stencils)
                    del rest[term]
            symbols.append(symbol)
            remainders.append(rest)
        return symbols, self._compile(constants, remainders)

    def _compile(
        self, constants: dict[sympy.Expr, Any], equations: list[dict[sympy.Expr, sympy.Expr]]
    ) -> Rates:
        bound = [
            {t: self._evaluator.value(c, constants) for t, c in eq.items()} for eq in equations
        ]

        def rates(u: Fields, t: Any) -> Fields:
            known = {**constants, _TIME: t, **dict(zip(map(sympy.Symbol, self.fields), u))}
            totals = (self._evaluator.total(terms, known) for terms in bound)
            return tuple(jnp.broadcast_to(r, v.shape).astype(v.dtype) for r, v in zip(totals, u))

        return rates

    def _collect(self, expression: sympy.Expr) -> dict[sympy.Expr, sympy.Expr]:
        """`{term: coefficient}`, with everything that is constant in time in the coefficient."""
        terms: dict[sympy.Expr, sympy.Expr] = {}
        for summand in sympy.Add.make_args(expression):
            moving = names.state_symbols(summand, self.fields)
            coefficient, term = summand.as_independent(_TIME, *moving, as_Add=False)
            for inner, factor in (self._collect(term) if term.is_Add else {term: 1}).items():
                terms[inner] = terms.get(inner, 0) + coefficient * factor
        return terms

    def _constants(self, params: Any) -> dict[sympy.Expr, Any]:
        given = params if isinstance(params, Mapping) else {}
        if missing := [name for name in self.coefficients if name not in given]:
            raise InputError(
                f"The equation needs a value for {', '.join(missing)}. Pass a mapping such as "
                f"{{{missing[0]!r}: 1.0}}, or write the number into the equation."
            )
        inside = {s.name for e in self.equations.values() for s in _differentiated(e)}
        for name in self.coefficients:
            shape = jnp.shape(given[name])
            fits = len(shape) == self.grid.ndim and all(
                n in (1, size) for n, size in zip(shape, self.grid.shape)
            )
            if shape and (not fits or name in inside):
                raise InputError(
                    f"Expected {name} as a number, or outside lap(...) as an array of shape "
                    f"{self.grid.shape}; got shape {shape}."
                )
        return self._evaluator.symbols({name: as_float(given[name]) for name in self.coefficients})

    def _check_axes(self, field: str, expression: sympy.Expr) -> None:
        for symbol in expression.free_symbols:
            _, axes = names.as_derivative(symbol.name, self.fields) or ("", "")
            if set(axes or [symbol.name]) & set(AXES[self.grid.ndim :]):
                raise InputError(
                    f"The equation for {field} uses {symbol.name}, but the grid has only "
                    f"{', '.join(AXES[: self.grid.ndim])}. Remove that term, or rename it."
                )


def _differentiated(expression: sympy.Expr) -> set[sympy.Symbol]:
    return {symbol for term in expression.atoms(names.lap) for symbol in term.free_symbols}
