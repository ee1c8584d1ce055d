"""The measurements, and how their differences from a prediction are weighed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from percnn_jax._posterior.devices import pytree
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

    def misfits(self, signal: Signal) -> Float[Array, " 2"]:
        """Of the measurements that are fitted, and of those held out."""
        masks = (self.fitted, self.reached & ~self.fitted)
        return jnp.stack([self.size(signal - self.values, mask) for mask in masks])


@pytree
class Errors:
    """Independent Gaussian noise, with one level for each field."""

    deviation: Float[Any, "field *ones"]

    def whiten(self, residuals: Signal, mask: Mask) -> Signal:
        """Values whose squares, halved, sum to the negative log likelihood less `normaliser`."""
        return jnp.where(mask, residuals / self.deviation, 0)

    def normaliser(self, mask: Mask) -> Float[Array, ""]:
        return jnp.sum(mask * jnp.log(jnp.sqrt(2 * jnp.pi) * self.deviation))
