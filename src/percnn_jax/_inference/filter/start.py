"""The state from which a trajectory starts: a Gaussian field, whose spectrum is fitted."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._model.sizes import Shape, Size, Sizes
from percnn_jax._posterior.devices import pytree


@pytree
class Spectrum:
    """A guess from the first snapshots, which the data may scale and tilt."""

    deviations: Float[Any, "field wave"]
    wavenumbers: Float[Any, " wave"]
    """As shares of the largest."""
    waves: Float[Any, "wave point"]

    @property
    def sizes(self) -> list[Size]:
        fields = range(len(self.deviations))
        return [Shape(f"start {f} {name}", 1.0) for f in fields for name in ("size", "tilt")]

    def variances(self, sizes: Sizes) -> Float[Array, "field wave"]:
        """The uniform wave keeps its deviation, which is vague."""
        size, tilt = (
            jnp.stack([sizes[f"start {f} {name}"] for f in range(len(self.deviations))])[:, None]
            for name in ("size", "tilt")
        )
        factors = jnp.where(self.wavenumbers > 0, size * tilt ** (np.pi * self.wavenumbers), 1)
        return (factors * self.deviations) ** 2
