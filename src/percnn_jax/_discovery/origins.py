"""Terms for a field that lies far from zero, as temperatures in kelvin do.

Over such a range all its powers are alike, so terms are written in its distance from an origin.
"""

import math
from collections.abc import Mapping

import sympy

from percnn_jax._posterior.setup import Setup
from percnn_jax._symbolic.functions import grad
from percnn_jax._symbolic.names import lap

Origins = Mapping[sympy.Symbol, sympy.Number]

_FAR = 10.0  # From zero, in widths of the field's range.
_MARGIN = 0.25  # By this share of that width, an origin may lie outside the range.


def origins_of(setup: Setup) -> Origins:
    """The roundest number in or near the range of each such field."""
    origins = {}
    for field in setup.ordinary:
        low, high = setup.reach(field)
        if min(abs(low), abs(high)) > _FAR * (high - low) > 0:
            margin = _MARGIN * (high - low)
            origins[sympy.Symbol(field)] = _roundest(low - margin, high + margin)
    return origins


def about(term: sympy.Expr, origins: Origins) -> sympy.Expr:
    if isinstance(term, lap | grad) and term.args[0].is_Symbol:
        return term
    if term in origins:
        return term - origins[term]
    return term.func(*(about(part, origins) for part in term.args)) if term.has(*origins) else term


def _roundest(low: float, high: float) -> sympy.Number:
    unit = sympy.Integer(10) ** math.ceil(math.log10(max(abs(low), abs(high))))
    while (number := unit * math.ceil(low / unit)) > high:
        unit /= 10
    return number if number.is_Integer and abs(number) < 10**6 else sympy.Float(number)
