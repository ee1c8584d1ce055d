"""Rules that tie the initial state to the first snapshot."""

import math
from dataclasses import replace

import numpy as np

from percnn_jax._posterior.dynamics import simulate
from percnn_jax._posterior.priors import Snapshots
from percnn_jax._posterior.unknowns import Vector
from percnn_jax._search.decide import decide
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.problem import Problem
from percnn_jax._search.residuals import summarise
from percnn_jax._search.rounds import grow, refit, screen
from percnn_jax._solver.monitor import Monitor

_FAR_APART = 0.5  # The change from one snapshot to the next, relative to the fields' scales.
_DRAWS, _TRIED = 96, 3


def escape(fit: Estimate, monitor: Monitor) -> Estimate:
    """Leave a local minimum, in which the start makes up for wrong weights.

    Where features move far between snapshots, many weights are tried on the first interval, and
    the best are fitted from a start that is held. Row: cases/solitons_sparse.
    """
    record, problem, devices = fit.record, fit.problem, fit.problem.setup.devices
    if fit.white or record.rate * np.median(record.spans) < _FAR_APART or not record.measured.all():
        return fit
    monitor.stage = "looking further"
    held = _tied(problem, devices.get(problem.quantities(problem.guess())[1]))
    now, weights = devices.get(fit.z.weights), problem.ansatz.weights
    random = np.random.default_rng(0)
    factors = np.exp(random.normal(0, 0.7, (_DRAWS, 1)) + random.normal(0, 0.5, (_DRAWS, len(now))))
    signs = random.choice([1, -1], factors.shape, p=[0.85, 0.15])
    sizes = np.maximum(np.abs(now), random.random(factors.shape) / weights.spread)
    draws = np.clip(np.copysign(sizes, now) * signs * factors, weights.lower, weights.upper)
    dynamics, z = held.dynamics(fit.plan.fine, 1), held.guess()
    measurements = held.instrument.measurements(1, validating=False)

    def misfit(draw: Vector) -> float:
        quantities = held.quantities(z._replace(weights=devices.put(draw)))
        signal = simulate(dynamics, *quantities, held.setup.sensors)[0]
        squares = np.sum(np.asarray(summarise(measurements, signal, signal)[0].squares))
        return float(np.nan_to_num(squares, nan=np.inf))

    for draw in sorted(draws, key=misfit)[:_TRIED]:
        other = screen([(held, held.guess(draw))], monitor, horizon=1)
        if not (other and (other := grow(other, monitor)).complete):
            continue
        free = replace(
            other, problem=problem, z=problem.guess(other.z.weights), validation=math.nan
        )
        free = refit(free, monitor, rounds=2)
        if decide(monitor, "escape", "Start from other coefficients", fit.misfit, free.misfit, 0.9):
            fit = free
        elif free.misfit < 1.01 * fit.misfit:  # Found twice, so it is likely the best.
            break
        if fit.white:
            break
    return fit


def _tied(problem: Problem, states: Snapshots) -> Problem:
    return replace(problem, start=replace(problem.start, tied=states))
