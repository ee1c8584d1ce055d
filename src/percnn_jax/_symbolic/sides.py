"""Equations as textbooks write them, solved for their highest derivative in time."""

import re
from collections.abc import Collection
from typing import NamedTuple

import sympy

from percnn_jax._errors import InputError
from percnn_jax._symbolic import names

HIGHEST = sympy.Symbol("θhighest")
"""Stands for that derivative."""

_RATE = re.compile(rf"(?<!\w)({names.NAME.pattern})_(tt?)(?!\w)")
_DIFFERENTIATED = re.compile(
    rf"(?<!\w)(?:(?:lap|grad|diff)\s*\(\s*({names.NAME.pattern})(?!\w|\s*\()"
    rf"|({names.NAME.pattern})_[xyz]+(?!\w))"
)


class Sides(NamedTuple):
    field: str
    order: int
    """In time. A steady equation has 0."""
    left: str
    right: str

    @classmethod
    def of(cls, line: str, measured: Collection[str] = ()) -> "Sides":
        """The `measured` names help to tell which field a steady equation is for."""
        left, *right = (side.strip() for side in line.split("="))
        if len(right) != 1 or not left:
            raise InputError(f"Expected an equation such as 'u_t = D*lap(u)', got {line[:80]!r}.")
        rates = _RATE.findall(left) or _RATE.findall(right[0])
        if not rates:
            return cls(_steady_field(line, measured), 0, left, right[0])
        order = max(len(letters) for _, letters in rates)
        fields = sorted({field for field, letters in rates if len(letters) == order})
        if len(fields) > 1:
            raise InputError(
                f"{line.strip()[:80]!r} has the time derivatives of {' and '.join(fields)}. Keep "
                "one, and write the other's rate in its place."
            )
        highest = re.compile(rf"(?<!\w){fields[0]}_{'t' * order}(?!\w)")
        if highest.fullmatch(left):
            return cls(fields[0], order, HIGHEST.name, right[0])
        return cls(fields[0], order, *(highest.sub(HIGHEST.name, side) for side in (left, *right)))

    def solved(self, left: sympy.Expr, right: sympy.Expr) -> sympy.Expr:
        """From the two sides, parsed: the highest derivative, or else what vanishes."""
        if left == HIGHEST:
            return right
        terms = [*sympy.Add.make_args(right), *(-term for term in sympy.Add.make_args(left))]
        balance = sympy.Add(*terms)
        if not self.order:
            return balance
        inside = any(call.has(HIGHEST) for call in balance.atoms(sympy.Function))
        if inside or (factor := -balance.diff(HIGHEST)).has(HIGHEST) or factor == 0:
            rate = f"{self.field}_{'t' * self.order}"
            raise InputError(
                f"The equation must be linear in {rate}, which may stand in no function. Write it "
                f"as 'a*{rate} + b = c'."
            )
        return sympy.Add(*(term.xreplace({HIGHEST: 0}) / factor for term in terms))


def _steady_field(line: str, measured: Collection[str]) -> str:
    found = {first or second for first, second in _DIFFERENTIATED.findall(line)}
    found = {name for name in found if not names.as_derivative(name, found - {name})}
    found = found & {*measured} or {*names.NAME.findall(line)} & {*measured} or found
    if len(found) != 1:
        raise InputError(
            f"Expected an equation such as 'u_t = D*lap(u)', or a steady one for one field, such "
            f"as '0 = lap(u) + S'; got {line.strip()[:80]!r}. For any other steady state, write "
            "'u_t = ...' and pass --steady."
        )
    return found.pop()
