"""Letting the data choose how smooth each function is, by the evidence (MacKay, 1992).

Near a fit the problem is linear in the functions' waves, so the evidence of any other prior
follows from the same curvature. Row: data/streambed.
"""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize

from percnn_jax._posterior.functions import Function
from percnn_jax._search.decide import decide_by_evidence
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import polish
from percnn_jax._solver.derivatives import jacobian
from percnn_jax._solver.monitor import Monitor
from percnn_jax._solver.preconditioner import precondition

_WIDTH = 1.5  # Of the prior on each logarithm. It decides where the data cannot.
_WORTH = 0.3  # The least gain in the log evidence that is worth a refit.


def choose_smoothness(fit: Estimate, monitor: Monitor) -> Estimate:
    for _ in range(4):
        functions = {n: f for n, f in sorted(fit.problem.functions.items()) if f.shape[2:] != (1,)}
        if not functions:
            break
        chosen, gain = _best(functions, *_curvature(fit, functions))
        text = f"Change the smoothness of {', '.join(functions)}"
        if not decide_by_evidence(monitor, "smoothness", text, fit, gain, _WORTH):
            break
        devices = fit.problem.setup.devices
        same = {
            n: devices.get(fit.z.fields[n]) * f.deviation() / chosen[n].deviation()
            for n, f in functions.items()
        }
        problem = replace(fit.problem, functions={**fit.problem.functions, **chosen})
        z = fit.z._replace(fields=fit.z.fields | devices.put(same))
        fit = polish(replace(fit, problem=problem, z=z), monitor, tolerance=0.25, rounds=1)
    return fit


def _curvature(
    fit: Estimate, functions: Mapping[str, Function]
) -> tuple[Float[np.ndarray, "mode *other"], Float[np.ndarray, " mode"]]:
    """A and b of the data's log likelihood, `b·z - z·A·z/2`. For a large problem, A is diagonal."""
    get, weight = fit.problem.setup.devices.get, 1 / fit.inflation
    z = get(fit.z)
    if not fit.dense:
        diagonals = get(precondition(fit.posterior, fit.z)[0].curvature)
        diagonal, own = (
            np.concatenate([d[n].ravel() for n in functions]) for d in (diagonals, z.fields)
        )
        return weight * diagonal, weight * (1 + diagonal) * own
    at = get(jacobian(fit.posterior.forward_only, fit.z))
    rows = at.derivative.astype(float)
    flat = np.concatenate([*map(np.ravel, jax.tree.leaves(z))])
    marks = (np.full(a.size, name in functions) for name, a in sorted(z.fields.items()))
    own = np.concatenate([np.zeros(z.weights.size, bool), *marks])
    # All other unknowns are integrated out.
    others = np.linalg.qr(np.vstack([rows[~own].T, np.eye(np.sum(~own))]))[0][: rows.shape[1]]
    both = np.vstack([rows[own], flat @ rows - at.residuals.ravel()])
    shared = both @ others
    products = weight * (both @ both.T - shared @ shared.T)
    return products[:-1, :-1], products[-1, :-1]


def _best(
    functions: Mapping[str, Function], curvature: np.ndarray, pull: np.ndarray
) -> tuple[dict[str, Function], float]:
    """The functions with the most probable smoothness, and the gain in the log evidence."""
    groups = {
        f.group or name: f.smoothness or (0.0,) * (1 + len(f.axes)) for name, f in functions.items()
    }
    ends = np.cumsum([len(logs) for logs in groups.values()])

    def changed(logs: np.ndarray) -> dict[str, tuple[float, ...]]:
        own = dict(zip(groups, map(tuple, np.split(logs, ends[:-1]))))
        return {name: own[f.group or name] for name, f in functions.items()}

    def cost(logs: np.ndarray) -> float:
        pairs = zip(functions.values(), changed(logs).values())
        ratios = (np.broadcast_to(f.deviation(new) / f.deviation(), f.shape) for f, new in pairs)
        scale = np.concatenate([*map(np.ravel, ratios)])
        prior = logs @ logs / _WIDTH**2
        if curvature.ndim == 1:
            root = np.sqrt(1 + scale**2 * curvature)
            return (prior - np.sum((scale * pull / root) ** 2)) / 2 + np.log(root).sum()
        matrix = curvature * np.outer(scale, scale)
        matrix[np.diag_indices_from(matrix)] = 1 + np.abs(np.diag(matrix)) * (1 + 1e-9)
        root, failed = linalg.lapack.dpotrf(matrix, lower=True)
        if failed:
            return 1e30
        whitened = linalg.solve_triangular(root, scale * pull, lower=True, check_finite=False)
        return (prior - whitened @ whitened) / 2 + np.log(np.diag(root)).sum()

    start = np.concatenate([*groups.values()])
    limits = [(x - 2.5, x + 2.5) for x in start]
    options = {"eps": 1e-3, "maxiter": 15}
    now = cost(start)
    best = optimize.minimize(
        lambda logs: cost(logs) - now, start, bounds=limits, tol=1e-3, options=options
    )
    chosen = {name: replace(functions[name], smoothness=s) for name, s in changed(best.x).items()}
    return chosen, float(-best.fun)
