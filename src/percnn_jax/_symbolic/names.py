"""What the names in an equation mean."""

import re
from collections.abc import Collection, Iterable, Sequence

import sympy

FUNCTIONS = ("sin", "cos", "tan", "exp", "log", "tanh", "sinh", "cosh", "sqrt")
COORDINATES = ("x", "y", "z", "t")
RESERVED = (*FUNCTIONS, *COORDINATES, "lap")
NAME = re.compile(r"[^\W\d]\w*")

lap = sympy.Function("lap")
POSITION: tuple[sympy.Symbol, ...] = sympy.symbols("x y z")
TIME = sympy.Symbol("t")
PI = sympy.Symbol("pi")


def is_usable(name: str) -> bool:
    return isinstance(name, str) and NAME.fullmatch(name) is not None and name not in RESERVED


def usable_names(fields: Sequence[str]) -> tuple[str, ...]:
    """The name by which each field goes in equations: its own, wherever that can stand there."""
    names: list[str] = []
    for field in fields:
        name = field
        if not is_usable(field):
            name = re.sub(r"\W+", "_", field).strip("_") or "u"
            name = name if NAME.fullmatch(name) else f"u{name}"
            while not is_usable(name) or name in fields or name in names:
                name += "_"
        names.append(name)
    return tuple(names)


def as_derivative(name: str, fields: Collection[str]) -> tuple[str, str] | None:
    """`("u", "xy")` for `u_xy`, `("u", "")` for `u`, and `None` for any other name."""
    if name in fields:
        return name, ""
    field, _, axes = name.rpartition("_")
    return (field, axes) if field in fields and re.fullmatch("[xyzt]+", axes) else None


def derivative_symbol(field: str, axes: str) -> sympy.Symbol:
    return sympy.Symbol(f"{field}_{''.join(sorted(axes))}" if axes else field)


def state_symbols(expression: sympy.Expr, fields: Collection[str]) -> set[sympy.Symbol]:
    """The fields, and their derivatives, that an expression uses."""
    return {symbol for symbol in expression.free_symbols if as_derivative(symbol.name, fields)}


def fields_in(expression: sympy.Expr, fields: Collection[str]) -> list[str]:
    """The fields that an expression uses, with or without a derivative."""
    uses = (as_derivative(symbol.name, fields) for symbol in expression.free_symbols)
    used = {use[0] for use in uses if use}
    return [field for field in fields if field in used]


def subscripted(name: str, fields: Collection[str]) -> tuple[str, str]:
    """A name and its subscript, for print: `("u", "tx")` for the slope of the rate `u_t`."""
    field, axes = as_derivative(name, fields) or (name, "")
    is_rate = field.endswith("_t") and field[:-2] in fields
    return (field[:-2], "t" + axes) if is_rate else (field, axes)


def constant_names(expressions: Iterable[sympy.Expr]) -> tuple[str, ...]:
    """`pi`, if it stands in an angle. Elsewhere it is as likely to be a rate or a pressure."""
    angles = (call for e in expressions for call in e.atoms(sympy.sin, sympy.cos, sympy.tan))
    return (PI.name,) if any(angle.has(PI) for angle in angles) else ()


def coefficient_names(
    expressions: Iterable[sympy.Expr], fields: Collection[str]
) -> tuple[str, ...]:
    names = {symbol.name for expression in expressions for symbol in expression.free_symbols}
    return tuple(sorted(n for n in names if n not in COORDINATES and not as_derivative(n, fields)))
