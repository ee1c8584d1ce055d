"""One trajectory's measurements beside what the model predicts for them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._data.listing import Places, lattice_places, list_places
from percnn_jax._data.measurements import Data
from percnn_jax._posterior.sensor_list import sampled
from percnn_jax._report.coverage import Coverage, by_sensor, spread
from percnn_jax._report.text import with_unit
from percnn_jax._results.result import Result

_FILM_FRAMES = 40
_ROWS = 200  # In 1D the film is one picture, with a row for each frame.


class Comparison(NamedTuple):
    """One field. If it wasn't measured, `measured` and `residual` are all NaN."""

    name: str
    t: Float[np.ndarray, " time"]
    measured: Float[np.ndarray, "time *space"]
    predicted: Float[np.ndarray, "time *grid"]
    """On the model's grid."""
    residual: Float[np.ndarray, "time *space"]
    film: Float[np.ndarray, "frame *grid"]
    """The prediction at evenly spaced times, from the `start` on."""
    start: float
    coverage: Coverage
    units: Mapping[str, str]
    places: Places

    def label(self, name: str) -> str:
        return with_unit(name, self.units)

    def time(self, t: float) -> str:
        return f"{t:.4g} {self.units.get('t', '')}".strip()

    @property
    def seen(self) -> np.ndarray:
        """The indices of the times with measurements, or of all times if there are none."""
        present = np.isfinite(self.measured).reshape(len(self.t), -1).any(axis=1)
        return np.flatnonzero(present) if present.any() else np.arange(len(self.t))

    def snapshots(self, count: int) -> Int[np.ndarray, " snapshot"]:
        return self.seen[spread(len(self.seen), count)]

    @property
    def film_times(self) -> np.ndarray:
        return np.linspace(self.start, self.t[-1], len(self.film))

    @property
    def nearest(self) -> Int[np.ndarray, " frame"]:
        """The index of the measured time that is nearest to each frame of the film."""
        return self.seen[np.abs(self.film_times[:, None] - self.t[self.seen]).argmin(axis=1)]

    def filmed(self, frames: Float[np.ndarray, "time *space"]) -> np.ndarray:
        """Of frames at the measured times, the nearest to each frame of the film."""
        times, nearest = self.film_times, self.near(frames, self.nearest)
        nearest[times < self.t[0] - np.ptp(times) / _FILM_FRAMES] = np.nan
        return nearest

    def near(self, frames: Float[np.ndarray, "time *space"], times: np.ndarray) -> np.ndarray:
        """The frames at these indices. A probe that was silent then gives its nearest reading."""
        chosen = frames[times]
        for probe in self.coverage.probes if self.own_clocks else ():
            read = np.flatnonzero(np.isfinite(frames[:, *probe]))
            nearest = np.abs(self.t[times, None] - self.t[read]).argmin(axis=1)
            chosen[:, *probe] = frames[read[nearest], *probe]
        return chosen

    @property
    def own_clocks(self) -> bool:
        """Whether it has probes of which most are silent at any one time."""
        readings = len(self.coverage.probes) * len(self.seen)
        return bool(2 * np.isfinite(self.measured).sum() <= readings and readings)


def compare(result: Result, data: Data, trajectory: int = 0) -> list[Comparison]:
    present = np.isfinite(data.values[trajectory]).reshape(len(data.t), -1).any(axis=1)
    t, values = data.t[present], data.values[trajectory, present]
    start = min(t[0], result._model.start_of(trajectory))
    count = _ROWS if data.ndim == 1 else _FILM_FRAMES
    # One rollout serves every figure, because each new length would be compiled afresh.
    shown = result._shown(np.append(t, np.linspace(start, t[-1], count)), trajectory)
    times, comparisons = np.flatnonzero(present), []
    for name in (name for name in shown if name not in result._placeless):
        predicted, film = np.split(shown[name], [len(t)])
        fitted = sampled(predicted[:, None], result.grid, data, trajectory, times)[:, 0]
        measured = values[:, data.fields.index(name)] if name in data.fields else fitted * np.nan
        if corrections := result._corrections.get(name):
            measured = np.where(corrections.outliers[trajectory, present], np.nan, measured)
            fitted = corrections.at(present, trajectory)(fitted[None])[0]
        places = places_at(data, trajectory, times)
        if data._listed:
            (measured, fitted), places = by_sensor([measured, fitted], places)
        coverage = Coverage.of(measured, data.coordinates, data, places)
        arrays = measured, predicted, measured - fitted, film
        comparisons.append(Comparison(name, t, *arrays, start, coverage, data.units, places))
    return comparisons


def places_at(data: Data, trajectory: int, times: Int[np.ndarray, " time"]) -> Places:
    if data.positions is None:
        return lattice_places(data.coordinates, len(times))
    return list_places(data.positions[trajectory, times])
