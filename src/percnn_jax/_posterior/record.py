"""The measurements as segments that each start from a state of their own, and their sizes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from percnn_jax._data.measurements import Data
from percnn_jax._data.noise import estimate_noise, noise_of_list

PerField = Float[np.ndarray, " field"]
Values = Float[np.ndarray, "frame segment field *space"]
AsData = Float[np.ndarray, "trajectory time field *space"]

_HELD_OUT = 8  # One snapshot or point in this many is kept for validation.


@dataclass(frozen=True, eq=False)
class Record:
    """Trajectories, or time windows of them, padded to one length. It serves the set-up alone."""

    values: Values
    """NaN marks padding, gaps and fields never measured."""
    times: Float[np.ndarray, "frame segment"]
    """Padding repeats the last time."""
    trajectories: Int[np.ndarray, " segment"]
    finest: float
    """The least noise to assume, relative to a field. Detail below it is not worth chasing."""
    lattice: Values
    """The values, or where the sensors are no lattice over the domain, their interpolation."""
    rates: Mapping[int, int]
    """For each field that is another's rate of change, that other."""
    frames: Int[np.ndarray, "frame segment"]
    """Each one's place among the data's times, or -1."""
    listed_noise: PerField | None = None
    """Of scattered readings, whose neighbours the values alone don't show."""
    sizes: tuple[tuple[int, float], ...] = ()
    """Of fields that were never measured, by index, where the others' would not serve."""

    @classmethod
    def of(
        cls,
        readings: Data,
        data: Data,
        lattice: Data,
        sources: Sequence[int | None],
        rates: Mapping[int, int],
        finest: float,
        start: float,
        window: int | None,
    ) -> "Record":
        """`data` are the `readings` without their gross faults. `window` limits the frames."""
        segments, t = [], np.append(data.t, start)  # Frame -1 is a start before the first snapshot.
        for trajectory, values in enumerate(readings.values):
            seen = np.flatnonzero(np.isfinite(values).reshape(len(values), -1).any(axis=1))
            seen = np.append(-1, seen) if start < t[0] else seen
            pieces = math.ceil(len(seen) / (window or len(seen)))
            segments += [(trajectory, piece) for piece in np.array_split(seen, pieces)]
        length = max(len(piece) for _, piece in segments)
        times = np.transpose([np.pad(t[f], (0, length - len(f)), "edge") for _, f in segments])
        frames = np.transpose([np.append(f, [-1] * (length - len(f))) for _, f in segments])
        trajectories = np.array([trajectory for trajectory, _ in segments])
        layout = (trajectories, frames.astype(int), sources)
        values = _laid_out(data.values, *layout, np.nan)
        even = values if lattice is data else _laid_out(lattice.values, *layout, np.nan)
        noise = None
        if data._scattered:
            levels = noise_of_list(data)
            noise = np.array([0.0 if source is None else levels[source] for source in sources])
        return cls(values, times, trajectories, finest, even, rates, layout[1], noise)

    def laid_out(self, array: AsData, sources: Sequence[int], fill: float = np.nan) -> Values:
        return _laid_out(array, self.trajectories, self.frames, sources, fill)

    def by_time(self, array: Float[np.ndarray, "frame segment *rest"], times: int) -> np.ndarray:
        """`(trajectory, time, *rest)`, with NaN where there is no frame."""
        result = np.full((self.trajectories[-1] + 1, times, *array.shape[2:]), np.nan)
        frame, segment = np.nonzero(self.frames >= 0)
        result[self.trajectories[segment], self.frames[frame, segment]] = array[frame, segment]
        return result

    @property
    def intervals(self) -> int:
        return len(self.times) - 1

    @property
    def spans(self) -> Float[np.ndarray, " interval"]:
        """The longest that each interval is in any segment."""
        return np.diff(self.times, axis=0).max(axis=1)

    @cached_property
    def span(self) -> float:
        return usual_span(self.spans)

    @cached_property
    def present(self) -> Bool[np.ndarray, "frame segment field *space"]:
        return np.isfinite(self.values)

    @cached_property
    def counts(self) -> PerField:
        return self.total(self.present)

    @property
    def measured(self) -> Bool[np.ndarray, " field"]:
        return self.counts > 0

    @cached_property
    def mean(self) -> PerField:
        return self.total(np.nan_to_num(self.values)) / np.maximum(self.counts, 1)

    @cached_property
    def scale(self) -> PerField:
        """Each field's typical variation."""
        scale = self._deviation.copy()
        for field, other in self.rates.items():
            scale[field] = scale[other] * self.rate
        return scale

    @cached_property
    def _deviation(self) -> PerField:
        """Each field's standard deviation. A field never measured borrows the others'."""
        squares = self.total(np.nan_to_num(self.values - self.per_field(self.mean)) ** 2)
        deviation = np.sqrt(squares / np.maximum(self.counts, 1))
        varies = deviation > 1e-12 * np.abs(self.mean)
        scale = np.where(varies, deviation, np.where(self.mean, np.abs(self.mean), 1.0))
        scale[~self.measured] = scale[self.measured].mean()
        return np.array([dict(self.sizes).get(f, size) for f, size in enumerate(scale)])

    @cached_property
    def noise(self) -> PerField:
        """An estimate that needs no model, and errs on the high side."""
        return np.maximum(self._noise, self.finest * self.scale)

    @cached_property
    def _noise(self) -> PerField:
        if self.listed_noise is not None:
            return self.listed_noise
        return estimate_noise(self.values.swapaxes(0, 1))

    @cached_property
    def filled(self) -> Values:
        """The lattice with gaps bridged from their neighbours, for first guesses only."""
        filled = np.zeros_like(self.lattice)
        for segment, field in np.ndindex(filled.shape[1:3]):
            values = self.lattice[:, segment, field]
            if (gaps := np.isnan(values)).all():
                values = self.mean[field]
            elif gaps.any():
                spacing = [0.5] + [1.0] * (gaps.ndim - 1)  # Prefer the same place at another time.
                values = values[tuple(ndimage.distance_transform_edt(gaps, spacing, False, True))]
            filled[:, segment, field] = values
        for field, other in self.rates.items():
            slopes = np.diff(filled[:, :, other], axis=0) / self._spans[:, :, 0]
            filled[:, :, field] = (
                np.vstack([slopes[:1], slopes]) + np.vstack([slopes, slopes[-1:]])
            ) / 2
        return filled

    @property
    def _spans(self) -> Float[np.ndarray, "interval segment *ones"]:
        spans = np.expand_dims(np.diff(self.times, axis=0), tuple(range(2, self.values.ndim)))
        return np.where(spans > 0, spans, np.inf)

    @cached_property
    def rate(self) -> float:
        """The fields' typical rate of change, relative to their scales, with the noise removed."""
        # Scattered readings were smoothed. Over a brief span, noise would swamp the change.
        noise = self.per_field(self._noise) if self.listed_noise is None else 0.0
        excess = np.diff(self.filled, axis=0) ** 2 - 2 * noise**2
        spans = np.maximum(self._spans, self.span)
        rates = (excess / (spans * self.per_field(self._deviation)) ** 2)[:, :, self.measured]
        return math.sqrt(max(rates.mean(), (0.1 / np.ptp(self.times, axis=0).max()) ** 2))

    @cached_property
    def held_out(self) -> Bool[np.ndarray, "frame segment field *space"]:
        """Whole inner snapshots where there are enough of them, and else scattered points."""
        if self.intervals < _HELD_OUT:
            chosen = np.random.default_rng(0).random(self.values.shape) < 1 / _HELD_OUT
        else:
            chosen = np.zeros_like(self.present)
            chosen[_HELD_OUT - 1 : -1 : _HELD_OUT] = True
        return chosen & self.present

    def per_field(self, vector: PerField) -> Float[np.ndarray, "field *ones"]:
        """Shaped to broadcast against the values."""
        return vector.reshape(-1, *[1] * (self.values.ndim - 3))

    def total(self, array: Values) -> PerField:
        return array.sum(axis=(0, 1, *range(3, array.ndim)), dtype=float)


def usual_span(spans: Float[np.ndarray, " interval"]) -> float:
    """The median, unless that lies within bursts of frames which take up hardly any time."""
    return float(max(np.median(spans), spans.mean() / 4))


def _laid_out(
    array: AsData,
    trajectories: Int[np.ndarray, " segment"],
    frames: Int[np.ndarray, "frame segment"],
    sources: Sequence[int | None],
    fill: float,
) -> Values:
    result = np.full((*frames.shape, len(sources), *array.shape[3:]), fill)
    frame, segment = np.nonzero(frames >= 0)
    trajectory, time = trajectories[segment], frames[frame, segment]
    for field, source in enumerate(sources):
        if source is not None:
            result[frame, segment, field] = array[trajectory, time, source]
    return result
