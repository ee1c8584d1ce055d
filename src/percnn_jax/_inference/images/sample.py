"""Some waves of some frames: enough to estimate the sizes, at a cost that no image raises."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._inference.images.errors import Errors
from percnn_jax._inference.images.scene import Scene
from percnn_jax._inference.images.spectra import Spectra, between, is_shared, spectra_of, stacked
from percnn_jax._model.noise import Mask, Values
from percnn_jax._model.parts import Part
from percnn_jax._posterior.devices import pytree, static

Columns = Float[Any, "series field band frame wave column"]

_BANDS, _WIDEST = 48, 8
_READINGS = 6000  # Of each field, that show how its noise depends on the signal.
# White noise of this share of the residuals is added. Without it, the finest detail of blurred
# noise would seem exact, and the grid's own error there would decide the fit.
_NUGGET = 0.02
_ERASED = 4  # The power of the share of a wave that is erased, by which it counts.
_RAREST = 0.2  # The least that a reading counts for, among noise that lasts.
_VAGUE = 100.0  # In units of the noise. A start with more would cost digits, and change nothing.


@pytree
class Scatter:
    """Single readings, less the instrument's gains and offsets."""

    bases: Float[Any, "4 series field frame reading"]
    """The white noise's variance: for each of its sizes, and what is stated."""
    squares: Float[Any, "series field frame reading"]
    counts: Float[Any, "series field frame reading"]
    """For how many readings each counts."""
    lasting: Float[Any, "series field frame reading"]
    """The variance that the sample adds."""


@pytree
class Sample:
    parts: tuple[Part, ...] = static()
    """Of the first field. All have the same kinds."""
    names: tuple[str, ...] = static()
    wavenumbers: tuple[Float[Any, " effect"], ...]
    """Of each shared part's effects."""
    steps: Float[Any, ""]
    """The record's length, in usual ones."""
    spectra: Spectra
    filled: Float[Any, ""]
    """The share of the readings that count. With gaps, the waves are not independent."""
    whites: Float[Any, "series field frame 4"]
    """The mean of each of the scatter's bases, as weighed."""
    starts: Float[Any, "series field band frame"]
    """What a draw of the start's prior leaves in each frame."""
    errors: Columns
    shared: Columns
    changes: Columns
    """What the coefficients and some other unknowns do, by one deviation of their priors."""
    scatter: Scatter


@dataclass(frozen=True, eq=False)
class Sampler:
    scene: Scene
    variances: Values
    """Of the white noise, as last estimated."""
    lasting: Values
    of_sample: Values
    """That part of it which does not follow the white noise."""

    @classmethod
    def of(cls, errors: Errors) -> "Sampler":
        return cls(errors.scene, errors.variances, errors.lasting, errors.of_sample)

    @cached_property
    def weights(self) -> Values:
        """With a mean square of one over the readings that count in full."""
        even, used = 1 / (self.variances + self.lasting), self.scene.noise.used
        return np.sqrt(self._shares * even / _mean(even, used))

    @cached_property
    def _shares(self) -> Values:
        """Of a whole reading, that each is worth."""
        noise, total = self.scene.noise, self.variances + self.lasting
        return (noise.present & ~noise.wild) * total / (total + noise.doubts)

    @cached_property
    def ranks(self) -> Int[np.ndarray, "band wave"]:
        """All of the longest waves, and ever fewer of the others."""
        count = len(self.scene.frames.order)
        width = int(np.clip(count // _BANDS, 1, _WIDEST))
        bands = np.arange(count // width)
        if len(bands) > 4 * _BANDS // 3:
            others = np.geomspace(_BANDS // 2, bands[-1], _BANDS // 2).round().astype(int)
            bands = np.union1d(bands[: _BANDS // 2], others)
        return width * bands[:, None] + np.arange(width)

    def columns(self, each: Iterable[Values]) -> Columns:
        frames, (series, count) = self.scene.frames, self.scene.frames.sample.shape
        bands, width = self.ranks.shape
        columns = [np.zeros((series, self.weights.shape[1], bands, count, width, 0))]
        for values in each:
            weighed = stacked(np.where(self.weights > 0, self.weights * values, 0), frames.sample)
            columns.append(frames.waves(weighed)[..., self.ranks, None].swapaxes(2, 3))
        return np.concatenate(columns, axis=5)

    def sample(self, changes: Sequence[Values], residuals: Values) -> Sample:
        scene, frames, levels = self.scene, self.scene.frames, self._levels
        series, parts = frames.sample, tuple(p for p in scene.parts if p.field == 0)
        shared = [part for part in parts if is_shared(part)]
        whites = stacked(self.weights**2 * self._bases, series).mean(axis=4)
        shares = stacked(self._shares, series).mean(axis=3)
        filled = np.average(shares, weights=shares)
        # A frame with few readings would count as much as any other, so noise makes up the rest.
        fill = (filled - shares).clip(min=0) * (shares > 0) * levels**2
        whites[3] += fill
        again = scene.noise.used & np.roll(scene.noise.used, 1, axis=0)
        fleeting = _mean((residuals - np.roll(residuals, 1, axis=0)) ** 2, again) / 2
        nugget = _NUGGET * stacked(fleeting * self._shares, series)
        errors = self.columns([scene.errors]) + self._carried([scene.lit])
        dither = np.sqrt(fill + nugget.mean(axis=3))[:, :, None, :, None, None]
        errors += dither * np.random.default_rng(0).standard_normal(errors.shape)
        return Sample(
            parts=parts,
            names=tuple(size.name for size in scene.sizes),
            steps=frames.length,
            spectra=spectra_of(scene, self.weights, series, self.ranks),
            wavenumbers=tuple(scene.shared_waves(part, series.shape[1]) for part in shared),
            filled=filled,
            whites=np.moveaxis(whites, 0, 3),
            starts=self._by_band(self._deviations) * self._remains,
            errors=errors,
            shared=np.concatenate([self.columns([]), *map(self._effects, shared)], axis=5),
            changes=self.columns(changes) - self._carried(changes),
            scatter=self._scatter(residuals),
        )

    def _effects(self, part: Part) -> Columns:
        scene = self.scene
        if part.extent == "lighting":
            features = _features(scene.lit)
            lit, start = ((own * wave for wave in scene.lighting) for own in (scene.lit, features))
            return self.columns(lit) - self._carried(start)
        if part.on_sample:
            return self.columns(scene.paces[part.kind].effects)
        carrier, series = scene.carrier(part.carrier), scene.frames.sample
        if part.memory != "none":
            return self.columns([carrier])
        frames = np.eye(series.shape[1])
        return self.columns([carrier]) * frames[:, None] - self._carried([carrier]) * frames[0]

    def _carried(self, each: Iterable[Values]) -> Columns:
        """What the sample makes of the features in the first frame of each.

        The errors gain the fitted start's, so that other parts may claim them. A gain or another
        change loses its own, or it would be rewarded for letting that start shrink. Only waves that
        the sample erases count. Of the others, an average response says too little.
        """
        frames, response = self.scene.frames, self.scene.response
        firsts = frames.firsts[frames.sample[:, 0]]
        seen = self.scene.noise.present.any(axis=0)
        shares = self._deviations / (response.deviations + 1e-300)
        lasts = np.flatnonzero(np.roll(frames.fresh, -1))[frames.places[1]]
        erased = 1 - (response.remains / np.exp(response.growth))[lasts].clip(0, 1)
        remains = (self._by_band(shares * erased**_ERASED) * self._remains)[..., None, None]
        waves = [frames.waves(seen * _features(values[firsts]))[..., self.ranks] for values in each]
        shape = -1, *remains.shape[:2], *self.ranks.shape
        return remains * np.moveaxis(np.reshape(waves, shape), 0, 4)[:, :, :, None]

    @cached_property
    def _levels(self) -> Float[np.ndarray, "field 1"]:
        """Of the noise."""
        return np.sqrt(_mean(self.variances + self.lasting, self.scene.noise.used))[0]

    @property
    def _deviations(self) -> Float[np.ndarray, "step field shell"]:
        return np.minimum(self.scene.response.deviations, _VAGUE * self._levels)

    @property
    def _remains(self) -> Float[np.ndarray, "series field band frame"]:
        return self._by_band(self.scene.response.remains * self.weights.mean(axis=2, keepdims=True))

    def _by_band(
        self, values: Float[np.ndarray, "step field shell"]
    ) -> Float[np.ndarray, "series field band frame"]:
        shells = stacked(values, self.scene.frames.sample)
        return between(shells, self.scene.response.ranks, self.ranks.mean(axis=1)).mT

    @cached_property
    def _bases(self) -> Float[np.ndarray, "4 step field sensor"]:
        noise, lit = self.scene.noise, self.scene.lit
        kinds = [size.name.split()[0] for size in noise.sizes]

        def of(kind: str) -> Values:
            sizes = {size.name: float(own == kind) for size, own in zip(noise.sizes, kinds)}
            return noise.variances(sizes, lit, np)

        stated = of("")
        return np.array([*(of(kind) - stated for kind in kinds[:3]), stated])

    def _scatter(self, residuals: Values) -> Scatter:
        scene, series = self.scene, self.scene.frames.sample
        sensors = np.random.default_rng(0).permutation(residuals.shape[2])
        sensors = sensors[: max(_READINGS // series.size, 1)]
        # Noise that lasts shows its size less often than it is read.
        white = _mean(self.variances / (self.variances + self.lasting), scene.noise.used)
        # The start has taken up much of the first frame's noise.
        counts = scene.noise.used * np.maximum(white, _RAREST) * ~scene.frames.fresh[:, None, None]
        arrays = self._bases, np.where(scene.noise.used, residuals, 0) ** 2, counts, self.of_sample
        return Scatter(*(stacked(own[..., sensors], series) for own in arrays))


def _mean(values: Values, where: Mask) -> Float[np.ndarray, "1 field 1"]:
    total = np.where(where, values, 0).sum((0, 2), keepdims=True)
    return total / where.sum((0, 2), keepdims=True).clip(min=1) + 1e-300


def _features(values: Values) -> Values:
    return values - values.mean(axis=2, keepdims=True)
