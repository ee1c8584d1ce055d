"""How large the fields are, where only totals, fluxes or baths were measured.

Those have units of their own. But a field's equation gives its coefficients their natural sizes
whatever the field's, and with those, a flux or a bath's rate tells how large the field must be.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import sympy

from percnn_jax._guess.laws import DURATION, LENGTH, Laws, magnitude
from percnn_jax._guess.scales import Scales
from percnn_jax._numerics.grid import conditions
from percnn_jax._posterior.setup import Setup
from percnn_jax._symbolic.names import coefficient_names

Equations = Mapping[str, sympy.Expr]


def natural_coefficients(
    setup: Setup, equations: Equations, given: Mapping[str, float]
) -> dict[str, float]:
    """Of the equations in space, if the fields are smooth and change over the record."""
    spread = {f: equations[f] for f in compress(setup.fields, ~setup.lumped)}
    free = [n for n in coefficient_names(spread.values(), setup.fields) if n not in setup.inputs]
    laws = _smooth(Laws.of(setup, spread, {}, given, free))
    return dict(zip(free, Scales(laws, free, {}, given).typical.tolist())) | {**given}


def with_sizes(
    setup: Setup, equations: Equations, initial: Mapping[str, Any], natural: Mapping[str, float]
) -> Setup:
    """With a size for each field that was never measured, if anything tells one."""
    record, sizes = setup.record, {}
    baths = {
        f: equations[f]
        for f in compress(setup.fields, setup.lumped & record.measured)
        if f in equations
    }
    laws = _smooth(
        Laws.of(setup, baths, {}, natural, coefficient_names(baths.values(), setup.fields))
    )
    known = {**laws.samples, **laws.typical}
    for f in np.flatnonzero(~record.measured).tolist():
        field = setup.fields[f]
        held = [w.value / w.a for w in conditions(setup.grid).walls(field) if w.a]
        start: Any = (
            [] if isinstance(state := initial.get(field, 0), sympy.Expr) else np.ravel(state)
        )
        if stated := np.nan_to_num(np.abs([*held, *start, 0])).max():
            sizes[f] = stated / 3  # A deviation is about this share of a range.
        for balance in () if stated else laws.balances[: len(baths)]:
            inflow, rest = balance.as_independent(sympy.Symbol(field), as_Add=True)[::-1]
            if inflow != 0 and all(symbol.name in known for symbol in balance.free_symbols):
                ratio = magnitude(laws.value(rest, known)) / magnitude(laws.value(inflow, known))
                sizes[f] = record.scale[f] * ratio.item()
    usable = {f: float(size) for f, size in sizes.items() if 0 < size < np.inf}
    return replace(setup, sizes=tuple(usable.items()))


def _smooth(laws: Laws) -> Laws:
    widest = {scale: (laws.reach[scale][1],) * 2 for scale in (LENGTH, DURATION)}
    return replace(laws, reach={**laws.reach, **widest})
