"""One round of a solver. The arrays stay on the device, and the host sees each step's `Status`."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float

from percnn_jax._posterior.posterior import Posterior
from percnn_jax._posterior.unknowns import Latent
from percnn_jax._solver.derivatives import Evaluation
from percnn_jax._solver.monitor import Monitor

_PATIENCE = 5  # Steps over which progress is judged.


class Solver(Protocol):
    """Pure functions on a state that has `best`, `freedom` and `status`. Modules are solvers."""

    def init(self, posterior: Posterior, z: Latent) -> Any: ...

    def evaluate(self, posterior: Posterior, state: Any) -> Evaluation: ...

    def update(self, posterior: Posterior, state: Any, new: Evaluation) -> Any: ...


class Solution(NamedTuple):
    z: Latent
    freedom: Float[np.ndarray, " field"]
    """The degrees of freedom that each field's initial states took from the data."""
    gain: float
    """How far the loss fell."""
    loss: float = math.nan
    occam: float = math.nan


def minimise(
    solver: Solver, posterior: Posterior, z: Latent, monitor: Monitor, steps: int, tolerance: float
) -> Solution:
    """Take up to `steps` steps, until a few together lower the loss by less than `tolerance`."""
    devices = posterior.devices
    horizon = int(jax.device_get(posterior.measurements.horizon))
    detail = f"{horizon + 1} of {len(posterior.defect)} snapshots"
    label = f"{monitor.stage}: {detail}, {[leaf.shape for leaf in jax.tree.leaves(z)]}"
    if (stored := monitor.recall(label, Solution(z, np.zeros(0), 0.0))) is not None:
        return Solution(devices.put(stored.z), stored.freedom, *map(float, stored[2:]))

    state, gains = solver.init(posterior, z), []
    for _ in range(2 * steps):  # Trials that are turned down count too.
        status = jax.device_get(state.status)
        if status.accepted:
            gains.append(float(status.gain))
        misfit, validation = status.misfits.tolist()
        monitor.step(misfit, validation, detail, (horizon + 1) / len(posterior.defect))
        slowed = len(gains) > _PATIENCE and sum(gains[-_PATIENCE:]) < tolerance
        if slowed or len(gains) > steps or status.promise < tolerance / 10:
            break
        state = solver.update(posterior, state, solver.evaluate(posterior, state))
    freedom, status = jax.device_get((state.freedom, state.status))
    solution = Solution(state.best.z, freedom, sum(gains), float(status.loss), float(status.occam))
    monitor.record(label, solution)
    return solution
