"""Each part's covariance in time, for every band of waves (Whittle, 1953).

Waves are taken to be independent, each with the moments that the part has on average over the
image. The sample damps a push on a wave at a steady rate, as in Sigrist, Künsch and Stahel (2015).
That is exact for a linear equation with constant coefficients and an even instrument.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from percnn_jax._inference.images.frames import Series
from percnn_jax._inference.images.scene import Scene
from percnn_jax._model.noise import Values
from percnn_jax._model.parts import Part
from percnn_jax._model.sizes import Sizes
from percnn_jax._posterior.devices import pytree

Covariances = Float[Any, "band frame frame"]

_ORDERS = 256  # Of the cosines in time, that hold nearly all of a wandering pace.
_FORGOTTEN = 0.02  # Less than this of a wave is as good as none.


@pytree
class Spectra:
    """Of one field in one series. Time is in usual steps."""

    moments: Mapping[str, Float[Any, "frame frame"]]
    """Of each carrier, as weighed."""
    ages: Float[Any, " frame"]
    wavenumbers: Mapping[str, Float[Any, " band"]]
    """For each kind of part, in units of its usual length."""
    shares: Float[Any, " band"]
    """Of all waves, that each band stands for."""
    rates: Float[Any, " band"]
    """Of decay, beside the growth that all waves share."""
    growth: Float[Any, " frame"]
    """Its logarithm."""

    def total(self, parts: Iterable[Part], sizes: Sizes, xp: Any = jnp) -> Covariances:
        total = xp.zeros((len(self.rates), len(self.ages), len(self.ages)))
        return sum((self._covariance(part, sizes, xp) for part in parts), total)

    def _covariance(self, part: Part, sizes: Sizes, xp: Any) -> Covariances:
        spectrum = xp.ones_like(self.rates)
        if part.has_spectrum:
            spectrum = part.spectrum(sizes, self.wavenumbers[part.kind])
        spectrum = sizes[part.name] ** 2 * spectrum / (spectrum @ self.shares)
        lags = self.ages[:, None] - self.ages
        alike = self.moments[part.carrier]
        if not isinstance(part.memory, str):
            # What lasts for all of the record is a pattern, or a term of the equation.
            rate = 1 / sizes[f"{part.name} duration"] + 1 / (self.ages.max() + 1)
            alike = alike * xp.exp(-rate * xp.abs(lags))
        if part.on_sample:
            rates, spans = self.rates[:, None, None], xp.diff(self.ages, prepend=0.0)
            grown = self.growth[:, None] - self.growth
            kept = xp.where(lags >= 0, xp.exp(grown - rates * xp.abs(lags)), 0)
            if part.memory == "none":
                alike = alike * ((kept * -xp.expm1(-2 * rates * spans) / (2 * rates)) @ kept.mT)
            else:
                kept = kept * -xp.expm1(-rates * spans) / rates
                alike = kept @ alike @ kept.mT
        return spectrum[:, None, None] * alike


def is_shared(part: Part) -> bool:
    """Whether it is a few effects that reach every pixel, and so couples the waves."""
    return part.is_pace or part.extent in ("uniform", "lighting")


def spectra_of(
    scene: Scene, weights: Values, series: Series, ranks: Int[np.ndarray, "band wave"]
) -> Spectra:
    """With the axes `(series, field)` first."""
    frames, response = scene.frames, scene.response
    middles, count = ranks.mean(axis=1), len(frames.order)
    numbers = frames.wavenumbers[frames.order][ranks.clip(max=count - 1)].mean(axis=1)
    shares = np.diff([0, *(middles[1:] + middles[:-1] + 1) / 2, count]).clip(min=0) / count

    second = np.flatnonzero(~frames.fresh)[0]
    remains = between(response.remains[second], response.ranks, middles)
    remains /= np.exp(response.growth[second])
    rates = -np.log(remains.clip(_FORGOTTEN, 0.999)) * frames.unit / frames.spans[second]
    ages = (frames.times - frames.setup.record.times[0, frames.places[1]]) / frames.unit
    ages = np.maximum.accumulate(np.where(series >= 0, ages[series], 0), axis=1)

    moments = {}
    for name in {part.carrier for part in scene.parts if not is_shared(part)} | {"one"}:
        carried = stacked(weights * scene.carrier(name), series)
        moments[name] = carried @ carried.mT / count
    lengths = {part.kind: numbers * part.length(frames.lattice) for part in scene.parts}
    own = ages[:, None], lengths, shares, rates, stacked(response.growth, series)[..., 0]
    own = jax.tree.map(lambda a: np.broadcast_to(a, (len(series), len(rates), a.shape[-1])), own)
    return Spectra(moments, *own)


def deviations(
    part: Part, sizes: Sizes, wavenumbers: Float[Any, " effect"], steps: float, xp: Any = jnp
) -> Float[Array, " effect"]:
    """Of the effects of a shared part, in a record of so many steps."""
    count = len(wavenumbers)
    if part.has_spectrum:
        spectrum = part.spectrum(sizes, wavenumbers)
        return sizes[part.name] * xp.sqrt(spectrum / spectrum.sum())
    if isinstance(part.memory, str):
        return xp.full(count, sizes[part.name])
    orders = np.arange(_ORDERS)
    phases = np.pi * orders / steps * sizes[f"{part.name} duration"]
    spectrum = (orders < xp.maximum(steps, count)) / (1 + phases**2)
    return sizes[part.name] * xp.sqrt(spectrum[:count] / spectrum.sum())


def stacked(
    values: Float[np.ndarray, "*batch step field entry"], series: Series
) -> Float[np.ndarray, "*batch series field frame entry"]:
    """Padding is zero."""
    return np.where(series[..., None, None] >= 0, values[..., series, :, :], 0).swapaxes(-2, -3)


def between(
    values: Float[np.ndarray, "*batch knot"], knots: np.ndarray, at: np.ndarray
) -> Float[np.ndarray, "*batch point"]:
    return values @ np.array([np.interp(at, knots, unit) for unit in np.eye(len(knots))])
