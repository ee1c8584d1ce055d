"""The measurements as segments that each start from a state of their own, and their sizes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from percnn_jax._data.measurements import Data
from percnn_jax._data.noise import estimate_noise

PerField = Float[np.ndarray, " field"]
Values = Float[np.ndarray, "frame segment field *space"]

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

    @classmethod
    def of(
        cls, data: Data, sources: Sequence[int | None], finest: float, window: int | None = None
    ) -> "Record":
        """`sources` gives each model field's place in the data. `window` limits the frames."""
        segments = []
        for trajectory, values in enumerate(data.values):
            frames = np.flatnonzero(np.isfinite(values).reshape(len(values), -1).any(axis=1))
            pieces = math.ceil(len(frames) / (window or len(frames)))
            segments += [(trajectory, piece) for piece in np.array_split(frames, pieces)]
        length = max(len(frames) for _, frames in segments)
        padded = np.full((length, len(segments), len(sources), *data.shape), np.nan)
        for segment, (trajectory, frames) in enumerate(segments):
            for field, source in enumerate(sources):
                if source is not None:
                    padded[: len(frames), segment, field] = data.values[trajectory, frames, source]
        times = [np.pad(data.t[f], (0, length - len(f)), "edge") for _, f in segments]
        return cls(padded, np.transpose(times), np.array([own for own, _ in segments]), finest)

    @property
    def intervals(self) -> int:
        return len(self.times) - 1

    @property
    def spans(self) -> Float[np.ndarray, " interval"]:
        """The longest that each interval is in any segment."""
        return np.diff(self.times, axis=0).max(axis=1)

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
        """Each field's standard deviation. A field never measured borrows the others'."""
        squares = self.total(np.nan_to_num(self.values - self.per_field(self.mean)) ** 2)
        deviation = np.sqrt(squares / np.maximum(self.counts, 1))
        varies = deviation > 1e-12 * np.abs(self.mean)
        scale = np.where(varies, deviation, np.where(self.mean, np.abs(self.mean), 1.0))
        return np.where(self.measured, scale, scale[self.measured].mean())

    @cached_property
    def noise(self) -> PerField:
        """An estimate that needs no model, and errs on the high side."""
        return np.maximum(estimate_noise(self.values.swapaxes(0, 1)), self.finest * self.scale)

    @cached_property
    def filled(self) -> Values:
        """The values with gaps bridged from their neighbours, for first guesses only."""
        filled = np.zeros_like(self.values)
        for segment, field in np.ndindex(filled.shape[1:3]):
            values, gaps = self.values[:, segment, field], ~self.present[:, segment, field]
            if gaps.all():
                values = self.mean[field]
            elif gaps.any():
                spacing = [0.5] + [1.0] * (gaps.ndim - 1)  # Prefer the same place at another time.
                values = values[tuple(ndimage.distance_transform_edt(gaps, spacing, False, True))]
            filled[:, segment, field] = values
        return filled

    @cached_property
    def rate(self) -> float:
        """The fields' typical rate of change, relative to their scales, with the noise removed."""
        spans = np.expand_dims(np.diff(self.times, axis=0), tuple(range(2, self.values.ndim)))
        spans = np.where(spans > 0, spans, np.inf)
        excess = np.diff(self.filled, axis=0) ** 2 - 2 * self.per_field(self.noise) ** 2
        rates = (excess / (spans * self.per_field(self.scale)) ** 2)[:, :, self.measured]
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
