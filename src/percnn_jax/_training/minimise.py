"""One run of L-BFGS on whitened unknowns, with early stopping."""

import math

import numpy as np

from percnn_jax._training.loop import LBFGS, descend
from percnn_jax._training.monitor import Arrays, Monitor
from percnn_jax._training.objective import Objective

_PATIENCE = 5  # Steps over which progress is judged.


def minimise(
    objective: Objective, held: np.ndarray, monitor: Monitor, steps: int, tolerance: float
) -> Arrays:
    """Stop after `steps`, once progress falls below `tolerance`, or if the `held` fit worsens."""
    problem = objective.problem
    matrix, diagonal = objective.whitening()
    record, size, mask = problem.record, len(matrix), objective.weight > 0
    latest: dict[str, np.ndarray] = {}

    def whitened(z: np.ndarray) -> tuple[float, np.ndarray]:
        z = np.asarray(z, float)
        latest["x"] = objective.x + np.concatenate([matrix @ z[:size], diagonal * z[size:]])
        loss, gradient, latest["residuals"] = objective(latest["x"])
        monitor.gradients += 1
        with np.errstate(all="ignore"):
            gradient = np.concatenate([gradient[:size] @ matrix, diagonal * gradient[size:]])
            return loss, gradient.astype(np.float32)

    x, losses, best, overfitted = objective.x, [], (math.inf, objective.x), False
    for iterate in descend(whitened, np.zeros(len(x), np.float32), LBFGS, line_search=True):
        x = latest["x"]
        losses.append(iterate.loss)
        validation = record.relative(latest["residuals"], held)
        detail = f"{objective.horizon + 1} of {record.intervals + 1} snapshots"
        misfit = record.relative(latest["residuals"], mask)
        monitor.step(misfit, validation, detail)
        best = (validation, x) if validation < best[0] else best
        worse = validation > best[0] * (1.05 + 3 / math.sqrt(held.sum() or 1))
        fits_the_noise = misfit < record.relative_noise < validation / 1.3
        if worse and fits_the_noise:
            x, overfitted = best[1], True
            break
        recent = losses[-1 - _PATIENCE :]
        if len(losses) > steps or (len(recent) > _PATIENCE and recent[0] - recent[-1] < tolerance):
            break
    curvature, _ = objective.curvature
    _, shares = problem.parts(curvature / (curvature + objective.precision))
    freedom = np.bincount(problem.groups, shares.reshape(len(shares), -1).sum(axis=1))
    return {
        "x": x,
        "freedom": freedom[: len(record.scale)],
        "gain": np.array(losses[0] - losses[-1] if losses else 0.0),
        "overfitted": np.array(overfitted),
    }
