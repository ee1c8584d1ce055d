"""A part on a line, as waves whose amplitudes are independent Gaussians."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._model.parts import Part, lighting_waves
from percnn_jax._model.sizes import Sizes
from percnn_jax._posterior.devices import pytree, static
from percnn_jax._posterior.waves import Lattice

_WAVES = 12  # Of a part of the sample that is slowly forgotten. Each adds to the filter's state.


@pytree
class Amplitudes:
    part: Part = static()
    waves: Float[Any, "wave point"]
    """Each has a mean square of one, or is one at a single point."""
    wavenumbers: Float[Any, " wave"] | None = None

    @classmethod
    def of(cls, part: Part, lattice: Lattice) -> "Amplitudes":
        (points,) = lattice.shape
        match part.extent:
            case "uniform":
                return cls(part, np.ones((1, 1)))
            case "sensor":
                return cls(part, np.eye(points))
            case "lighting":
                return cls(part, lighting_waves(lattice.shape))
        fades = part.on_sample and not isinstance(part.memory, str)
        return cls(part, *part.waves(lattice, _WAVES if fades else None))

    @property
    def lasts(self) -> bool:
        """Whether the filter's state must hold them, for a later step or a reading."""
        return self.part.memory != "none" or not self.part.on_sample

    def variances(self, sizes: Sizes) -> Float[Array, " wave"]:
        if self.wavenumbers is None:
            return jnp.full(len(self.waves), sizes[self.part.name] ** 2)
        spectrum = self.part.spectrum(sizes, self.wavenumbers)
        return sizes[self.part.name] ** 2 * spectrum / spectrum.sum()

    def persistence(self, sizes: Sizes, spans: Float[Array, " step"]) -> Float[Array, " step"]:
        """Of an Ornstein–Uhlenbeck process. A span of zero starts a trajectory."""
        match self.part.memory:
            case "none":
                return jnp.zeros_like(spans)
            case "trajectory":
                return jnp.sign(spans)
            case "record":
                return jnp.ones_like(spans)
        return jnp.sign(spans) * jnp.exp(-spans / sizes[f"{self.part.name} duration"])
