"""What a coefficient's value may be: a number, an array, or a function."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import sympy
from jax import Array
from jax.typing import ArrayLike

from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.grid import as_float
from percnn_jax._symbolic import names
from percnn_jax._symbolic.functions import diff, given

Known = dict[sympy.Expr, Any]
"""The value of each symbol, and of each expression that has been evaluated."""


class Varying(Protocol):
    """A coefficient that is a function. If it is a pytree, gradients reach its leaves."""

    @property
    def arguments(self) -> Sequence[str]:
        """Its arguments' names, out of the fields, x, y, z and t."""

    def __call__(self, *values: Array) -> ArrayLike:
        """Point by point, on arrays that broadcast against each other."""


def as_value(name: str, value: Any) -> Array | Varying:
    if not callable(value):
        return as_float(value)
    arguments = getattr(value, "arguments", None)
    if not isinstance(arguments, tuple | list) or not all(isinstance(a, str) for a in arguments):
        raise InputError(
            f"The function given for {name} must say what it depends on. Give it an attribute "
            "such as arguments = ('u', 't')."
        )
    return value


def varies(value: Any) -> bool:
    return callable(value) or jnp.ndim(value) > 0


def declared(
    expression: sympy.Expr, known: Mapping[sympy.Expr, Any], fields: Collection[str], ndim: int
) -> sympy.Expr:
    """Show what each coefficient depends on, so that the rules of calculus apply to it.

    `D` becomes `given(D, u)`, and `K_x`, unless it has a value, `diff(given(K, x), x)`.
    """

    def meaning(name: str) -> sympy.Expr:
        symbol = sympy.Symbol(name)
        if symbol not in known:
            base, axes = names.as_derivative(name, [name.rpartition("_")[0]]) or ("", "")
            if sympy.Symbol(base) not in known:
                raise missing([name])
            node = meaning(base)
            for axis in sorted(axes):
                node = diff(node, checked(name, axis))
            return node
        if not varies(value := known[symbol]):
            return symbol
        arguments = value.arguments if callable(value) else AXES[:ndim]
        return given(symbol, *(checked(name, argument) for argument in arguments))

    def checked(name: str, argument: str) -> sympy.Symbol:
        if argument not in (options := [*fields, *AXES[:ndim], "t"]):
            raise InputError(
                f"{name} depends on {argument}, which is none of {', '.join(options)}."
            )
        return sympy.Symbol(argument)

    coefficients = names.coefficient_names([expression], fields)
    return expression.xreplace({sympy.Symbol(name): meaning(name) for name in coefficients})


def missing(coefficients: Sequence[str]) -> InputError:
    return InputError(
        f"The equation needs a value for {', '.join(coefficients)}. Pass a mapping such as "
        f"{{{coefficients[0]!r}: 1.0}}, or write the number into the equation."
    )


def fits(shape: tuple[int, ...], grid_shape: tuple[int, ...]) -> bool:
    """Whether it has each of the grid's axes, in full or with length one."""
    return len(shape) == len(grid_shape) and all(n in (1, m) for n, m in zip(shape, grid_shape))
