"""Derivatives in expressions: their order, and their form in terms that a grid can evaluate."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache

import sympy

from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import CLOSED
from percnn_jax._numerics.grid import ON_WALL, Grid, conditions, walls_at
from percnn_jax._symbolic import names
from percnn_jax._symbolic.functions import (
    KINKED,
    TOTALS,
    Total,
    at,
    diff,
    div,
    dot,
    flux,
    given,
    grad,
    invlap,
    is_whole_power,
    mean,
    ramp,
    step,
)
from percnn_jax._symbolic.names import POSITION, TIME, lap
from percnn_jax._symbolic.printing import to_text

_REWRITTEN = (lap, div, dot, diff, step, *TOTALS)


def resolve_operators(
    expression: sympy.Expr, fields: Collection[str], grid: Grid, step_time: float = 0.0
) -> sympy.Expr:
    """Rewrite `lap`, `div`, `dot`, `diff` and `step` in terms that `Evaluator` knows.

    Those are derivatives of fields, `flux`, `diff`, `ramp`, and `lap` around a field or around what
    shares its boundary condition. Factors that are constant in space move outside. A `Total`
    stands for each mean, integral, value at a point and lumped field.
    """
    if (order := derivative_order(expression, fields)) > 4:
        raise InputError(f"Derivatives go up to fourth order; the equation has order {order}.")
    return _Resolver(tuple(fields), grid, step_time).resolved(expression)


def varies_in_space(resolved: sympy.Expr, fields: Collection[str]) -> bool:
    return bool(names.state_symbols(resolved, fields)) or resolved.has(*POSITION, invlap)


def is_one_number(expression: sympy.Expr, fields: Collection[str]) -> bool:
    """Whether it has no position, as a mean has none. Lumped fields are left out of `fields`."""
    return not varies_in_space(outside_totals(expression), fields)


def outside_totals(expression: sympy.Expr) -> sympy.Expr:
    return expression.xreplace({total: sympy.Dummy() for total in expression.atoms(*TOTALS)})


def derivative_order(expression: sympy.Expr, fields: Collection[str]) -> int:
    """The highest order in space."""
    if expression.is_Symbol:
        return len((names.as_derivative(expression.name, fields) or ("", ""))[1].replace("t", ""))
    inner = [derivative_order(part, fields) for part in expression.args]
    if isinstance(expression, flux):
        return max(inner[0] + 1, inner[1] + 2)
    if isinstance(expression, ramp):
        return inner[0]
    if isinstance(expression, invlap):
        return max(inner[0] - 2, 0)
    once = isinstance(expression, div | grad | diff) and expression.args[1:] != (TIME,)
    return max(inner, default=0) + once + 2 * isinstance(expression, lap)


def degree(expression: sympy.Expr, symbols: Collection[sympy.Symbol]) -> float:
    """As a polynomial in symbols that are constant in space and time. Infinite if it is none."""
    if expression in symbols or not expression.has(*symbols):
        return float(expression in symbols)
    inner = [degree(part, symbols) for part in expression.args]
    if expression.is_Mul or isinstance(expression, dot):
        return sum(inner)
    if is_whole_power(expression):
        return inner[0] * int(expression.exp)
    linear = expression.is_Add or isinstance(expression, (lap, div, grad, diff, invlap, *TOTALS))
    if isinstance(expression, at) and any(inner[1:]):
        return math.inf
    return max(inner) if linear else math.inf


def vanishes_with(term: sympy.Expr, field: str) -> bool:
    """Whether the term is zero throughout a region in which the field is."""
    zeros = dict.fromkeys(names.state_symbols(term, [field]), 0)
    return bool(term.replace(lap, lambda inner: inner).subs(zeros) == 0)


def is_even(expression: sympy.Expr, fields: Collection[str]) -> bool:
    """Whether it is its own mirror image in any wall in which the fields are."""
    plain = all(symbol.name in fields for symbol in names.state_symbols(expression, fields))
    return plain and not expression.has(*POSITION, invlap)


def check_derivatives(expression: sympy.Expr, fields: Collection[str]) -> None:
    """Refuse the derivative of a constant, which is most likely a mistyped field."""
    for node in sorted(expression.atoms(lap, grad, diff), key=sympy.count_ops):
        inner, in_time = node.args[0], node.args[1:] == (TIME,)
        variables = [TIME] if in_time else [*POSITION, *names.state_symbols(inner, fields)]
        if not inner.is_zero and not inner.has(*variables, invlap):
            node = _undeclared(node)
            raise InputError(
                f"{to_text(node)} is zero, since {to_text(node.args[0])} is constant in "
                f"{'time' if in_time else 'space'}. Did you mean a field ({', '.join(fields)})? "
                "Otherwise remove the term, or let the coefficient vary."
            )


@dataclass(frozen=True)
class _Resolver:
    fields: tuple[str, ...]
    grid: Grid
    step_time: float

    @lru_cache(maxsize=4096)  # noqa: B019
    def resolved(self, node: sympy.Expr) -> sympy.Expr:
        """From the inside out."""
        if node.is_Symbol:
            return self.symbol(node)
        if not node.has(*_REWRITTEN, *names.state_symbols(node, self.lumped)):
            return node
        rule = getattr(self, node.func.__name__) if isinstance(node, _REWRITTEN) else node.func
        return rule(*map(self.resolved, node.args))

    @property
    def axes(self) -> tuple[sympy.Symbol, ...]:
        return POSITION[: self.grid.ndim]

    @property
    def lumped(self) -> list[str]:
        return [field for field in self.fields if conditions(self.grid).is_lumped(field)]

    def symbol(self, symbol: sympy.Symbol) -> sympy.Expr:
        field, axes = names.as_derivative(symbol.name, self.fields) or ("", "")
        if field in self.lumped and axes:
            raise InputError(f"{field} is lumped, so it has no slope {symbol}. Remove that term.")
        return Total(mean(symbol)) if field in self.lumped else symbol

    def mean(self, inner: sympy.Expr) -> sympy.Expr:
        return Total(mean(inner)) if self.varies(inner) else inner

    def integral(self, inner: sympy.Expr) -> sympy.Expr:
        return self.mean(inner) * float(self.grid.volumes.sum())

    def at(self, inner: sympy.Expr, *place: sympy.Expr) -> sympy.Expr:
        written = to_text(_undeclared(at(inner, *place)), 4)
        if len(place) != self.grid.ndim or any(map(self.varies, place)):
            raise InputError(
                f"Expected {written} to have one position for each of the grid's "
                f"{self.grid.ndim} axis(es), as a number or a coefficient."
            )
        for position, (low, high), wraps in zip(place, walls_at(self.grid), self.grid.periodic):
            slack = ON_WALL * (high - low)
            if position.is_number and not (wraps or low - slack <= position <= high + slack):
                raise InputError(
                    f"{written} lies outside the domain, which runs from {low:.6g} to {high:.6g}. "
                    "Move it, or check the domain's unit."
                )
        return Total(at(inner, *place)) if self.varies(inner) else inner

    def lap(self, inner: sympy.Expr) -> sympy.Expr:
        def rule(q: sympy.Expr) -> sympy.Expr:
            if self.has_stencil(q):
                return lap(q)
            box = self.grid.mask is None and self.grid.geometry == "cartesian"
            return self.chain_rule(q) if box and self.is_smooth(q) else self.flux(sympy.S.One, q)

        return self.linearly(rule, inner)

    def div(self, vector: sympy.Expr) -> sympy.Expr:
        return sympy.Add(*(self.flux(b, q) for b, q in _gradients(vector)))

    def dot(self, first: sympy.Expr, second: sympy.Expr) -> sympy.Expr:
        def component(vector: sympy.Expr, axis: sympy.Symbol) -> sympy.Expr:
            return sympy.Add(*(b * self.diff(q, axis) for b, q in _gradients(vector)))

        return sympy.Add(*(component(first, a) * component(second, a) for a in self.axes))

    def diff(self, inner: sympy.Expr, axis: sympy.Symbol) -> sympy.Expr:
        if axis == TIME:
            return diff(inner, axis) if inner.has(axis) else sympy.S.Zero

        def is_slope(node: sympy.Expr) -> bool:
            return self.antiderivative(node, axis) is not None

        def rule(term: sympy.Expr) -> sympy.Expr:
            if self.is_formula(term) or (term.is_Symbol and self.has_fields(term)):
                return self.differentiated(term, axis)
            # Two central differences in a row would not couple odd and even points.
            for base, power in (factor.as_base_exp() for factor in sympy.Mul.make_args(term)):
                if power.is_Integer and power > 0 and is_slope(base):
                    return self.flux(term / base, self.antiderivative(base, axis), axis)
            if derivative_order(term, self.fields) > 1:
                self.check_closed(diff(term, axis), term, is_even(term, self.fields))
            return diff(term, axis)

        terms = _distributed(inner, lambda part: bool(part.find(is_slope)))
        return sympy.Add(*(self.linearly(rule, term) for term in terms))

    def step(self, z: sympy.Expr) -> sympy.Expr:
        """Its width is the change in z from one point to the next."""
        changes = [h * self.diff(z, axis) for h, axis in zip(self.grid.spacing, self.axes)]
        changes.append(self.step_time * self.diff(z, TIME))
        return ramp(z, sympy.Add(*(change**2 for change in changes)))

    def flux(self, b: sympy.Expr, potential: sympy.Expr, *axes: sympy.Symbol) -> sympy.Expr:
        factor, b = self.factored(b)
        straight = axes or self.grid.geometry == "cartesian"

        def along(axis: sympy.Symbol, q: sympy.Expr) -> sympy.Expr:
            # A potential such as x has a slope at a periodic seam, but its values jump there.
            seam = self.grid.periodic[POSITION.index(axis)] and q.has(axis)
            if self.is_formula(b) or (seam and self.grid.mask is None):
                return self.diff(b * q.diff(axis), axis)
            if seam:
                raise InputError(
                    f"With a mask, the potential {to_text(q)} cannot hold the periodic coordinate "
                    f"{axis}. If it is periodic itself, pass it as an array."
                )
            return flux(b, q, axis) if q.has(axis) else sympy.S.Zero

        def rule(q: sympy.Expr) -> sympy.Expr:
            if b == 1 and not axes and self.has_stencil(q):
                return lap(q)
            if straight and self.is_formula(q):
                return sympy.Add(*(along(axis, q) for axis in axes or self.axes))
            if derivative_order(q, self.fields):
                written = diff(b * diff(q, *axes), *axes) if axes else div(b * grad(q))
                even = all(self.reflected(q, axis) == q for axis in axes or self.axes)
                self.check_closed(written, q, even)
            return flux(b, q, *axes)

        return factor * self.linearly(rule, potential)

    def linearly(self, rule: Callable[[sympy.Expr], sympy.Expr], inner: sympy.Expr) -> sympy.Expr:
        """A derivative's rule on each term, with the constant factors outside."""
        if inner.is_Add:
            return sympy.Add(*(self.linearly(rule, term) for term in inner.args))
        factor, rest = self.factored(inner)
        if not self.varies(rest):
            return sympy.S.Zero
        return factor * (self.linearly(rule, rest) if rest.is_Add else rule(rest))

    def factored(self, term: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
        """What is constant in space, and the rest."""
        moving = *names.state_symbols(term, self.fields), *POSITION, *term.atoms(invlap)
        return term.as_independent(*moving, as_Add=False)

    def chain_rule(self, inner: sympy.Expr) -> sympy.Expr:
        inner = inner.replace(lap, self.chain_rule)
        twice = (self.differentiated(self.differentiated(inner, a), a) for a in self.axes)
        return sympy.Add(*twice)

    def differentiated(self, inner: sympy.Expr, axis: sympy.Symbol) -> sympy.Expr:
        total = inner.diff(axis)
        for symbol in names.state_symbols(inner, self.fields):
            field, axes = names.as_derivative(symbol.name, self.fields) or ("", "")
            total += inner.diff(symbol) * names.derivative_symbol(field, axes + axis.name)
        return total

    def antiderivative(self, node: sympy.Expr, axis: sympy.Symbol) -> sympy.Expr | None:
        """`u` for `u_x`, and `q` for `diff(q, x)`."""
        if isinstance(node, diff) and node.args[1] == axis:
            return node.args[0]
        field, axes = (node.is_Symbol and names.as_derivative(node.name, self.fields)) or ("", "")
        if axis.name not in axes:
            return None
        return names.derivative_symbol(field, axes.replace(axis.name, "", 1))

    def reflected(self, node: sympy.Expr, axis: sympy.Symbol) -> sympy.Expr:
        """With the sign of each odd derivative along the axis changed."""
        if (inner := self.antiderivative(node, axis)) is None:
            return node.func(*(self.reflected(a, axis) for a in node.args)) if node.args else node
        return -node if self.reflected(inner, axis) == inner else node

    def has_fields(self, node: sympy.Expr) -> bool:
        return bool(names.state_symbols(node, self.fields))

    def varies(self, node: sympy.Expr) -> bool:
        return varies_in_space(node, self.fields)

    def is_smooth(self, node: sympy.Expr) -> bool:
        """Whether SymPy can differentiate it."""
        return not any(map(self.varies, node.atoms(given, flux, diff, ramp, invlap, *KINKED)))

    def is_formula(self, node: sympy.Expr) -> bool:
        return self.is_smooth(node) and not self.has_fields(node)

    def has_stencil(self, q: sympy.Expr) -> bool:
        """A field has. Between periodic or zero-flux walls, so has a function of the fields."""
        if str(q) in self.fields:
            return True
        if self.grid.mask is not None or self.grid.geometry != "cartesian":
            return False
        if all(self.grid.periodic):
            return not q.has(*POSITION)
        return is_even(q, self.fields) and self.are_closed(self.fields)

    def are_closed(self, fields: Collection[str]) -> bool:
        return {wall for f in fields for wall in conditions(self.grid).walls(f)} == {CLOSED}

    def check_closed(self, node: sympy.Expr, inner: sympy.Expr, mirrors: bool) -> None:
        """Beyond second order a wall needs a second condition, which only a mirror supplies."""
        closed = mirrors and self.are_closed(names.fields_in(inner, self.fields))
        if not closed and not (all(self.grid.periodic) and self.grid.mask is None):
            raise InputError(
                f"{to_text(_undeclared(node))} is of third or fourth "
                "order. That needs a periodic grid, or zero-flux walls and a flux such as "
                "div(b*grad(lap(u))). Otherwise write it out in terms such as u_xxx."
            )


def _undeclared(node: sympy.Expr) -> sympy.Expr:
    """With `D` for `given(D, u)`, as the user wrote it."""
    return node.replace(given, lambda name, *_: name)


def _gradients(vector: sympy.Expr) -> Iterator[tuple[sympy.Expr, sympy.Expr]]:
    """Each b and q in a sum of `b*grad(q)`."""
    for term in _distributed(vector, lambda part: part.has(grad)):
        b, gradient = term.as_independent(grad, as_Add=False)
        if b != 0:
            yield b, gradient.args[0]


def _distributed(node: sympy.Expr, wanted: Callable[[sympy.Expr], bool]) -> list[sympy.Expr]:
    """The terms, after multiplying out only the sums that are `wanted`."""
    if node.is_Add:
        return [term for part in node.args for term in _distributed(part, wanted)]
    factors = sympy.Mul.make_args(node)
    for factor in factors:
        if factor.is_Add and wanted(factor):
            rest = sympy.Mul(*(other for other in factors if other is not factor))
            return [term for part in factor.args for term in _distributed(rest * part, wanted)]
    return [node]
