"""The measurements as training sees them: segments that each start from a state of their own."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from percnn_jax._data.measurements import Data
from percnn_jax._data.noise import estimate_noise

_HELD_OUT = 8  # One snapshot or point in this many is kept for validation.


@dataclass(frozen=True, eq=False)
class Record:
    """Trajectories, or time windows of them, padded to one length."""

    values: np.ndarray
    """`(segment, frame, field, *space)`. NaN marks padding, gaps and fields never measured."""
    times: np.ndarray
    """`(segment, frame)`. Padding repeats the last time."""
    trajectories: np.ndarray
    """The trajectory that each segment belongs to."""
    finest: float
    """The least noise to assume, relative to a field. Detail below it is not worth chasing."""
    ceilings: Mapping[int, np.ndarray] = dataclasses.field(default_factory=dict)
    """For a field that invades empty space, `(segment, *space)`: the most that it was at first."""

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
        padded = np.full((len(segments), length, len(sources), *data.shape), np.nan)
        for segment, (trajectory, frames) in zip(padded, segments):
            for field, source in enumerate(sources):
                if source is not None:
                    segment[: len(frames), field] = data.values[trajectory, frames, source]
        times = [np.pad(data.t[f], (0, length - len(f)), "edge") for _, f in segments]
        trajectories = np.array([trajectory for trajectory, _ in segments])
        return cls(padded, np.array(times), trajectories, finest)

    @property
    def intervals(self) -> int:
        return self.times.shape[1] - 1

    @cached_property
    def present(self) -> np.ndarray:
        return np.isfinite(self.values)

    @cached_property
    def measured(self) -> np.ndarray:
        """Whether each field has any measurement."""
        return self.total(self.present) > 0

    @cached_property
    def mean(self) -> np.ndarray:
        return self.total(np.nan_to_num(self.values)) / np.maximum(self.total(self.present), 1)

    @cached_property
    def scale(self) -> np.ndarray:
        """Each field's standard deviation. A field never measured borrows the others'."""
        deviation = self.rms(self.values - self.per_field(self.mean), self.present)
        varies = deviation > 1e-12 * np.abs(self.mean)
        scale = np.where(varies, deviation, np.where(self.mean, np.abs(self.mean), 1.0))
        return np.where(self.measured, scale, scale[self.measured].mean())

    @cached_property
    def noise(self) -> np.ndarray:
        """An estimate that needs no model, and errs on the high side."""
        return self.floored(estimate_noise(self.values))

    @property
    def relative_noise(self) -> float:
        return float(np.mean((self.noise / self.scale)[self.measured]))

    @cached_property
    def filled(self) -> np.ndarray:
        """The values with gaps bridged from their neighbours, for first guesses only."""
        filled = np.zeros_like(self.values)
        for segment, field in np.ndindex(len(filled), filled.shape[2]):
            values, gaps = self.values[segment, :, field], ~self.present[segment, :, field]
            if gaps.all():
                values = self.mean[field]
            elif gaps.any():
                spacing = [0.5] + [1.0] * (gaps.ndim - 1)  # Prefer the same place at another time.
                nearest = ndimage.distance_transform_edt(gaps, spacing, False, True)
                values = values[tuple(nearest)]
            filled[segment, :, field] = values
        return filled

    @cached_property
    def rate(self) -> float:
        """The fields' typical rate of change, relative to their scales, with the noise removed."""
        spans = np.diff(self.times).reshape(*self.times[:, 1:].shape, *[1] * (self.values.ndim - 2))
        spans = np.where(spans > 0, spans, np.inf)
        excess = np.diff(self.filled, axis=1) ** 2 - 2 * self.per_field(self.noise) ** 2
        rates = (excess / (spans * self.per_field(self.scale)) ** 2)[:, :, self.measured]
        return math.sqrt(max(rates.mean(), (0.1 / np.ptp(self.times, axis=1).max()) ** 2))

    @cached_property
    def held_out(self) -> np.ndarray:
        """Whole inner snapshots where there are enough of them, and else scattered points."""
        if self.intervals < _HELD_OUT:
            chosen = np.random.default_rng(0).random(self.values.shape) < 1 / _HELD_OUT
        else:
            chosen = np.zeros_like(self.present)
            chosen[:, _HELD_OUT - 1 : -1 : _HELD_OUT] = True
        return chosen & self.present

    def until(self, horizon: int) -> np.ndarray:
        """The measurements within the first `horizon` intervals."""
        mask = self.present.copy()
        mask[:, horizon + 1 :] = False
        return mask

    def floored(self, noise: np.ndarray) -> np.ndarray:
        return np.maximum(noise, self.finest * self.scale)

    def per_field(self, vector: np.ndarray) -> np.ndarray:
        """One number for each field, shaped to broadcast against the values."""
        return vector.reshape(-1, *[1] * (self.values.ndim - 3))

    def total(self, array: np.ndarray) -> np.ndarray:
        """The sum for each field."""
        return array.reshape(*array.shape[:3], -1).sum(axis=3, dtype=float).sum(axis=(0, 1))

    def rms(self, array: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Each field's root mean square over `mask`."""
        squares = np.square(np.where(mask, array, 0.0), dtype=float)
        return np.sqrt(self.total(squares) / np.maximum(self.total(mask), 1))

    def relative(self, array: np.ndarray, mask: np.ndarray) -> float:
        """The root mean square over `mask`, in units of each field's scale."""
        counts = self.total(mask)
        if not counts.any():
            return math.nan
        return math.sqrt(np.average((self.rms(array, mask) / self.scale) ** 2, weights=counts))
