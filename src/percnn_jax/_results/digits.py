"""How many significant digits a number needs, so that it can be used as it is printed."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import sympy
from jaxtyping import Float

_FEWEST, _MOST = 4, 15
_STEPS = 3  # Of the last digit, in half an interval.


def resolving(interval: Sequence[float] | None, share: float = 1.0) -> int:
    """For a number in this interval, of whose width only a `share` may count."""
    lower, upper = interval or (0.0, 0.0)
    size, step = max(abs(lower), abs(upper)), share * (upper - lower) / 2 / _STEPS
    if not 0 < step < math.inf:
        return _FEWEST
    return min(max(math.floor(math.log10(size)) - math.floor(math.log10(step)) + 1, _FEWEST), _MOST)


def rounded_to(value: float, interval: Sequence[float] | None) -> str:
    return f"{value:.{resolving(interval)}g}"


def span(interval: Sequence[float] | None) -> str:
    return " to ".join(rounded_to(end, interval) for end in interval) if interval else "-"


def shares_left(correlations: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    """Of each coefficient's deviation, once the others are held.

    Rounding moves one coefficient alone, so it must be small beside that.
    """
    names = list(correlations)
    matrix = np.reshape([correlations[a][b] for a in names for b in names], (len(names),) * 2)
    sizes, axes = np.linalg.eigh(matrix)
    return dict(zip(names, ((axes**2 @ (1 / sizes.clip(min=1e-16))) ** -0.5).tolist()))


def against_cancellation(
    rates: Iterable[sympy.Expr],
    fields: Sequence[str],
    states: Float[np.ndarray, "state field *space"],
) -> int:
    """Far from zero, as for a temperature in kelvin, a polynomial's terms all but cancel."""
    flat = np.nan_to_num(states).swapaxes(0, 1).reshape(len(fields), -1).astype(float)
    values = dict(zip(map(sympy.Symbol, fields), flat[:, :: 1 + flat.shape[1] // 10_000]))
    digits = _FEWEST
    for rate in rates:
        terms = []
        for term in sympy.Add.make_args(rate):
            number, rest = term.as_coeff_Mul()
            powers = {} if rest == 1 else rest.as_powers_dict()
            if all(base in values and n.is_Integer and n > 0 for base, n in powers.items()):
                factors = (values[base] ** int(n) for base, n in powers.items())
                terms.append(float(number) * math.prod(factors))
        largest = max((np.abs(term).max() for term in terms), default=0.0)
        if 0 < (net := np.abs(sum(terms)).max()) < largest < math.inf:
            digits = max(digits, _FEWEST - 1 + math.ceil(math.log10(largest / net)))
    return min(digits, _MOST)
