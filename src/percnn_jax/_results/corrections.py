"""What a result keeps of the instrument and of the forecast, laid out like the data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from percnn_jax._model.explanation import Explanation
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

    def at(self, times: Bool[np.ndarray, " time"], trajectory: int) -> "Corrections":
        """For these times of one trajectory."""
        names = ("frame_gains", "frame_offsets", "segments", "outliers")
        return self._replace(
            **{name: getattr(self, name)[[trajectory]][:, times] for name in names}
        )


def corrections_of(explanation: Explanation) -> dict[str, Corrections]:
    readings, noise = explanation.readings, explanation.noise
    setup, last = readings.setup, np.roll(readings.fresh, -1)
    units = readings.scale * setup.readings.slopes[:, None]
    segments = np.broadcast_to(readings.places[1][:, None, None], noise.values.shape)
    by_frame = np.exp(explanation.frame_logs), units * explanation.total("background"), segments
    frame_gains, frame_offsets, segments = (
        readings.as_data(values, fill, whole=True).reshape(*setup.data.values.shape[:3], -1)[..., 0]
        for values, fill in zip(by_frame, (1.0, 0.0, 0))
    )
    fixed = explanation.total("offset", "shading")
    by_pixel = np.exp(explanation.total("gain", "lighting")), units * fixed
    shape = last.sum(), *setup.data.values.shape[2:]  # Sensors that move have no pattern.
    gains, offsets = (np.resize(values[last], shape) for values in by_pixel)
    wild = readings.as_data(noise.wild, False)
    return {
        name: Corrections(
            frame_gains[:, :, f],
            frame_offsets[:, :, f],
            gains[:, f],
            offsets[:, f],
            segments[:, :, f],
            wild[:, :, f],
            np.sort(units[f] * noise.limits(f)),
        )
        for f, name in enumerate(setup.readings.data.fields)
    }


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
