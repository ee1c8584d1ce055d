"""The measurements as a list: which sensors are read at each step, and what they show."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from percnn_jax._data.noise import resolution
from percnn_jax._model.noise import Noise, Values
from percnn_jax._posterior.record import AsData, usual_span
from percnn_jax._posterior.setup import Setup


@dataclass(frozen=True, eq=False)
class Readings:
    """The steps run through each trajectory in turn."""

    setup: Setup
    count: int | None = None
    """Of the first steps, if the rest is left out."""

    @cached_property
    def places(self) -> tuple[Int[np.ndarray, " step"], Int[np.ndarray, " step"]]:
        """Each step's frame and segment in the record."""
        real = self.setup.record.frames >= 0
        real[0] = True
        segments, frames = np.nonzero(real.T)
        return frames[: self.count], segments[: self.count]

    @property
    def fresh(self) -> Bool[np.ndarray, " step"]:
        return self.places[0] == 0

    @property
    def trajectories(self) -> Int[np.ndarray, " step"]:
        return self.setup.record.trajectories[self.places[1]]

    @cached_property
    def times(self) -> Float[np.ndarray, " step"]:
        return self.setup.record.times[self.places]

    @cached_property
    def spans(self) -> Float[np.ndarray, " step"]:
        return np.where(self.fresh, 0.0, np.diff(self.times, prepend=0.0))

    @cached_property
    def ages(self) -> Float[np.ndarray, " step"]:
        """The time since the trajectory began, as a share of the longest."""
        ages = self.times - self.setup.record.times[0, self.places[1]]
        return ages / ages.max()

    @cached_property
    def unit(self) -> float:
        return usual_span(self.spans[~self.fresh])

    @cached_property
    def scale(self) -> Float[np.ndarray, "measured 1"]:
        return self.setup.record.scale[: len(self.setup.readings.slopes), None]

    @cached_property
    def _present(self) -> Bool[np.ndarray, "step measured sensor"]:
        return np.isfinite(self._by_step(self.setup.readings.values, np.nan))

    @cached_property
    def fixed(self) -> bool:
        """Whether the sensors stay in place, so that each can have a fault of its own."""
        if self.setup.data._listed:
            return self.setup.data._stationary
        return bool(2 * self._present.sum(axis=2).max() > self._present.shape[2])

    @cached_property
    def sensors(self) -> Int[np.ndarray, "step measured reading"]:
        """Moving sensors cost only as much as the most that are read at once."""
        present = self._present
        if self.fixed:
            return np.broadcast_to(np.arange(present.shape[2]), present.shape)
        return np.argsort(~present, axis=2, kind="stable")[..., : present.sum(axis=2).max()]

    def listed(self, array: AsData, fill: float = 0.0) -> Values:
        return np.take_along_axis(self._by_step(array, fill), self.sensors, axis=2)

    def as_data(self, values: Values, fill: Any = np.nan, *, whole: bool = False) -> AsData:
        """The inverse of `listed`. A value of the `whole` frame goes to all its sensors."""
        record, (frames, segments) = self.setup.record, self.places
        spread = np.full(self._present.shape, fill)
        np.put_along_axis(spread, self.sensors, values, axis=2)
        spread[...] = values[..., :1] if whole else spread
        result, times = np.full(self.setup.data.values.shape, fill), record.frames[frames, segments]
        real = times >= 0
        result[self.trajectories[real], times[real]] = spread[real].reshape(-1, *result.shape[2:])
        return result

    def noise(self, *, robust: bool) -> Noise:
        """At first, whatever looks wild or clipped in the raw data counts for nothing."""
        given = self.setup.readings
        values = self.listed(given.values, np.nan) / self.scale
        present, clipped = np.isfinite(values), self.listed(given.clipped)
        suspect = present & np.isnan(self.listed(self.setup.data.values, np.nan))
        bars = np.zeros(values.shape)
        if given.data.sigma is not None:
            bars = self.listed(given.data.sigma / np.abs(given.slopes)[:, None]) / self.scale
        # Else a fit could gain without limit by predicting the empty counts exactly. A variance
        # of the count plus 3/8 is that of Anscombe (1948), and it also covers any rounding.
        rounding = [[resolution(field) * (3 / 8) ** 0.5] for field in values.swapaxes(0, 1)]
        values, floor = np.nan_to_num(values), np.maximum(rounding, self.setup.finest)
        targets = np.where(
            suspect, self.setup.record.mean[: len(self.scale), None] / self.scale, values
        )
        weighed = suspect & (clipped == 0), targets, 100.0 * suspect
        return Noise(values, present, clipped, np.nan_to_num(bars), floor, *weighed, robust)

    def _by_step(self, array: AsData, fill: float) -> Float[np.ndarray, "step measured sensor"]:
        sources = [source for source in self.setup.sources if source is not None]
        steps = self.setup.record.laid_out(array, sources, fill)[self.places]
        return steps.reshape(*steps.shape[:2], -1)
