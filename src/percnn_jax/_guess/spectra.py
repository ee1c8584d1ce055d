"""The frequencies and wavenumbers at which a record varies."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline

from percnn_jax._posterior.setup import Setup

_SERIES = 256  # Along one axis. More would only smooth the spectrum.
_MOST_TIMES = 2**15
_OVERSAMPLING = 4


class Spectrum(NamedTuple):
    """A distribution over angular frequencies, from half a turn over the record upwards."""

    frequencies: Float[np.ndarray, " frequency"]
    shares: Float[np.ndarray, " frequency"]
    """Of the variation below each."""

    @classmethod
    def of(cls, series: Float[np.ndarray, "point *others"], spacing: float) -> "Spectrum":
        """The power is weighed by the frequency, or the slow drift would hide every peak."""
        series = series.reshape(len(series), -1)
        count = min(_SERIES, 16 * _MOST_TIMES // len(series))  # Long ones cost much memory.
        series = series[:, np.linspace(0, series.shape[1] - 1, count).round().astype(int)]
        padded = 2 * _OVERSAMPLING * len(series)
        waves = np.fft.rfft(series - series.mean(axis=0), padded, axis=0)[_OVERSAMPLING:]
        turns = np.fft.rfftfreq(padded)[_OVERSAMPLING:]
        power = 2 * np.mean(np.abs(waves) ** 2, axis=1) / len(series)
        weights = turns * (power + 1e-12)
        return cls(2 * np.pi * turns / spacing, np.cumsum(weights) / weights.sum())

    def quantiles(self, shares: Float[np.ndarray, "*draw"]) -> Float[np.ndarray, "*draw"]:
        return np.interp(shares, self.shares, self.frequencies)


def spectra_of(setup: Setup) -> list[Spectrum]:
    """In time, and then along each axis."""
    record = setup.record
    values = (record.filled / record.per_field(record.scale))[:, :, record.measured]
    times = record.times[:, 0]
    count = min(round(np.ptp(times) / np.median(record.spans)) + 1, _MOST_TIMES)
    even, step = np.linspace(times[0], times[-1], count, retstep=True)
    series = values.reshape(len(values), -1)
    series = series[:, :: 1 + series.shape[1] // _SERIES]
    in_time = Spectrum.of(make_interp_spline(times, series, k=1)(even), float(step))
    axes = enumerate(setup.lattice.spacing, 3)
    return [in_time, *(Spectrum.of(np.moveaxis(values, axis, 0), h) for axis, h in axes)]
