"""The detectors of all fields, and the measurements as they whiten them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import starmap

import numpy as np

from percnn_jax._posterior.errors.detector import Detector
from percnn_jax._posterior.measurements import Measurements, Signal
from percnn_jax._posterior.record import PerField
from percnn_jax._posterior.setup import Setup

_PRICE = 3.0  # Of each size that is estimated, in the log evidence.

Detectors = tuple[Detector | None, ...]
"""`None` for a field that has white noise, or was never measured."""


@dataclass(frozen=True, eq=False)
class Instrument:
    setup: Setup
    detectors: Detectors
    _made: dict[tuple[int, bool], Measurements] = field(default_factory=dict, init=False)

    @property
    def parts(self) -> set[str]:
        return {part for each in self.detectors if each for part in each.parts}

    def at(self, signal: Signal, noise: PerField) -> Detectors:
        """One for every measured field, with this signal. New ones get this noise."""
        record, readings, signal = self.setup.record, self.setup.readings, np.asarray(signal, float)

        def of(f: int, source: int) -> Detector:
            if self.detectors and (detector := self.detectors[f]):
                return replace(detector, signal=signal[:, :, [f]])
            values = record.laid_out(readings.values, [source])
            clipped = record.laid_out(readings.clipped, [source], 0)
            suspects = np.isfinite(values) & ~record.present[:, :, [f]] & (clipped == 0)
            bars = readings.data.sigma
            if bars is not None:
                bars = record.laid_out(bars, [source]) / abs(readings.slopes[source])
                bars = bars if np.isfinite(bars).any() else None
            return Detector(values, signal[:, :, [f]], noise[f], suspects, clipped, bars)

        return tuple(None if s is None else of(f, s) for f, s in enumerate(self.setup.sources))

    @cached_property
    def price(self) -> float:
        """In the log evidence: of each size, and of each outlier as a draw from a wide range."""
        record, readings, price = self.setup.record, self.setup.readings, 0.0
        for f, source in enumerate(self.setup.sources):
            if source is None:
                continue
            detector = self.detectors[f] if self.detectors else None
            count = np.isfinite(readings.values[:, :, source]).sum()
            if dropped := count - (detector.used.sum() if detector else record.counts[f]):
                width = np.nanmax(own := readings.values[:, :, source]) - np.nanmin(own)
                price += dropped * np.log(width * count / dropped)
            price += count * np.log(abs(readings.slopes[source]))
            if detector:
                price += _PRICE * (
                    sum(map(bool, detector.sizes[:-1])) + (detector.blur is not None)
                )
        return float(price)

    def measurements(self, horizon: int, validating: bool) -> Measurements:
        if (horizon, validating) not in self._made:
            within = self._within(horizon) & ~(self.setup.record.held_out & validating)
            pairs = enumerate(self.detectors)
            whitenings = tuple(d and d.whitening(within[:, :, f, None]) for f, d in pairs)
            changes = {"horizon": horizon, "validating": validating, "whitenings": whitenings}
            made = replace(self.setup.measurements, **changes)  # type: ignore[arg-type]
            self._made[horizon, validating] = self.setup.devices.put(made)
        return self._made[horizon, validating]

    def calibrated(self, signal: Signal, horizon: int) -> "Instrument":
        """With the gains and offsets that the frames up to the horizon show, given this signal."""

        def of(f: int, detector: Detector | None) -> Detector | None:
            if detector is None:
                return None
            detector = replace(detector, signal=np.asarray(signal[:, :, [f]], float))
            return detector.recalibrated(detector.used & self._within(horizon))

        return Instrument(self.setup, tuple(starmap(of, enumerate(self.detectors))))

    def expected(self, signal: Signal) -> Signal:
        """The readings without their noise."""
        expected = np.array(signal, float)
        for f, detector in enumerate(self.detectors):
            if detector is not None:
                own = expected[:, :, f : f + 1]
                own[:] = detector.calibration(own).clip(*detector.limits)
        return expected

    @property
    def values(self) -> Signal:
        """The readings, with NaN for outliers."""
        values = self.setup.record.values.copy()
        for f, detector in enumerate(self.detectors):
            if detector is not None:
                values[:, :, f : f + 1] = np.where(detector.used, detector.values, np.nan)
        return values

    def _within(self, horizon: int) -> np.ndarray:
        values = self.setup.record.values
        return (np.arange(len(values)) <= horizon).reshape(-1, *[1] * (values.ndim - 1))
