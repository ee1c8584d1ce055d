"""What a result keeps of the instrument and of the forecast, laid out like the data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from percnn_jax._posterior.record import AsData
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.forecast import Forecast


class Corrections(NamedTuple):
    """For one measured field."""

    frame_gains: Float[np.ndarray, "trajectory time"]
    frame_offsets: Float[np.ndarray, "trajectory time"]
    pixel_gains: Float[np.ndarray, "segment *sensor"]
    pixel_offsets: Float[np.ndarray, "segment *sensor"]
    segments: Int[np.ndarray, "trajectory time"]
    outliers: Bool[np.ndarray, "trajectory time *sensor"]
    limits: Float[np.ndarray, " 2"]

    def __call__(self, signal: Float[np.ndarray, "trajectory time *sensor"]) -> np.ndarray:
        """As the instrument would read it, but for the noise."""
        space = tuple(range(2, signal.ndim))
        gains, offsets = (np.expand_dims(a, space) for a in (self.frame_gains, self.frame_offsets))
        lit = gains * self.pixel_gains[self.segments] * signal
        return (lit + offsets + self.pixel_offsets[self.segments]).clip(*self.limits)

    def at(self, times: Bool[np.ndarray, " time"]) -> "Corrections":
        """For these times of the first trajectory."""
        names = ("frame_gains", "frame_offsets", "segments", "outliers")
        return self._replace(**{name: getattr(self, name)[:1, times] for name in names})


def corrections_of(fit: Estimate) -> dict[str, Corrections]:
    setup, record, result = fit.problem.setup, fit.record, {}
    data, frames = setup.readings.data, record.times.shape

    def by_time(array: np.ndarray, fill: float) -> np.ndarray:
        return np.nan_to_num(record.by_time(array, len(data.t)), nan=fill)

    for detector, source in zip(fit.instrument.detectors, setup.sources):
        if detector is None or source is None:
            continue
        own, slope, shape = detector.calibration, setup.readings.slopes[source], detector.used.shape
        gains, offsets = (
            np.broadcast_to(each, shape).reshape(*frames, -1)[..., 0]
            for each in (own.frame_gain, slope * own.frame_offset)
        )
        result[data.fields[source]] = Corrections(
            by_time(gains, 1.0),
            by_time(offsets, 0.0),
            np.broadcast_to(own.pixel_gain * own.lighting, shape[1:])[:, 0],
            np.broadcast_to(slope * own.pixel_offset, shape[1:])[:, 0],
            by_time(np.broadcast_to(np.arange(frames[1]), frames), 0).astype(int),
            by_time(detector.outliers[:, :, 0], 0) > 0,
            np.sort(slope * np.array(detector.limits)),
        )
    return result


def forecast_of(fit: Estimate, forecast: Forecast) -> AsData:
    """The last times of the data, as forecast. NaN marks those that were fitted."""
    setup = fit.problem.setup
    expected = forecast.expected.astype(np.float32)
    data, count = setup.readings.data, len(setup.readings.slopes)
    expected[: forecast.horizon + 1] = np.nan
    slopes = setup.readings.slopes.reshape(-1, *[1] * data.ndim)
    values = fit.record.by_time(expected[:, :, :count], len(data.t)) * slopes
    first = np.isfinite(values).any(axis=(0, *range(2, values.ndim))).argmax()
    return values[:, first:].clip(-1e30, 1e30).astype(np.float32)
