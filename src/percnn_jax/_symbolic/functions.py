"""The operators and kinked functions of equation text, as SymPy classes.

Each is named as it is written, so that it prints as text that reads back. SymPy's own `Abs` and
`Max` won't do: they rewrite themselves for complex arguments.
"""

import builtins

import sympy


class abs(sympy.Function):
    @classmethod
    def eval(cls, value: sympy.Expr) -> sympy.Expr | None:
        return builtins.abs(value) if value.is_number else None


class min(sympy.Function):
    @classmethod
    def eval(cls, *values: sympy.Expr) -> sympy.Expr | None:
        return builtins.min(values, key=float) if all(v.is_number for v in values) else None


class max(sympy.Function):
    @classmethod
    def eval(cls, *values: sympy.Expr) -> sympy.Expr | None:
        return builtins.max(values, key=float) if all(v.is_number for v in values) else None


class step(sympy.Function):
    @classmethod
    def eval(cls, value: sympy.Expr) -> sympy.Expr | None:
        return (1 + sympy.sign(value)) / 2 if value.is_number else None


class _Linear(sympy.Function):
    @classmethod
    def eval(cls, *arguments: sympy.Expr) -> sympy.Expr | None:
        return sympy.Integer(0) if any(a.is_number and a.is_zero for a in arguments) else None


class grad(_Linear):
    """The one vector. It stands, perhaps scaled and summed, inside `div` or `dot`."""


class div(_Linear):
    pass


class dot(_Linear):
    pass


class diff(_Linear):
    """`diff(expression, axis)`."""


class invlap(_Linear):
    is_number = False


class mean(_Linear):
    is_number = False


class integral(_Linear):
    is_number = False


class at(sympy.Function):
    """`at(expression, x[, y[, z]])`."""

    is_number = False


# The rest are never written. They appear on the way from text to arrays.


class given(sympy.Function):
    """`given(name, *arguments)`: a coefficient whose value is an array or a function."""


class flux(sympy.Function):
    """`flux(b, q, *axes)`: `div(b*grad(q))`, or with an axis, `diff(b*diff(q, axis), axis)`."""


class ramp(sympy.Function):
    """`ramp(z, width**2)`: a step that rises smoothly between `-width` and `width`."""


class Total(sympy.Symbol):
    """A `mean` or an `at`, as the one number that it is to derivatives in space."""

    __slots__ = ("node",)

    def __new__(cls, node: sympy.Expr) -> "Total":
        total = sympy.Symbol.__xnew__(cls, str(node))
        total.node = node
        return total

    def _hashable_content(self) -> tuple[object, ...]:
        return *super()._hashable_content(), self.node


TOTALS = (mean, integral, at)
KINKED = (abs, min, max, step)
OPERATORS = (div, grad, dot, diff)


def is_whole_power(node: sympy.Expr) -> bool:
    """Whether it is a power that can be multiplied out."""
    return bool(node.is_Pow and node.exp.is_Integer and node.exp > 0)
