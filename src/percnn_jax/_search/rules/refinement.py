"""Refining the grid until the answer stops moving. Row: cases/one_probe.

A rollout on a grid twice as fine shows the present one's error. Refitting with that error added
shows how far the weights would move, at the cost of no new derivative.
"""

import math
from dataclasses import replace

import numpy as np

from percnn_jax._model.noise import NEGLIGIBLE
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._search.decide import decide
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import polish
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.pde import PDE, step_time_of

_SETTLED = 0.5  # The move of any weight that is tolerated, in its standard errors.
_UNSEEN = 2.0  # The length of a change to all readings, in units of their noise.
_MOST_POINTS = 300_000


def refine_grid(fit: Estimate, monitor: Monitor, *, finish: bool = True) -> Estimate:
    """Without `finish`, the last grid is not fitted, and its error is taken to be a quarter."""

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
        if not finish and shift / 4 < _SETTLED and keeps(finer, shift / 4):
            return finer
        monitor.stage = "refining the grid"
        fit = polish(finer, monitor, tolerance=0.25, rounds=1)
    return fit


def sharpen_switches(fit: Estimate, monitor: Monitor) -> Estimate:
    """A switch at an unknown time is a ramp. It steepens until no snapshot shows the difference."""
    for _ in range(3):
        problem, pde = fit.problem, fit.problem.ansatz.rhs
        if not (isinstance(pde, PDE) and (width := step_time_of(pde))):
            break
        steeper = pde._rewritten(pde.equations, step_time=width / 4)
        problem = replace(problem, ansatz=problem.ansatz._replace(rhs=steeper))
        plan = fit.plan_for(problem, fit.z)
        if not (plan and plan.summary.finite == fit.horizon):
            break
        change = np.subtract(*problem.setup.devices.get((plan.signal, fit.plan.signal)))
        noise = fit.record.per_field(np.maximum(fit.noise, NEGLIGIBLE * fit.record.scale))
        shift = math.sqrt(np.sum((change / noise) ** 2, where=fit.record.present))
        text = f"Keep a switch that takes {2 * width:.3g} time units"
        if decide(monitor, "switch", text, 1.0, shift, _UNSEEN):
            break
        fit = polish(replace(fit, problem=problem, plan=plan), monitor, tolerance=0.25, rounds=2)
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
    plan = fit.plan_for(problem, fit.z)
    if plan is None:
        return fit, None, None
    fit = replace(fit, blur=fine - coarse)
    other = replace(fit, problem=problem, plan=plan, validating=False).trained(monitor, 30, 0.05)
    moved = devices.get(other.z.weights) - devices.get(fit.z.weights)
    return replace(fit, grid_error=moved), finer, other


def _finer(fit: Estimate) -> Estimate | None:
    problem = fit.problem.on(fit.problem.setup.grid.shape, refine=2)
    z = problem.carried(fit.z, fit.problem)
    cheap = fit.plan.cheap
    scheme = replace(cheap, dt=cheap.dt / 2) if cheap.method == "etdrk4" else None
    finer = Estimate.at(problem, z, fit.horizon, scheme, fit.accuracy)
    if not (scheme or (finer and finer.complete)):  # Chebyshev steps amplify dispersive waves.
        finer = Estimate.at(problem, z, fit.horizon, Scheme("rk4", cheap.dt / 8, 0.0), fit.accuracy)
    if not (finer and finer.complete):
        return None
    return replace(finer, validating=False, validation=fit.validation, freedom=fit.freedom)
