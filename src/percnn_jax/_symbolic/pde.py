"""Equation text as a right-hand side."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import sympy
from jax import Array

from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES, with_lumped
from percnn_jax._numerics.grid import Grid, conditions, held, pin, set_wall
from percnn_jax._numerics.rhs import Fields, Rates, RightHandSide, summands
from percnn_jax._symbolic import names, walls
from percnn_jax._symbolic.calculus import derivative_order, is_one_number, resolve_operators
from percnn_jax._symbolic.coefficients import Known, as_value, missing, varies
from percnn_jax._symbolic.evaluate import Evaluator
from percnn_jax._symbolic.functions import Total, mean
from percnn_jax._symbolic.names import TIME
from percnn_jax._symbolic.parse import Equations, is_steady, parse_equations, reusable
from percnn_jax._symbolic.printing import to_terms, to_text

Terms = dict[sympy.Expr, sympy.Expr]
"""`{term: coefficient}`, with everything that is constant in time in the coefficient."""

_FINE = 256  # Points. On fewer, explicit steps are never dear enough to repay a new program.


class PDE(RightHandSide):
    """A right-hand side `rhs(params, u, t)` from equation text.

    >>> grid = Grid(64, 0.1, "periodic")
    >>> rhs = PDE({"u": "D*lap(u) + r*u*(1 - u)"}, grid)
    >>> rhs.coefficients
    ('D', 'r')

    The text may use `+ - * / ** ^`, numbers, the fields, `x y z t`, derivatives such as `u_x` and
    `u_xxy` up to fourth order, `lap div grad dot diff`, `mean integral at invlap`, and `sin cos tan
    exp log tanh sinh cosh sqrt abs min max step erf`. Any other name, here or in the grid's walls,
    is a coefficient. Its value in `params` is a number, an array on the grid, or a function with an
    attribute such as `arguments = ("u", "t")`. A left side may be anything that is linear in its
    highest time derivative. A statement with `u_tt` adds the field `u_t` after the others.

    Args:
        equations: Statements such as `"u_t = D*lap(u)"`, or a mapping from each field to its rate.
        grid: The points and the boundary conditions.
        free: If this holds `"pi"`, that is a coefficient even inside `sin`, `cos` or `tan`.
        varying: Coefficients that will be arrays or functions. For such a `K`, a name like `K_x`
            is its derivative and no coefficient.
        step_time: The time over which `step(t - t0)` is spread. With 0, `t0` has no gradient.
        lumped: Fields that are one number, such as a stirred bath. They may stand in walls, and
            are uniform arrays in the state.
        steady: Whether `rollout` gives the state at which the rates vanish, as for `0 = ...`.

    Attributes:
        equations: Each field's rate of change, in SymPy.
        fields: The fields, in the order of the state's first axis.
        coefficients: The names that `params` must hold.
        time_orders: 1 or 2 for each field, apart from those that are another's rate.
    """

    grid: Grid
    _evaluates_walls = True

    def __init__(
        self,
        equations: Equations,
        grid: Grid,
        *,
        free: Collection[str] = (),
        varying: Collection[str] = (),
        step_time: float = 0.0,
        lumped: Sequence[str] = (),
        steady: bool = False,
    ) -> None:
        if not 0 <= step_time < math.inf:
            raise InputError(f"Expected a step_time of zero or more, got {step_time}.")
        equations = reusable(equations)
        self.equations = parse_equations(equations, second_order=True)
        self._steady = steady or is_steady(equations)
        grid = replace(grid, boundary=with_lumped(grid.boundary, lumped)) if lumped else grid
        self.grid, self.fields = grid, tuple(self.equations)
        self.time_orders = _time_orders(self.equations)
        conditions(grid).check_fields(tuple(self.time_orders))
        self._waves = [field for field, order in self.time_orders.items() if order == 2]
        self._evaluator = Evaluator(walls.with_rates(grid, self._waves), self.fields, step_time)

        expressions = [
            *self.equations.values(),
            *walls.wall_expressions(grid, self.time_orders, self.fields),
        ]
        for expression in expressions:
            self._check_axes(expression)
            resolve_operators(expression, self.fields, grid, step_time)  # Refuses what it must.
        self._check_lumped()
        self._names = names.coefficient_names(expressions, self.fields)
        varying = [varying] if isinstance(varying, str) else varying
        slopes = {n: found for n in self._names if (found := names.as_derivative(n, varying))}
        self._slopes = {name: base for name, (base, axes) in slopes.items() if axes}
        optional = {*self._slopes, *(n for n in names.constant_names(expressions) if n not in free)}
        self.coefficients = tuple(sorted({*self._names, *self._slopes.values()} - optional))
        # Equal equations share compiled programs.
        self._key = (grid, self.coefficients, step_time, self._steady, *self.equations.items())

    def terms(self, params: Mapping[str, float] | None = None) -> dict[str, dict[str, float]]:
        """The equations multiplied out, as in `Result.terms`, with the numbers in `params`.

        >>> PDE("u_t = -k*u", Grid(8, 1.0, "periodic")).terms({"k": 2})
        {'u': {'u': -2.0}}
        """
        rates = self._rebuilt(params or {}).equations
        orders = self.time_orders.items()
        return {field: to_terms(rates[field + "_t" * (order - 1)]) for field, order in orders}

    def _rebuilt(self, numbers: Mapping[str, float], grid: Grid | None = None) -> "PDE":
        """The same equations with these numbers written in, perhaps on another grid."""
        values = {sympy.Symbol(name): sympy.Float(value) for name, value in numbers.items()}
        return self._rewritten({f: e.xreplace(values) for f, e in self.equations.items()}, grid)

    def _rewritten(self, equations: Equations, grid: Grid | None = None, **changes: Any) -> "PDE":
        """Other equations, whose names mean what they do here."""
        changes = {"step_time": self._evaluator.step_time, "steady": self._steady, **changes}
        varying = [*self._slopes.values()]
        return PDE(equations, grid or self.grid, free=self.coefficients, varying=varying, **changes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PDE) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"PDE({ {f: to_text(e) for f, e in self.equations.items()} }, {self.grid})"

    def _rates(self, params: Any) -> Rates:
        constants = self._constants(params)
        return self._compile(constants, self._terms(constants))

    def _split(self, params: Any) -> tuple[Sequence[Array] | None, Rates]:
        if not all(self.grid.periodic) or self.grid.mask is not None:
            return None, self._rates(params)
        constants, shape = self._constants(params), self.grid.shape
        symbols, remainders = [], []
        for field, terms in zip(self.fields, self._terms(constants)):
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

    def _pin(self, u: Fields, *, rate: bool) -> Fields:
        return tuple(pin(self._evaluator.grid, v, f, rate=rate) for v, f in zip(u, self.fields))

    def _drive(self, params: Any) -> Rates:
        grid, constants = self._evaluator.grid, self._constants(params)

        def driven(field: str, u: Array, known: Known) -> Array:
            if conditions(grid).is_lumped(field):
                level = self._evaluator.value(Total(mean(sympy.Symbol(field))), known)
                return jnp.full_like(u, level)
            for axis, side, wall in held(grid, field):
                if wall.expressions:
                    now = self._evaluator.spatial(known).wall(field, (axis, side))
                    u = set_wall(grid, u, axis, side, jnp.asarray(now.value / now.a, u.dtype))
            return u

        def drive(u: Fields, t: Any) -> Fields:
            known = self._with_state(constants, u, t)
            return tuple(driven(field, v, known) for field, v in zip(self.fields, u))

        return drive

    def _compile(self, constants: Known, equations: list[Terms]) -> Rates:
        bound = [
            {t: self._evaluator.value(c, constants) for t, c in eq.items()} for eq in equations
        ]

        def rates(u: Fields, t: Any) -> Fields:
            known = self._with_state(constants, u, t)
            totals = (self._evaluator.total(terms, known) for terms in bound)
            return tuple(jnp.broadcast_to(r, v.shape).astype(v.dtype) for r, v in zip(totals, u))

        return rates

    def _with_state(self, constants: Known, u: Fields, t: Any) -> Known:
        return {**constants, TIME: t, **dict(zip(map(sympy.Symbol, self.fields), u))}

    def _terms(self, constants: Known) -> list[Terms]:
        walls.check_robin_constant(self.grid, self._waves, self.fields, constants)
        resolved = (self._evaluator.resolved(e, constants) for e in self.equations.values())
        return [_collected(expression, self.fields) for expression in resolved]

    def _constants(self, params: Any) -> Known:
        params = params if isinstance(params, Mapping) else {}
        if twice := [name for name in self._slopes if name in params]:
            raise InputError(
                f"{twice[0]} is the derivative of {self._slopes[twice[0]]}, so it cannot have a "
                "value too. Leave it out of the parameters, or rename it."
            )
        arrays = [name for name in self._bases if name in params and varies(params[name])]
        absent = [name for name in self.coefficients if name not in params]
        if absent := [name for name in absent if not names.as_derivative(name, arrays)]:
            raise missing(absent)
        used = (n for n in (*self._names, *self._slopes.values(), *arrays) if n in params)
        return self._evaluator.symbols({name: as_value(name, params[name]) for name in used})

    @property
    def _bases(self) -> list[str]:
        """Each K for which a name might be a derivative such as K_x."""
        stems = ((name, name.rpartition("_")[0]) for name in self._names)
        return [stem for name, stem in stems if names.as_derivative(name, [stem])]

    def _check_lumped(self) -> None:
        boundary = conditions(self.grid)
        spread = [field for field in self.fields if not boundary.is_lumped(field)]
        if unknown := [field for field in boundary.lumped if field not in self.fields]:
            raise InputError(
                f"{unknown[0]} is lumped, but has no equation. Write one as '{unknown[0]}_t = ...'."
            )
        for field, rate in self.equations.items():
            if field not in spread and not is_one_number(rate, spread):
                raise InputError(
                    f"{field} is lumped, but its rate differs from place to place. Put what varies "
                    "inside mean(...), integral(...) or at(..., X)."
                )

    def _check_axes(self, expression: sympy.Expr) -> None:
        for symbol in expression.free_symbols:
            _, axes = names.as_derivative(symbol.name, self.fields) or ("", "")
            if set(axes or [symbol.name]) & set(AXES[self.grid.ndim :]):
                raise InputError(
                    f"{to_text(expression, 4)[:80]} uses {symbol.name}, but the grid has only "
                    f"{', '.join(AXES[: self.grid.ndim])}. Remove that term, or rename it."
                )


def step_time_of(rhs: RightHandSide) -> float:
    return max(p._evaluator.step_time if isinstance(p, PDE) else 0.0 for p in summands(rhs))


def is_dispersive(rhs: RightHandSide) -> bool:
    """Whether the highest derivative is the third, so that the finest waves are hardly damped."""
    return max((order for order, _ in _orders(rhs)), default=0) == 3


def is_skew(rhs: RightHandSide) -> bool:
    """Whether each field has second derivatives of others alone, as in Schrödinger's equation."""
    return {(order, crossed) for order, crossed in _orders(rhs) if order > 1} == {(2, True)}


def may_disperse(rhs: RightHandSide) -> bool:
    """Whether it has a term of either kind, whatever else may damp the waves."""
    return any(order == 3 or (order > 1 and crossed) for order, crossed in _orders(rhs))


def _orders(rhs: RightHandSide) -> set[tuple[int, bool]]:
    """The order of each term, and whether it lacks the field whose rate it is in."""
    return {
        (derivative_order(term, pde.fields), field not in names.fields_in(term, pde.fields))
        for pde in summands(rhs)
        if isinstance(pde, PDE)
        for field, rate in pde.equations.items()
        for term in sympy.Add.make_args(rate)
    }


def is_fine_diffusion(rhs: RightHandSide) -> bool:
    """Whether it is on a fine line between walls, and stiff only by each field's own diffusion."""
    grid, parts = rhs.grid, summands(rhs)
    if not (grid and grid.ndim == 1 and grid.shape[0] >= _FINE and not grid.periodic[0]):
        return False
    if grid.mask is not None or rhs._steady or not all(isinstance(p, PDE) for p in parts):
        return False
    for pde in (part for part in parts if isinstance(part, PDE)):
        for field, rate in pde.equations.items():
            others = [other for other in pde.fields if other != field]
            for term in sympy.Add.make_args(rate):
                highest = 1 if names.state_symbols(term, others) else 2
                if derivative_order(term, pde.fields) > highest:
                    return False
    return True


def _time_orders(equations: Mapping[str, sympy.Expr]) -> dict[str, int]:
    rates = {f"{f}_t" for f, e in equations.items() if e == sympy.Symbol(f"{f}_t")} & {*equations}
    return {field: 1 + (f"{field}_t" in rates) for field in equations if field not in rates}


@lru_cache(maxsize=256)
def _collected(expression: sympy.Expr, fields: tuple[str, ...]) -> Terms:
    terms: Terms = {}
    for summand in sympy.Add.make_args(expression):
        moving = names.state_symbols(summand, fields) | summand.atoms(Total)
        coefficient, term = summand.as_independent(TIME, *moving, as_Add=False)
        for inner, factor in (_collected(term, fields) if term.is_Add else {term: 1}).items():
            terms[inner] = terms.get(inner, 0) + coefficient * factor
    return terms
