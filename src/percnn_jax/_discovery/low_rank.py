"""Long, nearly dependent rows in a shorter form."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

_PIECE = 2**15  # Entries of each row that are held in double precision at once.
# What is left of a column beside the others, relative to its size, when it needs no response of its
# own. It is a tenth of the least effect for which a term is kept.
_SPANNED = 2.5e-4


def factored(rows: Sequence[Float[np.ndarray, " entry"]]) -> Float[np.ndarray, "row row"]:
    """Shorter rows with the same inner products."""
    pieces = (
        np.array([row[first : first + _PIECE] for row in rows], float)
        for first in range(0, max(len(rows[0]), 1), _PIECE)
    )
    products = sum(piece @ piece.T for piece in pieces)
    norms = np.sqrt(np.diag(products))
    values, vectors = np.linalg.eigh(products / (np.outer(norms, norms) + 1e-300))
    return norms[:, None] * vectors * np.sqrt(values.clip(min=0))


def interpolation(
    samples: Float[np.ndarray, "column sample"], plain: Sequence[int]
) -> tuple[list[int], Float[np.ndarray, "column chosen"]]:
    """By Cholesky's method with pivots, of which the `plain` columns come first and all stay."""
    norms = np.linalg.norm(samples, axis=1)
    norms = np.where(norms > 0, norms, 1.0)
    unit, pivots = samples / norms[:, None], list[int]()
    # An offset is no measure of what a term does.
    left = np.sum(unit**2, axis=1)
    enough = _SPANNED**2 * np.maximum(left - unit.sum(axis=1) ** 2 / unit.shape[1], 1e-3)
    factor = np.zeros((min(unit.shape), len(unit)))
    queue = list(plain)
    while len(plain) < len(unit) and len(pivots) < len(factor):
        pivot = queue.pop(0) if (forced := bool(queue)) else int(np.argmax(left / enough))
        if left[pivot] > enough[pivot]:
            done = factor[: len(pivots)]
            row = (unit @ unit[pivot] - done[:, pivot] @ done) / math.sqrt(left[pivot])
            factor[len(pivots)], left = row, left - row**2
            pivots.append(pivot)
        elif not forced:
            break
    chosen = [*dict.fromkeys([*pivots, *plain])]
    done = factor[: len(pivots)]
    mixing = np.zeros((len(unit), len(chosen)))
    mixing[:, : len(pivots)] = np.linalg.solve(done[:, pivots], done).T / norms[pivots]
    mixing *= norms[:, None]
    mixing[chosen] = np.eye(len(chosen))
    return chosen, mixing
