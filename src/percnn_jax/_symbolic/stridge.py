"""Sequentially thresholded ridge regression (Rudy et al., 2017), over a range of tolerances."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_RIDGES = (1e-6, 1e-3)
_TOLERANCES = np.geomspace(1e-3, 10, 60)
_FLOOR = 0.01  # Errors below this share of the target all count as a perfect fit.


class Candidate(NamedTuple):
    support: tuple[int, ...]
    coefficients: Float[np.ndarray, " term"]
    """One for each term of the library."""
    error: float
    """On the rows held out, relative to the target."""


def pareto_front(
    columns: Float[np.ndarray, "term row"],
    target: Float[np.ndarray, " row"],
    known: Sequence[int] = (),
) -> list[Candidate]:
    """The best candidate of each size that beats all smaller ones."""
    held = np.arange(len(target)) % 5 == 0
    norms, size = np.linalg.norm(columns[:, ~held], axis=1), np.linalg.norm(target[~held]) or 1.0
    unit = columns / np.where(norms > 0, norms, 1.0)[:, None]
    gram, moments = unit[:, ~held] @ unit[:, ~held].T, unit[:, ~held] @ target[~held] / size
    protected = np.isin(np.arange(len(columns)), known)

    def solve(active: Bool[np.ndarray, " term"], ridge: float) -> Float[np.ndarray, " term"]:
        weights = np.zeros(len(active))
        matrix = gram[np.ix_(active, active)] + ridge * np.eye(active.sum())
        weights[active] = np.linalg.solve(matrix, moments[active])
        return weights

    def threshold(ridge: float, tolerance: float) -> tuple[int, ...]:
        active = (norms > 0) | protected
        while (small := active & ~protected & (np.abs(solve(active, ridge)) < tolerance)).any():
            active &= ~small
        return tuple(np.flatnonzero(active).tolist())

    def candidate(support: tuple[int, ...]) -> Candidate:
        weights = size * solve(np.isin(np.arange(len(columns)), support), 1e-12)
        error = np.linalg.norm(target[held] - weights @ unit[:, held])
        coefficients = weights / np.where(norms > 0, norms, 1.0)
        relative = float(error / (np.linalg.norm(target[held]) or 1.0))
        return Candidate(support, coefficients, relative)

    supports = {threshold(ridge, tolerance) for ridge in _RIDGES for tolerance in _TOLERANCES}
    front: list[Candidate] = []
    for larger in sorted(map(candidate, sorted(supports)), key=lambda c: (len(c.support), c.error)):
        # Past a perfect fit, further terms only reproduce the target's own imperfections.
        if not front or (front[-1].error > _FLOOR / 10 and larger.error < front[-1].error):
            front.append(larger)
    return front


def knee(front: Sequence[Candidate]) -> Candidate:
    """The candidate furthest below the line through the front's ends, on a logarithmic scale."""
    sizes = np.array([len(candidate.support) for candidate in front])
    errors = np.log([max(candidate.error, _FLOOR) for candidate in front])
    # The line ends a term past the front, so that the last candidate can win too.
    slope = (errors[0] - errors[-1]) / (sizes[-1] - sizes[0] + 1)
    return front[int(np.argmin(errors + slope * sizes))]
