"""A latent part: something unknown that is added to the sample, or to its readings.

    effect[k] = carrier[k] * (amplitudes[k] @ waves)

The carrier says how it acts: a gain is carried by the signal, and a wandering rate by what the
reaction does in a step. The amplitudes are independent Gaussians, whose variances are fitted. They
are new at each step, or last, or are forgotten slowly.
"""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._model.sizes import Scale, Shape, Size, Sizes
from percnn_jax._posterior.devices import pytree, static
from percnn_jax._posterior.waves import Lattice, transform, wavenumbers

UNIFORM = np.ones((1, 1))

Memory = Literal["none", "trajectory", "record"] | float
"""For how long the amplitudes last. A number is the usual duration, in steps, and is fitted."""


@pytree
class Part:
    kind: str = static()
    finding: str = static()
    field: int = static()
    carrier: str = static()
    plausible: float = static()
    memory: Memory = static()
    waves: Float[Any, "wave point"]
    """Each has a mean square of one, or is one at a single point."""
    wavenumbers: Float[Any, " wave"] | None = None
    """In units of the usual length. With them, that length is fitted."""
    steepness: float = static(default=4.0)
    """Of its Matérn spectrum, which tends to a Gaussian one."""

    @property
    def name(self) -> str:
        return f"{self.kind} {self.field}"

    @property
    def sizes(self) -> list[Size]:
        sizes: list[Size] = [Scale(self.name, self.plausible, self.finding)]
        if self.wavenumbers is not None:
            sizes.append(Shape(f"{self.name} length", 1.0, self.finding))
        if not isinstance(self.memory, str):
            sizes.append(Shape(f"{self.name} duration", self.memory, self.finding))
        return sizes

    @property
    def on_sample(self) -> bool:
        return self.finding == "process"

    @property
    def lasts(self) -> bool:
        """Whether the filter's state must hold its amplitudes, for a later step or a reading."""
        return self.memory != "none" or not self.on_sample

    def variances(self, sizes: Sizes) -> Float[Array, " wave"]:
        if self.wavenumbers is None:
            return jnp.full(len(self.waves), sizes[self.name] ** 2)
        squares = (self.wavenumbers * sizes[f"{self.name} length"]) ** 2
        spectrum = (1 + squares / (2 * self.steepness)) ** -self.steepness
        return sizes[self.name] ** 2 * spectrum / spectrum.sum()

    def persistence(self, sizes: Sizes, spans: Float[Array, " step"]) -> Float[Array, " step"]:
        """Of an Ornstein–Uhlenbeck process. A span of zero starts a trajectory."""
        match self.memory:
            case "none":
                return jnp.zeros_like(spans)
            case "trajectory":
                return jnp.sign(spans)
            case "record":
                return jnp.ones_like(spans)
        return jnp.sign(spans) * jnp.exp(-spans / sizes[f"{self.name} duration"])


def longest_waves(lattice: Lattice, count: int, length: float) -> dict[str, Any]:
    """The fields of a `Part` that is smooth over about this length, on a line."""
    (points,), numbers = lattice.shape, wavenumbers(lattice)[0]
    order = np.argsort(numbers, kind="stable")[:count]
    waves = np.sqrt(points) * transform(np.eye(points), lattice).T[order]
    return {"waves": waves, "wavenumbers": numbers[order] * length}
