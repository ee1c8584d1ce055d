"""The baselines' sparse regression: STRidge (Rudy et al., 2017), over a range of thresholds."""

import itertools

import numpy as np

_PERFECT = 0.01  # Errors below this share of the target rank alike.


def sweep(matrix: np.ndarray, target: np.ndarray, kept: int) -> list[np.ndarray]:
    """The weights at the Pareto front's knee, then those along it. Column `kept` always stays."""
    test = np.arange(len(target)) % 5 == 0
    lengths = np.linalg.norm(matrix[~test], axis=0)
    usable, lengths[lengths == 0] = lengths > 0, 1.0
    scaled, length = matrix[~test] / lengths, np.linalg.norm(target[~test]) or 1.0
    normal, right = scaled.T @ scaled, scaled.T @ target[~test] / length

    def ridge(on: np.ndarray, penalty: float) -> np.ndarray:
        return np.linalg.solve(on * normal * on[:, None] + penalty * np.eye(len(on)), on * right)

    best: dict[int, tuple[float, np.ndarray]] = {}
    for penalty, threshold in itertools.product((1e-6, 1e-3), np.geomspace(1e-3, 10, 60)):
        on = usable
        for _ in lengths:  # Each pass drops a column, until none is small.
            on = (np.abs(ridge(on, penalty)) >= threshold) | (np.arange(len(on)) == kept)
        weights = length * ridge(on, 1e-12) / lengths
        error = np.linalg.norm(matrix[test] @ weights - target[test]) / np.linalg.norm(target[test])
        if on.sum() not in best or error < best[on.sum()][0]:
            best[on.sum()] = error, weights

    sizes = [min(best)]
    for size in sorted(best):
        if best[sizes[-1]][0] > max(best[size][0], _PERFECT / 10):
            sizes.append(size)
    logs = np.log([max(best[size][0], _PERFECT) for size in sizes])
    chord = np.interp(sizes, [sizes[0], sizes[-1] + 1], logs[[0, -1]])
    return [best[size][1] for size in (sizes[np.argmin(logs - chord)], *sizes)]
