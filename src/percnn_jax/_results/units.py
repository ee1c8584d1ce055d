"""The units of coefficients, from those of the measurements and the form of the equations."""

import re
from collections.abc import Mapping, Sequence

import sympy

from percnn_jax._numerics.rhs import RightHandSide
from percnn_jax._symbolic.names import as_derivative, coefficient_names, constant_names

# The power of a length by which an operator multiplies.
_LENGTHS = {"lap": -2, "grad": -1, "div": -1, "dot": 0, "mean": 0, "invlap": 2}
_COMPARING = ("abs", "min", "max")


def units_of(
    stated: Mapping[str, str],
    fields: Sequence[str],
    equations: Mapping[str, sympy.Expr],
    rhs: RightHandSide,
) -> dict[str, str]:
    """The `stated` ones and those that follow. `fields` are the data's names for those of `rhs`."""
    assert rhs.grid is not None
    symbols = dict(zip(fields, rhs.fields))
    known = {symbols.get(name, name): unit for name, unit in stated.items()}
    volume = {"radial": 2, "spherical": 3}.get(rhs.grid.geometry, rhs.grid.ndim)
    found = coefficient_units(equations, known, volume, steady=rhs._steady)
    return {**stated, **{name.strip(): unit for name, unit in found.items() if name not in stated}}


class _Dimensions:
    """A unit is the sum of its factors' logarithms, so that products give linear equations."""

    def __init__(self, fields: Sequence[str], unknown: Sequence[str], volume: int) -> None:
        self.fields, self.volume = fields, volume
        self.logs = {name: sympy.Dummy(name) for name in (*fields, *unknown, "t", "x")}
        self.logs |= dict.fromkeys("yz", self.logs["x"])
        for rate in (name for name in fields if name.endswith("_t") and name[:-2] in fields):
            self.logs[rate] = self.logs[rate[:-2]] - self.logs["t"]
        self.unknown = [self.logs[name] for name in unknown]
        self.constraints: list[sympy.Expr] = []

    def of(self, expression: sympy.Expr) -> sympy.Expr:
        kind, parts = type(expression).__name__, expression.args
        if expression.is_number:
            return sympy.S.Zero
        if expression.is_Symbol:
            name, axes = as_derivative(expression.name, self.fields) or (expression.name, "")
            return self.logs.get(name, sympy.S.Zero) - sum(self.logs[axis] for axis in axes)
        if expression.is_Add or kind in _COMPARING:
            return self.alike([self.of(part) for part in parts])
        if expression.is_Mul or kind in _LENGTHS:
            return sum(map(self.of, parts)) + _LENGTHS.get(kind, 0) * self.logs["x"]
        if kind == "at":
            self.alike([self.logs["x"], *map(self.of, parts[1:])])
            return self.of(parts[0])
        if kind == "integral":
            return self.of(parts[0]) + self.volume * self.logs["x"]
        if kind == "diff":
            return self.of(parts[0]) - self.of(parts[1])
        if kind == "step":
            return 0 * self.of(parts[0])
        if expression.is_Pow and parts[1].is_number:
            return self.of(parts[0]) * sympy.nsimplify(parts[1], rational=True)
        if expression.is_Pow:  # The unit of u**n depends on n's value, so it has no name.
            self.alike([sympy.S.Zero, self.of(parts[1])])
            return sympy.Dummy() + 0 * self.of(parts[0])
        return self.alike([sympy.S.Zero, *map(self.of, parts)]) * 0

    def alike(self, units: Sequence[sympy.Expr]) -> sympy.Expr:
        """The unit of summands. Where known ones differ, a plain number hides a unit."""
        known = [unit for unit in units if not unit.has(*self.unknown)]
        shared = next((unit for unit in known if unit != 0), known[0] if known else units[0])
        self.constraints += [unit - shared for unit in units if unit not in known]
        return shared


def coefficient_units(
    equations: Mapping[str, sympy.Expr],
    stated: Mapping[str, str],
    volume: int = 1,
    *,
    steady: bool = False,
) -> dict[str, str]:
    """For each coefficient whose unit follows from the `stated` ones of t, x and the fields.

    A `volume` is a length to this power.
    """
    names = coefficient_names(equations.values(), tuple(equations))
    names = tuple(name for name in names if name not in constant_names(equations.values()))
    dimensions = _Dimensions(tuple(equations), names, volume)
    for field, rate in equations.items():
        if steady:
            dimensions.of(rate)
            continue
        left = dimensions.logs[field] - dimensions.logs["t"]
        for term in sympy.Add.make_args(rate):
            if (unit := dimensions.of(term)).has(*dimensions.unknown):
                dimensions.constraints.append(unit - left)
    solutions = sympy.solve(dimensions.constraints, dimensions.unknown, dict=True) if names else []
    found = {name: solutions[0].get(dimensions.logs[name]) for name in names if solutions}
    spelled = {
        name: _spelled(unit, dimensions, stated) for name, unit in found.items() if unit is not None
    }
    return {name: unit for name, unit in spelled.items() if unit}


def _spelled(unit: sympy.Expr, dimensions: _Dimensions, stated: Mapping[str, str]) -> str | None:
    """Such as `mm^2/h`, or `None` if it needs a unit that isn't stated."""
    powers: dict[str, sympy.Expr] = {}
    for name in (*dimensions.fields, "x", "t"):
        if dimensions.logs[name].is_Symbol and (power := unit.coeff(dimensions.logs[name])):
            if name not in stated:
                return None
            powers[stated[name]] = powers.get(stated[name], 0) + power
            unit = sympy.expand(unit - power * dimensions.logs[name])
    if unit != 0:
        return None
    if [*powers.values()] == [1]:  # A stated unit by itself needs no brackets.
        return next(iter(powers))

    def factors(sign: int) -> list[str]:
        bases = (
            (f"({u})" if re.search(r"[ /^*·-]", u) else u, sign * p)
            for u, p in powers.items()
            if u != "1"
        )
        return [u + (f"^{float(p):g}" if p != 1 else "") for u, p in bases if p > 0]

    above, below = " ".join(factors(1)) or "1", factors(-1)
    return above + (f"/({' '.join(below)})" if len(below) > 1 else "".join(f"/{u}" for u in below))
