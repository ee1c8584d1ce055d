"""The measurements, and how their differences from a prediction are weighed."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from percnn_jax._posterior.devices import pytree
from percnn_jax._posterior.errors.whitening import Whitening
from percnn_jax._posterior.record import Record

Signal = Float[Any, "frame segment field *sensor"]
Mask = Bool[Any, "frame segment field *sensor"]


@pytree
class Measurements:
    values: Float[Any, "frame segment field *sensor"]
    """Zero where none is present."""
    present: Mask
    held_out: Mask
    scale: Float[Any, "field *ones"]
    horizon: Int[Any, ""]
    """The last frame that counts."""
    validating: Bool[Any, ""]
    """Whether those held out are kept from the fit."""
    whitenings: tuple[Whitening | None, ...] = ()
    """For each field whose errors are more than white noise. They are made for `fitted`."""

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
        plain = jnp.where(self.fitted, signal - self.values, 0)
        for field, whitening in self._special:
            plain = plain.at[:, :, field : field + 1].set(whitening(signal[:, :, field, None]))
        return plain

    def tilted(self, innovations: Signal) -> Signal:
        for field, whitening in self._special:
            innovations = innovations.at[:, :, field : field + 1].add(whitening.tilt)
        return innovations

    @property
    def counts(self) -> Int[Array, " field"]:
        counts = self.fitted.sum(self.others)
        for field, whitening in self._special:
            counts = counts.at[field].set(whitening.count)
        return counts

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
        whitenings = tuple(
            w and replace(w, target=w.gain * signal[:, :, f, None], draw=-noise[:, :, f, None])
            for f, w in enumerate(self.whitenings)
        )
        return replace(self, values=signal + noise, whitenings=whitenings)

    def noisier(self, noise: Signal) -> "Measurements":
        whitenings = tuple(
            w and replace(w, draw=-noise[:, :, f, None]) for f, w in enumerate(self.whitenings)
        )
        return replace(self, values=self.values + noise, whitenings=whitenings)

    @property
    def _special(self) -> list[tuple[int, Whitening]]:
        return [(field, each) for field, each in enumerate(self.whitenings) if each]
