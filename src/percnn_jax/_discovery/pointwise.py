"""Terms without derivatives, evaluated by NumPy."""

import operator
from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import Any

import numpy as np
import sympy

from percnn_jax._symbolic.families import CONSTANTS
from percnn_jax._symbolic.names import FUNCTIONS

_OPERATORS = {"Add": operator.add, "Mul": operator.mul, "Pow": operator.pow}


@cache
def is_pointwise(expression: sympy.Expr, fields: tuple[str, ...]) -> bool:
    names = {symbol.name for symbol in expression.free_symbols - {*CONSTANTS}}
    calls = {type(call).__name__ for call in expression.atoms(sympy.Function)}
    return names <= {*fields} and calls <= {*FUNCTIONS, "abs"}


@cache
def numeric(node: sympy.Expr) -> Callable[[Mapping[sympy.Expr, Any]], Any]:
    """A function of the symbols' values. Hundreds of these need no compiling."""
    if node.is_number:
        return lambda _, number=float(node): number  # type: ignore[misc]
    if node.is_Symbol:
        return lambda known: known[node]
    parts, name = [*map(numeric, node.args)], type(node).__name__
    if name in _OPERATORS:
        return lambda known: reduce(_OPERATORS[name], (part(known) for part in parts))
    return lambda known: getattr(np, name)(parts[0](known))
