"""Linear filters that turn the errors of a series of frames into white noise.

Each filter whitens what those before it have left, and has a known determinant. So together they
are a Gaussian likelihood, in which the latent parts are integrated out and add no unknowns.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from percnn_jax._posterior.devices import pytree
from percnn_jax._posterior.waves import Waves

Frames = Float[Any, "frame *sensor"]
Effects = Float[Any, " effect"]
Signal = Float[Any, "frame segment field *sensor"]
Stacked = Float[Any, "series field frame *sensor"]

_FILLS = 5  # Chebyshev's steps. They leave 7% of a gap's error, unless many gaps lie together.


@pytree
class Pixels:
    """Weighs each reading, and shrinks each pixel's series where it has an unknown effect."""

    weights: Frames
    directions: Float[Any, "direction frame *sensor"]
    """What an effect of one standard deviation would add, after the directions before it."""

    def __call__(self, errors: Frames) -> Frames:
        errors = self.weights * errors
        for direction in self.directions:
            root = (1 + (direction**2).sum(0)) ** 0.5
            errors = errors - direction * ((direction * errors).sum(0) / (root + root**2))
        return errors


@pytree
class Bands:
    """Whitens each wave in time. Waves of about the same length share a matrix."""

    waves: Waves
    order: Int[Any, "band wave"]
    """Of the flat waves. Beyond those, it is padding."""
    matrices: Float[Any, "band frame frame"]
    gaps: Bool[Any, "frame *sensor"] | None
    largest: Float[Any, ""]
    """Of the precision's eigenvalues."""

    def __call__(self, errors: Frames) -> Frames:
        """A gap is first filled with what the rest predicts for it, or it would be a spike.

        Chebyshev's steps do that as a fixed linear map, which conjugate gradients would not.
        """
        if self.gaps is None:
            return self._each_wave(self.matrices, errors)
        precisions = self.matrices.mT @ self.matrices / self.largest
        nodes = 0.55 + 0.45 * np.cos(np.pi * (np.arange(_FILLS) + 0.5) / _FILLS)

        def fill(filled: Frames, node: Array) -> tuple[Frames, None]:
            return filled - self.gaps * self._each_wave(precisions, filled) / node, None

        filled = jax.lax.scan(fill, errors * ~self.gaps, jnp.asarray(nodes, errors.dtype))[0]
        return self._each_wave(self.matrices, filled) + errors * self.gaps

    def _each_wave(self, matrices: Array, errors: Frames) -> Frames:
        modes = transposed(self.waves.synthesise, errors, errors).reshape(len(errors), -1)
        banded = jnp.einsum("bts,sbw->tbw", matrices, modes.at[:, self.order].get(mode="clip"))
        modes = jnp.zeros_like(modes).at[:, self.order].set(banded, mode="drop")
        return self.waves.synthesise(modes.reshape(errors.shape))


@pytree
class Shared:
    """A few effects that reach every pixel."""

    by_frame: Float[Any, "carrier frame *sensor"]
    """Each has an effect for every frame."""
    whole: Float[Any, "column frame *sensor"]
    lighting: Float[Any, "wave *sensor"]
    lit: Frames
    """What the lighting multiplies."""

    def __call__(self, effects: Effects) -> Frames:
        carriers, frames, *space = self.by_frame.shape
        timed, whole, light = jnp.split(effects, np.cumsum([carriers * frames, len(self.whole)]))
        total = (timed.reshape(carriers, frames, *[1] * len(space)) * self.by_frame).sum(0)
        total += jnp.tensordot(whole, self.whole, 1)
        return total + jnp.tensordot(light, self.lighting, 1) * self.lit


@pytree
class Filter:
    """For one field in one series."""

    pixels: Pixels
    bands: Bands | None
    shared: Shared | None
    mixing: Float[Any, "effect effect"]
    """Of Andrews' (1968) square root of a low-rank update, which deflates the shared effects."""

    def __call__(self, errors: Frames) -> Frames:
        white = self.local(errors)
        if self.shared is None:
            return white
        return white - self.response(self.mixing @ self.pull(white))

    def local(self, errors: Frames) -> Frames:
        """All but the shared effects."""
        errors = self.pixels(errors)
        return self.bands(errors) if self.bands else errors

    def response(self, effects: Effects) -> Frames:
        assert self.shared is not None
        return self.local(self.shared(effects))

    def pull(self, white: Frames) -> Effects:
        return transposed(self.response, jnp.zeros(len(self.mixing), white.dtype), white)


@pytree
class Whitening:
    """From the signal to residuals that are white."""

    frames: Int[Any, "series frame"]
    segments: Int[Any, "series frame"]
    """Where each series lies in the record. Its padding lies beyond."""
    gain: Stacked
    target: Stacked
    filters: Filter
    """With the axes `(series, field)` first."""
    units: Float[Any, " field"]
    """The noise of the result, if the sizes are right."""
    counts: Int[Any, " field"]
    log_determinant: Float[Any, ""]
    draw: Signal
    """White noise to add, so as to measure again."""
    tilt: Stacked
    """Added in the loss alone, where it makes a term that is linear in the shared effects."""

    def __call__(self, signal: Signal) -> Signal:
        lit = jnp.where(self.filters.pixels.weights > 0, self.gain * self._stacked(signal), 0)
        return self._unstacked(each_series(Filter.__call__)(self.filters, lit - self.target))

    def tilted(self, innovations: Signal) -> Signal:
        return innovations + self._unstacked(self.tilt, draw=0)

    @property
    def work(self) -> int:
        """About as much as so many entries of a right-hand side."""
        bands, shared = self.filters.bands, self.filters.shared
        passes = 0 if bands is None else 1 + _FILLS * (bands.gaps is not None)
        return 10 * passes * (3 if shared else 1) * self.target.size

    def of_exactly(self, signal: Signal) -> "Whitening":
        """As if this signal had been read without any error."""
        used = self.filters.pixels.weights > 0
        return replace(self, target=jnp.where(used, self.gain * self._stacked(signal), 0))

    def _stacked(self, signal: Signal) -> Stacked:
        measured = signal[:, :, : len(self.units)]
        return measured.at[self.frames, self.segments].get(mode="clip").swapaxes(1, 2)

    def _unstacked(self, white: Stacked, draw: int = 1) -> Signal:
        units = self.units.reshape(-1, *[1] * (white.ndim - 3))
        places = self.frames, self.segments, slice(len(units))
        return (draw * self.draw).at[places].add(units * white.swapaxes(1, 2), mode="drop")


def each_series(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mapped over the axes `(series, field)`."""
    return jax.vmap(jax.vmap(function))


def transposed(function: Callable[[Array], Array], like: Array, cotangent: Array) -> Array:
    """The transpose of a linear function of arrays shaped `like`, applied to the cotangent."""
    return jax.vjp(function, jnp.zeros_like(like))[1](cotangent)[0]
