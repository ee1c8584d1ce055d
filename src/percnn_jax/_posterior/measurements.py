"""The measurements, and how their differences from a prediction are weighed."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from percnn_jax._posterior.devices import pytree
from percnn_jax._posterior.record import Record
from percnn_jax._posterior.whitening import Signal, Whitening

Mask = Bool[Any, "frame segment field *sensor"]


@pytree
class Measurements:
    values: Signal
    """Zero where none is present."""
    present: Mask
    held_out: Mask
    scale: Float[Any, "field *ones"]
    horizon: Int[Any, ""]
    """The last frame that counts."""
    validating: Bool[Any, ""]
    """Whether those held out are kept from the fit."""
    whitening: Whitening | None = None
    """Where the errors are more than white noise. It is made for what is fitted."""

    @classmethod
    def of(cls, record: Record) -> "Measurements":
        values, scale = np.nan_to_num(record.values), record.per_field(record.scale)
        return cls(values, record.present, record.held_out, scale, record.intervals, False)

    @property
    def reached(self) -> Mask:
        frames = jnp.arange(len(self.values)).reshape(-1, *[1] * (self.values.ndim - 1))
        return self.present & (frames <= self.horizon)

    @property
    def fitted(self) -> Mask:
        return self.reached & ~(self.held_out & self.validating)

    def size(self, difference: Signal, mask: Mask) -> Float[Array, ""]:
        """The root mean square over `mask`, in units of each field's scale."""
        return jnp.sqrt(jnp.sum(jnp.where(mask, difference / self.scale, 0) ** 2) / mask.sum())

    def innovations(self, signal: Signal) -> Signal:
        """The residuals of what is fitted. Under the model they are white noise."""
        if self.whitening:
            return self.whitening(signal)
        return jnp.where(self.fitted, signal - self.values, 0)

    def tilted(self, innovations: Signal) -> Signal:
        return self.whitening.tilted(innovations) if self.whitening else innovations

    @property
    def counts(self) -> Int[Array, " field"]:
        if self.whitening:
            return jnp.pad(self.whitening.counts, (0, len(self.scale) - len(self.whitening.counts)))
        return self.fitted.sum(self.others)

    @property
    def others(self) -> tuple[int, ...]:
        """All axes but that of the fields."""
        return 0, 1, *range(3, self.values.ndim)

    def misfits(self, signal: Signal) -> Float[Array, " 2"]:
        """Of the measurements that are fitted, and of those held out."""
        fitted = jnp.sqrt(jnp.sum((self.innovations(signal) / self.scale) ** 2) / self.counts.sum())
        return jnp.stack([fitted, self.size(signal - self.values, self.reached & ~self.fitted)])

    def repeated(self, signal: Signal, noise: Signal) -> "Measurements":
        """As if `signal` were measured again, with white `noise` before the errors colour it."""
        whitening = self.whitening and self.whitening.of_exactly(signal)
        return replace(self, values=signal, whitening=whitening).noisier(noise)

    def noisier(self, noise: Signal) -> "Measurements":
        whitening = self.whitening and replace(self.whitening, draw=-noise)
        return replace(self, values=self.values + noise, whitening=whitening)
