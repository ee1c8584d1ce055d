"""Validation by forecast: refit without the end of the record, and predict that end.

Snapshots held out between fitted ones would favour a model in which nothing changes.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from percnn_jax._checks.forecast import last_fitted, misfit_of
from percnn_jax._inference.images.instrument import as_read
from percnn_jax._posterior.dynamics import simulate
from percnn_jax._posterior.functions import Function
from percnn_jax._posterior.measurements import Signal
from percnn_jax._posterior.tables import TRAJECTORY, Table
from percnn_jax._search.estimate import Estimate
from percnn_jax._solver.minimise import minimise
from percnn_jax._solver.monitor import Monitor

SHORT = 8  # In fewer snapshots, nothing shows how long the noise lasts.
ALIKE = 1.25  # Forecasts within this ratio are alike, however many points they have.


class Forecast(NamedTuple):
    horizon: int
    """The last frame that was fitted."""
    expected: Signal
    errors: Signal
    """Relative to each field's scale, and NaN but for the readings that were forecast."""

    @property
    def misfit(self) -> float:
        return misfit_of(self.errors[~np.isnan(self.errors)])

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
    """`None` if the record is too short. Functions of time keep their last value."""
    problem, record, devices = fit.problem, fit.record, fit.problem.setup.devices
    horizon = last_fitted(record)
    if horizon < 1:
        return None
    stage, monitor.stage = monitor.stage, "forecasting"
    shorter = replace(fit, horizon=horizon, validating=False)
    z = minimise(fit.solver, shorter.posterior, fit.z, monitor, 30, tolerance).z
    monitor.stage = stage
    params, states = problem.quantities(z)
    for name, function in problem.functions.items():
        if "t" in function.arguments:
            params[name] = _held(params[name], function, horizon)
    dynamics = problem.dynamics(fit.plan.fine, fit.horizon)
    signal = devices.get(simulate(dynamics, params, states, problem.setup.sensors)[0])
    signal = np.nan_to_num(signal, nan=1e30, posinf=1e30, neginf=-1e30).clip(-1e30, 1e30)
    expected = as_read(signal, problem.instrument.calibrated(signal, horizon))
    errors = (problem.instrument.values - expected) / record.per_field(record.scale)
    errors[: horizon + 1] = np.nan
    return Forecast(horizon, expected, errors)


def _held(table: Table, function: Function, horizon: int) -> Table:
    record, devices = function.setup.record, function.setup.devices
    axis, values = function.arguments.index("t"), devices.get(table.values).copy()
    ends = np.zeros(record.trajectories[-1] + 1)
    ends[record.trajectories] = record.times[horizon]
    rows = zip(values, ends) if TRAJECTORY in function.arguments else [(values, ends.max())]
    for row, end in rows:
        along = np.moveaxis(row, axis - (TRAJECTORY in function.arguments), 0)
        last = max(np.searchsorted(function.points[axis], end, "right") - 1, 0)
        along[last:] = along[last]
    return replace(table, values=devices.put(values))
