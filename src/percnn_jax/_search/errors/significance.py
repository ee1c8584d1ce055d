"""How much evidence a part of the errors needs, and the search among parts."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize, special

PARTS = ("outliers", "counts", "flicker", "pattern", "correlated", "clipped", "process")
LEVEL = 0.002  # Of each test. There are about ten, so one plain record in fifty fails any.
Z = float(-special.ndtri(LEVEL))
WORTH = Z**2 / 2  # The same level, as a gain in the log likelihood.
SLIGHT = 0.002  # A gain for each reading that moves no interval by more than a few percent.
_TOLERANCE, _CLOSE = 1e-3, 0.25  # Relative, and in the log likelihood.

Values = dict[str, tuple[float, ...]]
Flat = Float[np.ndarray, " size"]


class Wanted(NamedTuple):
    """The parts that may be taken, and those that must."""

    allowed: Collection[str] = PARTS
    required: Collection[str] = ()


class Option(NamedTuple):
    part: str
    start: Sequence[float]
    bounds: Sequence[tuple[float, float]]
    price: float
    rival: str = ""
    """An option that may not be taken together with this one."""


def stepwise(
    cost: Callable[[Values], float],
    options: Mapping[str, Option],
    wanted: Wanted,
    present: Collection[str] = (),
) -> Values:
    """Add and drop options while the negative log likelihood, plus a price for each, falls.

    Of each part that is required, the best option stays.
    """
    options = {name: each for name, each in options.items() if each.part in wanted.allowed}
    fits: dict[frozenset[str], tuple[float, Values]] = {}

    def fitted(names: frozenset[str], near: Values) -> tuple[float, Values]:
        if names not in fits:
            own = {name: options[name] for name in sorted(names)}
            ends = np.cumsum([len(each.start) for each in own.values()], dtype=int)

            def split(flat: np.ndarray) -> Values:
                return dict(zip(own, map(tuple, np.split(flat, ends[:-1]))))

            best = np.array([x for n, each in own.items() for x in near.get(n, each.start)])
            bounds = [pair for each in own.values() for pair in each.bounds]
            best = _minimum(lambda flat: cost(split(flat)), best, bounds) if own else best
            lacking = {o.part for o in options.values()} - {o.part for o in own.values()}
            penalty = sum(each.price for each in own.values()) + (len(best) - len(own)) / 2
            penalty += 1e9 * len(lacking & {*wanted.required})
            penalty += 1e9 * any(each.rival in own for each in own.values())
            fits[names] = cost(split(best)) + penalty, split(best)
        return fits[names]

    best = fitted(frozenset(options.keys() & {*present}), {})
    for _ in range(2 * len(options)):
        names, near = frozenset(best[1]), best[1]
        moves = [names ^ {name} for name in options]
        other = min((fitted(move, near) for move in moves), key=lambda fit: fit[0])
        if other[0] >= best[0]:  # Two options may each explain the same, so try exchanging them.
            swaps = [names ^ {a, b} for a in sorted(names) for b in options if b not in names]
            other = min([best, *(fitted(swap, near) for swap in swaps)], key=lambda fit: fit[0])
        if other[0] >= best[0]:
            break
        best = other
    return best[1]


def _minimum(
    cost: Callable[[Flat], float], start: Flat, bounds: Sequence[tuple[float, float]]
) -> Flat:
    """SciPy's tolerance is relative to the gain so far, so after a large one it starts again.

    Among many pixels, any size would otherwise do that is large enough.
    """
    options = {"maxiter": 20, "eps": 1e-4, "ftol": _TOLERANCE, "gtol": 0.05}
    for _ in range(3):
        found = optimize.minimize(
            lambda flat, base: cost(flat) - base, start, cost(start), bounds=bounds, options=options
        )
        start = found.x
        if -found.fun * _TOLERANCE < _CLOSE:
            break
    return start
