"""The loss near its minimum as a quadratic in the weights, with the initial states solved for.

Much of what a coefficient does, a change of the initial state can undo, so only the rest counts
as evidence. That rest is found by block conjugate gradients, with one orthonormal basis for all.
"""

import numpy as np
from scipy.special import stdtrit

from percnn_jax._training.objective import Objective, gram

_SETTLED = 1.005  # Stop once no standard error grows by more than this factor in a sweep.


class Marginal:
    """Rows are vectors of weighted residuals, followed by the prior's residuals."""

    def __init__(self, objective: Objective, products: int) -> None:
        """`products` limits the Jacobian products spent on the basis."""
        size = objective.problem.weights.size
        self._objective, self._root = objective, np.sqrt(objective.precision[size:])
        self.centre = objective.x[:size]
        self._blocks: list[np.ndarray] = []
        exact = objective.dense == len(objective.x)
        if exact:
            self._add(np.hstack([objective.columns[size:], np.diag(self._root)]))
        rows = self.project(objective.columns[:size])
        self.covariance = self._covariance(rows)
        for _ in range(max(1, products // size) if size and not exact else 0):
            self._extend(np.linalg.cholesky(self.covariance).T @ rows)
            rows = self._without(rows, self._blocks[-1])
            before, self.covariance = self.covariance, self._covariance(rows)
            if np.all(np.diag(self.covariance) < _SETTLED**2 * np.diag(before)):
                break

    def project(self, changes: np.ndarray) -> np.ndarray:
        """What the initial states cannot undo of these changes in the weighted residuals."""
        rows = np.pad(changes, [(0, 0), (0, len(self._root))])
        for block in self._blocks:
            rows = self._without(rows, block)
        return rows

    def _extend(self, rows: np.ndarray) -> None:
        objective, size, count = self._objective, len(rows), self._objective.weight.size
        gradients = [
            objective.backward(row[:count])[size:] + self._root * row[count:] for row in rows
        ]
        steps = np.array(gradients) / (objective.curvature[0] + objective.precision)[size:]
        images = objective.forward(np.pad(steps, [(0, 0), (size, 0)]))
        self._add(np.hstack([images, (self._root * steps).astype(images.dtype)]))

    def _add(self, images: np.ndarray) -> None:
        for block in self._blocks:
            images = self._without(images, block)
        self._blocks.append(np.linalg.qr(images.T)[0].T)

    def _covariance(self, rows: np.ndarray) -> np.ndarray:
        hessian = gram(rows) + np.diag(self._objective.precision[: len(rows)])
        norms = np.sqrt(np.outer(np.diag(hessian), np.diag(hessian)))
        return np.linalg.inv(hessian / norms + 1e-12 * np.eye(len(rows))) / norms

    @staticmethod
    def _without(rows: np.ndarray, block: np.ndarray) -> np.ndarray:
        return rows - (rows @ block.T) @ block


def half_widths(covariance: np.ndarray, measurements: float) -> np.ndarray:
    """Of the 95% intervals, given the number of independent measurements."""
    return stdtrit(max(measurements - len(covariance), 2), 0.975) * np.sqrt(np.diag(covariance))
