"""An honest forecast: a fit that never saw the end of the record predicts that end."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from percnn_jax._inference.filter.blocks import blocks
from percnn_jax._inference.filter.maximise import Fit
from percnn_jax._model.noise import Values
from percnn_jax._posterior.record import Record
from percnn_jax._solver.monitor import Monitor

_HELD_BACK, _BLOWN_UP = 0.25, 1e3


class Forecast(NamedTuple):
    ahead: Bool[np.ndarray, " step"]
    expected: Values
    misfit: float


def last_fitted(record: Record) -> int:
    """The frame up to which a forecast's fit sees the record."""
    return record.intervals - max(1, round(_HELD_BACK * record.intervals))


def misfit_of(errors: Float[np.ndarray, " reading"]) -> float:
    """Infinite for a forecast that blew up."""
    size = float(np.sqrt(np.mean(errors**2))) if errors.size else np.inf
    return size if size < _BLOWN_UP else np.inf


def forecast(fit: Fit, monitor: Monitor) -> Forecast | None:
    """`None` if the record is too short. An open edge keeps its last value, as in `predict`."""
    experiment, noise = fit.experiment, fit.noise
    horizon = last_fitted(experiment.setup.record)
    ahead = experiment.readings.places[0] > horizon
    seen = ~ahead[:, None, None]
    if horizon < 1 or not (noise.used & ~seen).any():
        return None
    monitor.stage = "forecasting"
    shorter = replace(noise, present=noise.present & seen, wild=noise.wild & seen, robust=False)
    other = replace(fit, noise=shorter)
    if len(blocks(len(ahead))) == 1:  # A long record's fit moves so little that one step is enough.
        other = other.maximised(monitor, 0.5)
    expected = other.read(experiment.onward(other.mode, ahead, held=True).signal)
    expected = np.nan_to_num(expected, nan=_BLOWN_UP**2).clip(-(_BLOWN_UP**2), _BLOWN_UP**2)
    return Forecast(ahead, expected, misfit_of((expected - noise.values)[noise.used & ~seen]))
