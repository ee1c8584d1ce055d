"""What a problem knows of the errors in its readings, and the measurements as weighed by that."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from percnn_jax._inference.images.calibration import Calibration
from percnn_jax._inference.images.errors import Errors
from percnn_jax._inference.images.whitener import Whitener
from percnn_jax._model.sizes import Scale
from percnn_jax._posterior.measurements import Measurements, Signal
from percnn_jax._posterior.setup import Setup

_PRICE = 3.0  # Of each finding, in the log evidence.


@dataclass(frozen=True, eq=False)
class Instrument:
    setup: Setup
    errors: Errors | None = None
    """Without them, the noise is white, and what looks wild or clipped is left out."""
    shrinking: Float[np.ndarray, "segment field"] = field(default_factory=lambda: np.zeros((0, 0)))
    """The slope of the start's negative log prior, against the logarithm of its scale."""
    _made: dict[tuple[int, bool], Measurements] = field(default_factory=dict, init=False)

    @cached_property
    def findings(self) -> set[str]:
        if self.errors is None:
            return set()
        scene, sizes, noise = self.errors.scene, self.errors.sizes, self.errors.scene.noise
        gross = {"sigma": noise.bars, "outliers": noise.wild, "clipped": noise.clipped}
        found = {s.finding for s in scene.sizes if isinstance(s, Scale) and sizes.get(s.name)}
        return found - {""} | {name for name, where in gross.items() if where.any()}

    @cached_property
    def price(self) -> float:
        """In the log evidence: of each finding, and of each outlier as a draw from a wide range."""
        readings, price = self.setup.readings, _PRICE * len(self.findings)
        used = self.setup.record.total(np.isfinite(self.values))
        for values, count, slope in zip(np.moveaxis(readings.values, 2, 0), used, readings.slopes):
            total = np.isfinite(values).sum()
            if dropped := total - count:
                price += dropped * np.log((np.nanmax(values) - np.nanmin(values)) * total / dropped)
            price += total * np.log(abs(slope))
        return float(price)

    def measurements(self, horizon: int, validating: bool) -> Measurements:
        if (horizon, validating) not in self._made:
            made = replace(self.setup.measurements, horizon=horizon, validating=validating)
            if self.errors:
                whitener = self._up_to(self.errors, horizon, validating)
                made = replace(made, whitening=whitener.whitening(self.shrinking))
            self._made[horizon, validating] = self.setup.devices.put(made)
        return self._made[horizon, validating]

    def calibrated(self, signal: Signal, horizon: int) -> Calibration | None:
        """With the gains and offsets that the frames up to the horizon show, given this signal."""
        if self.errors is None:
            return None
        scene = replace(self.errors.scene, signal=self.errors.scene.frames.of_signal(signal))
        return Calibration.of(self._up_to(replace(self.errors, scene=scene), horizon, False))

    @cached_property
    def values(self) -> Signal:
        """The readings, with NaN for outliers."""
        if self.errors is None:
            return self.setup.record.values
        noise = self.errors.scene.noise
        counted = np.where(noise.present & ~noise.wild, noise.values, np.nan)
        return self.errors.scene.frames.as_signal(counted)

    def _up_to(self, errors: Errors, horizon: int, validating: bool) -> Whitener:
        frames = errors.scene.frames
        held_out = frames.of_signal(self.setup.record.held_out & validating) > 0
        return Whitener(errors, (frames.places[0] <= horizon)[:, None, None] & ~held_out)


def as_read(signal: Signal, calibration: Calibration | None) -> Signal:
    """The readings without their noise."""
    if calibration is None:
        return np.array(signal, float)
    noise = calibration.scene.noise
    low, high = np.array([*map(noise.limits, range(noise.values.shape[1]))]).T[..., None]
    return calibration.scene.frames.as_signal(calibration.expected.clip(low, high), 0.0)
