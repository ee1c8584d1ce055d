"""Validation by forecast: refit without the end of the record, and predict that end.

Snapshots held out between fitted ones would favour a model in which nothing changes.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from percnn_jax._posterior.dynamics import simulate
from percnn_jax._posterior.measurements import Signal
from percnn_jax._posterior.unknowns import Vector
from percnn_jax._search.estimate import Estimate
from percnn_jax._solver.minimise import minimise
from percnn_jax._solver.monitor import Monitor

SHORT = 8  # In fewer snapshots, nothing shows how long the noise lasts.
ALIKE = 1.25  # Forecasts within this ratio are alike, however many points they have.
_HELD_BACK, _BLOWN_UP = 0.25, 1e3


class Forecast(NamedTuple):
    horizon: int
    """The last frame that was fitted."""
    expected: Signal
    errors: Signal
    """Relative to each field's scale, and NaN but for the readings that were forecast."""
    weights: Vector

    @property
    def misfit(self) -> float:
        errors = self.errors[~np.isnan(self.errors)]
        size = float(np.sqrt(np.mean(errors**2))) if errors.size else math.inf
        return size if size < _BLOWN_UP else math.inf

    @property
    def chance(self) -> float:
        """The ratio of two misfits that chance alone could make, by Fisher's F test."""
        errors = np.nan_to_num(self.errors)
        count, squares = float(np.count_nonzero(errors)), np.sum(errors**2) or 1.0
        for axis in (0, *range(3, errors.ndim)):
            along = np.moveaxis(errors, axis, 0)
            alike = min((np.sum(along[1:] * along[:-1]) / squares) ** 2, 0.9)
            count *= (1 - alike) / (1 + alike)
        return math.sqrt(special.fdtri(max(count, 2), max(count, 2), 0.975))


def forecast(fit: Estimate, monitor: Monitor, tolerance: float = 0.5) -> Forecast | None:
    """`None` if the record is too short. What drove it from outside is taken as fitted."""
    problem, record, devices = fit.problem, fit.record, fit.problem.setup.devices
    horizon = record.intervals - max(1, round(_HELD_BACK * record.intervals))
    if horizon < 1:
        return None
    stage, monitor.stage = monitor.stage, "forecasting"
    shorter = replace(fit, horizon=horizon, validating=False)
    z = minimise(fit.solver, shorter.posterior, fit.z, monitor, 30, tolerance).z
    monitor.stage = stage
    drivers = {n: fit.z.fields[n] for n, f in problem.functions.items() if "t" in f.arguments}
    z = z._replace(fields=z.fields | drivers)
    dynamics = problem.dynamics(fit.plan.fine, fit.horizon)
    signal = devices.get(simulate(dynamics, *problem.quantities(z), problem.setup.sensors)[0])
    signal = np.nan_to_num(signal, nan=1e30, posinf=1e30, neginf=-1e30).clip(-1e30, 1e30)
    expected = problem.instrument.calibrated(signal, horizon).expected(signal)
    errors = (problem.instrument.values - expected) / record.per_field(record.scale)
    errors[: horizon + 1] = np.nan
    return Forecast(horizon, expected, errors, devices.get(z.weights))
