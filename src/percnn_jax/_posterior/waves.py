"""Fields as sums of waves, in which a smoothness prior and a preconditioner are both diagonal."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import fft

from percnn_jax._posterior.devices import pytree, static

_SHELLS = 24
_SHORT = 1024  # Up to this length, a transform compiles faster and shards better as a matrix.


class Lattice(NamedTuple):
    """Evenly spaced points: the model's, or the sensors'."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    periodic: tuple[bool, ...]


@pytree
class Waves:
    """An orthonormal basis: Hartley's along periodic axes, and cosines between walls."""

    periodic: tuple[bool, ...] = static()
    matrices: tuple[Float[Any, "mode point"] | None, ...]
    shells: Float[Array, "1 1 *space"]
    """Each wave's place among shells of like wavenumber, which hold ever more waves."""

    @classmethod
    def on(cls, grid: Lattice) -> "Waves":
        matrices = tuple(
            transform(np.eye(n), Lattice((n,), (1.0,), (wraps,))).T if n <= _SHORT else None
            for n, wraps in zip(grid.shape, grid.periodic)
        )
        squared = (wavenumbers(grid) ** 2).sum(axis=0)
        ranks = np.argsort(np.argsort(squared, axis=None, kind="stable")).reshape(squared.shape)
        edges = np.unique(np.geomspace(6, ranks.size + 6, _SHELLS).round()) - 6
        edges = edges[(edges == 0) | (edges >= min(6, ranks.size))]
        shells = np.interp(ranks, (edges[1:] + edges[:-1] - 1) / 2, np.arange(len(edges) - 1))
        return cls(grid.periodic, matrices, shells[None, None])

    def synthesise(self, modes: Float[Array, "*batch point"]) -> Float[Array, "*batch point"]:
        for axis, matrix in enumerate(self.matrices, -len(self.matrices)):
            if matrix is not None:
                modes = jnp.tensordot(modes, matrix, (axis, 0), precision="highest")
                modes = jnp.moveaxis(modes, -1, axis)
            elif self.periodic[axis]:
                spectrum = jnp.fft.fft(modes, axis=axis, norm="ortho")
                modes = spectrum.real - spectrum.imag
            else:
                modes = jax.scipy.fft.idct(modes, axis=modes.ndim + axis, norm="ortho")
        return modes

    def smooth(self, power: Float[Array, "field *space"]) -> Float[Array, "field *space"]:
        """Noisy spectra, averaged over each shell and interpolated between them."""
        place = self.shells[0, 0]
        nearest, below = jnp.round(place).astype(int), jnp.floor(place).astype(int)
        counts = jnp.zeros(_SHELLS, power.dtype).at[nearest].add(1)
        sums = jnp.zeros((len(power), _SHELLS), power.dtype).at[:, nearest].add(power)
        logs = jnp.log(sums / jnp.maximum(counts, 1) + 1e-30)
        return jnp.exp(logs[:, below] + (place - below) * (logs[:, below + 1] - logs[:, below]))


def transform(
    array: Float[np.ndarray, "*batch point"], grid: Lattice, *, inverse: bool = False
) -> Float[np.ndarray, "*batch point"]:
    """From fields to the amplitudes of their waves, or back. For setting up."""
    for axis, wraps in enumerate(grid.periodic, -len(grid.shape)):
        if wraps:
            spectrum = fft.fft(array, axis=axis, norm="ortho")
            array = spectrum.real - spectrum.imag
        else:
            array = (fft.idct if inverse else fft.dct)(array, axis=axis, norm="ortho")
    return array


def wavenumbers(grid: Lattice) -> Float[np.ndarray, "axis *space"]:
    axes = [
        2 * np.pi * np.abs(fft.fftfreq(n, h)) if wraps else np.pi * np.arange(n) / (n * h)
        for n, h, wraps in zip(grid.shape, grid.spacing, grid.periodic)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"))
