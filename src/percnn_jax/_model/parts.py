"""A latent part: something unknown that is added to the sample, or to its readings.

    effect[k] = carrier[k] * pattern[k]

The carrier says how it acts: a gain is carried by the signal, and a wandering rate by what the
reaction does in a step. The pattern is a Gaussian field, whose size is fitted. It is new at each
step, or lasts, or is forgotten slowly.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from percnn_jax._model.sizes import Scale, Shape, Size, Sizes
from percnn_jax._posterior.waves import Lattice, transform, wavenumbers

Memory = Literal["none", "trajectory", "record"] | float
"""For how long the pattern lasts. A number is the usual duration, in steps, and is fitted."""
Extent = Literal["uniform", "sensor", "lighting", "cell"] | float
"""How far it reaches. A number is a share of the domain. That and a cell are fitted lengths."""

GAUSSIAN = 40.0  # The steepness of a spectrum that smoothing has left.
_LIGHTING_WAVES = 8, 6, 3  # Along each axis, in 1D, 2D and 3D.


class Part(NamedTuple):
    kind: str
    finding: str
    field: int
    carrier: str
    plausible: float
    memory: Memory
    extent: Extent
    steepness: float = 4.0
    """Of its Matérn spectrum, which tends to a Gaussian one."""
    conserves: bool = False
    """Whether it only moves the field about, and so has no long waves."""

    @property
    def name(self) -> str:
        return f"{self.kind} {self.field}"

    @property
    def sizes(self) -> list[Size]:
        sizes: list[Size] = [Scale(self.name, self.plausible, self.finding)]
        if self.has_spectrum:
            sizes.append(Shape(f"{self.name} length", 1.0, self.finding))
        if not isinstance(self.memory, str):
            sizes.append(Shape(f"{self.name} duration", self.memory, self.finding))
        return sizes

    @property
    def on_sample(self) -> bool:
        return self.finding == "process"

    @property
    def is_pace(self) -> bool:
        """Whether it speeds or slows what the equation does, over more than a cell."""
        return self.carrier in ("reaction", "transport") and self.extent != "cell"

    @property
    def has_spectrum(self) -> bool:
        return self.extent not in ("uniform", "sensor", "lighting")

    def length(self, lattice: Lattice) -> float:
        """The usual one."""
        if isinstance(self.extent, str):
            return min(lattice.spacing)
        return self.extent * float(max(np.multiply(lattice.shape, lattice.spacing)))

    def spectrum(self, sizes: Sizes, wavenumbers: Float[Any, " wave"]) -> Float[Any, " wave"]:
        """Up to a factor. The wavenumbers are in units of the usual length."""
        squares = (wavenumbers * sizes[f"{self.name} length"]) ** 2
        if self.conserves:
            return (squares + 1e-12) / (1 + squares)
        return (1 + (squares - squares.min()) / (2 * self.steepness)) ** -self.steepness

    def waves(
        self, lattice: Lattice, most: int | None = None
    ) -> tuple[Float[np.ndarray, "wave *space"], Float[np.ndarray, " wave"]]:
        """From the longest, each with a mean square of one; and their wavenumbers."""
        numbers = np.linalg.norm(wavenumbers(lattice), axis=0).ravel()
        order = np.argsort(numbers, kind="stable")[: most and min(most, len(numbers) // 2)]
        modes = np.equal.outer(order, range(len(numbers))).reshape(-1, *lattice.shape)
        waves = transform(np.sqrt(len(numbers)) * modes, lattice, inverse=True)
        return waves, numbers[order] * self.length(lattice)


def lighting_waves(shape: tuple[int, ...]) -> Float[np.ndarray, "wave sensor"]:
    """The longest cosines but for the constant. Together they have a mean square of one."""
    counts = [max(1, min(_LIGHTING_WAVES[len(shape) - 1], size // 4)) for size in shape]
    waves: Any = np.ones((1, 1))
    for count, size in zip(counts, shape):
        waves = np.kron(waves, np.cos(np.pi * np.outer(range(count), np.arange(size) + 0.5) / size))
    shares = 1 / (1 + (np.array([*np.ndindex(*counts)])[1:] ** 2).sum(axis=1))
    shares /= np.linalg.norm(shares) or 1.0
    return waves[1:] * (shares / waves[1:].std(axis=1))[:, None]
