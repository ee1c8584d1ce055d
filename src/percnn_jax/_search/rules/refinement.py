"""Refining the grid until the answer stops moving. Row: cases/one_probe.

A rollout on a grid twice as fine shows the present one's error. Refitting with that error added
shows how far the weights would move, at the cost of no new derivative.
"""

import math
from dataclasses import replace

import numpy as np

from percnn_jax._posterior.sensors import Sensors
from percnn_jax._posterior.unknowns import START
from percnn_jax._search.decide import decide
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import polish
from percnn_jax._solver.minimise import minimise
from percnn_jax._solver.monitor import Monitor

_SETTLED = 0.5  # The move of any weight that is tolerated, in its standard errors.
_MOST_POINTS = 300_000


def refine_grid(fit: Estimate, monitor: Monitor) -> Estimate:
    for more in (True, True, True, True, False):
        fit, finer = with_grid_error(fit, monitor)
        variance = np.diag(fit.laplace.covariance) * fit.record.counts.sum() / fit.independent
        least = 1e-3 * np.abs(fit.problem.setup.devices.get(fit.z.weights))  # For clean data.
        shift = np.max(np.abs(fit.grid_error) / np.maximum(np.sqrt(variance), least))
        text = f"Keep the grid of {' × '.join(map(str, fit.problem.setup.grid.shape))} points"
        settled = decide(monitor, "grid", text, 1.0, shift if finer else math.inf, _SETTLED)
        if settled or not (finer and more):
            break
        monitor.stage = "refining the grid"
        fit = polish(finer, monitor, tolerance=0.25, rounds=1)
    return fit


def with_grid_error(fit: Estimate, monitor: Monitor) -> tuple[Estimate, Estimate | None]:
    """Also the same on the finer grid, if that can be had."""
    devices, shape = fit.problem.setup.devices, fit.problem.setup.grid.shape
    if math.prod(shape) * 2 ** len(shape) > _MOST_POINTS or not (finer := _finer(fit)):
        return fit, None
    monitor.stage = "checking the grid"
    defect, fine, coarse = devices.get((fit.plan.defect, finer.plan.signal, fit.plan.signal))
    corrected = replace(fit.posterior, defect=devices.put(defect + fine - coarse))
    moved = minimise(fit.solver, corrected, fit.z, monitor, 30, 0.05).z.weights
    return replace(fit, grid_error=devices.get(moved) - devices.get(fit.z.weights)), finer


def _finer(fit: Estimate) -> Estimate | None:
    coarse, problem = fit.problem.setup, fit.problem.refined()
    grid, devices = problem.setup.grid, coarse.devices
    states = devices.get(fit.problem.quantities(fit.z)[1])
    latent = problem.start.latent(Sensors.at(coarse.grid.coordinates, grid).refine(states, grid))
    latent[problem.start.known] = 0.0
    z = fit.z._replace(fields=fit.z.fields | {START: devices.put(latent)})
    finer = Estimate.at(problem, z, fit.horizon, tolerance=fit.accuracy)
    if not (finer and finer.complete):
        return None
    return replace(finer, validating=False, validation=fit.validation, freedom=fit.freedom)
