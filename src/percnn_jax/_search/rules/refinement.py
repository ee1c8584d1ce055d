"""Refining the grid until the answer stops moving. Row: cases/one_probe.

A rollout on a grid twice as fine shows the present one's error. Refitting with that error added
shows how far the weights would move, at the cost of no new derivative.
"""

import math
from dataclasses import replace

import numpy as np

from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.dynamics import with_walls
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._posterior.unknowns import START
from percnn_jax._search.decide import decide
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import polish
from percnn_jax._search.stepping import plan_steps
from percnn_jax._solver.minimise import minimise
from percnn_jax._solver.monitor import Monitor

_SETTLED = 0.5  # The move of any weight that is tolerated, in its standard errors.
_MOST_POINTS = 300_000


def refine_grid(fit: Estimate, monitor: Monitor, *, measure_last: bool = True) -> Estimate:
    """Without `measure_last`, a grid's error is taken to be a quarter of the coarser one's."""

    def keeps(fit: Estimate, shift: float) -> bool:
        text = f"Keep the grid of {' × '.join(map(str, fit.problem.setup.grid.shape))} points"
        return decide(monitor, "grid", text, 1.0, shift, _SETTLED)

    for more in (True, True, True, True, False):
        fit, finer, _ = with_grid_error(fit, monitor)
        variance = np.diag(fit.laplace.covariance)
        least = 1e-3 * np.abs(fit.problem.setup.devices.get(fit.z.weights))  # For clean data.
        shift = np.max(np.abs(fit.grid_error) / np.maximum(np.sqrt(variance), least))
        if keeps(fit, shift if finer else math.inf) or not (finer and more):
            break
        monitor.stage = "refining the grid"
        fit = polish(finer, monitor, tolerance=0.25, rounds=1)
        if not measure_last and shift / 4 < _SETTLED and keeps(fit, shift / 4):
            break
    return fit


def with_grid_error(
    fit: Estimate, monitor: Monitor
) -> tuple[Estimate, Estimate | None, Estimate | None]:
    """Also the same on the finer grid, and refitted on this one with its error added."""
    devices, shape = fit.problem.setup.devices, fit.problem.setup.grid.shape
    possible = fit.problem.refinable and math.prod(shape) * 2 ** len(shape) <= _MOST_POINTS
    if not (possible and (finer := _finer(fit))):
        return fit, None, None
    monitor.stage = "checking the grid"
    fine, coarse = devices.get((finer.plan.signal, fit.plan.signal))
    problem = replace(fit.problem, correction=devices.put(fine - coarse))
    plan = plan_steps(problem, fit.z, fit.horizon, fit.plan.cheap, fit.accuracy)
    if plan is None:
        return fit, None, None
    fit = replace(fit, blur=fine - coarse)
    other = replace(fit, problem=problem, plan=plan, validating=False)
    other = other.after(minimise(other.solver, other.posterior, fit.z, monitor, 30, 0.05))
    moved = devices.get(other.z.weights) - devices.get(fit.z.weights)
    return replace(fit, grid_error=moved), finer, other


def _finer(fit: Estimate) -> Estimate | None:
    coarse, problem = fit.problem.setup, fit.problem.refined()
    grid, devices = problem.setup.grid, coarse.devices
    params, states = fit.problem.quantities(fit.z)
    if grid.wall == "point":  # Or the spline would spread a value that no rollout ever sees.
        when = devices.put((fit.record.times[0], fit.record.trajectories), whole=True)
        states = with_walls(fit.problem.ansatz.rhs, params, states, *when)
    states = devices.get(states)
    latent = problem.start.latent(Sensors.at(coarse.grid.coordinates, grid).refine(states, grid))
    latent[problem.start.known] = 0.0
    z = fit.z._replace(fields=fit.z.fields | {START: devices.put(latent)})
    cheap = fit.plan.cheap
    scheme = replace(cheap, dt=cheap.dt / 2) if cheap.method == "etdrk4" else None
    finer = Estimate.at(problem, z, fit.horizon, scheme, fit.accuracy)
    if not (scheme or (finer and finer.complete)):  # Chebyshev steps amplify dispersive waves.
        finer = Estimate.at(problem, z, fit.horizon, Scheme("rk4", cheap.dt / 8, 0.0), fit.accuracy)
    if not (finer and finer.complete):
        return None
    return replace(finer, validating=False, validation=fit.validation, freedom=fit.freedom)
