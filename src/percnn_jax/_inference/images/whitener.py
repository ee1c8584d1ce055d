"""From the errors of an image to the filters that whiten them: by pixel, by wave, and shared."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._inference.images.errors import Errors
from percnn_jax._inference.images.frames import Series
from percnn_jax._inference.images.spectra import deviations, stacked
from percnn_jax._model.noise import Mask, Values
from percnn_jax._model.parts import Part
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.waves import Waves
from percnn_jax._posterior.whitening import (
    Bands,
    Filter,
    Pixels,
    Shared,
    Stacked,
    Whitening,
    each_series,
)

Effects = Float[np.ndarray, "series field effect"]

_TYPICAL = 8  # Pixels, that stand for all in what their filter does to the waves.


class _Stage(NamedTuple):
    filter: Any
    log_determinant: float
    """Halved, of the covariance that it whitens."""


@dataclass(frozen=True, eq=False)
class Whitener:
    errors: Errors
    within: Mask | bool = True
    """The readings that count."""

    def whitening(self, shrinking: Float[np.ndarray, "segment field"]) -> Whitening:
        scene, frames, series = self.errors.scene, self.errors.scene.frames, self.series
        filters, log_determinant = self._filters
        counts = (scene.noise.used & self.within).sum((0, 2))
        units = np.sqrt(np.mean(self.errors.variances + self.errors.lasting, axis=(0, 2)))
        tilt = self._tilt(shrinking)
        log_determinant -= np.sum(tilt**2) / 2  # Which the tilt adds to the loss.
        return Whitening(
            frames=np.where(series >= 0, frames.places[0][series], len(frames.setup.record.times)),
            segments=frames.places[1][series],
            gain=self._stacked(scene.gain / frames.scale),
            target=self._stacked(scene.errors + scene.lit) * (self._weights > 0),
            filters=filters,
            units=units * frames.scale[:, 0],
            counts=counts,
            log_determinant=counts @ np.log(units) - log_determinant,
            draw=np.zeros(frames.setup.record.values.shape),
            tilt=tilt,
        )

    def effects(self) -> dict[Part, Effects]:
        """The most probable of each shared part."""
        if not (parts := self.errors.shared):
            return {}
        errors = self._stacked(self.errors.scene.errors) * (self._weights > 0)
        with precision(True):
            pulls = self._deviations * np.asarray(_pulls(self._local.filter, errors))
        effects = self._deviations * np.linalg.solve(self._precision, pulls[..., None])[..., 0]
        return dict(zip(parts, np.split(effects, np.cumsum([*map(self._count, parts)]), axis=2)))

    @cached_property
    def series(self) -> Series:
        return self.errors.scene.frames.series(lasting=bool(self.errors.of_waves))

    @cached_property
    def precisions(self) -> Values:
        """The squared weight of each reading."""
        noise = self.errors.scene.noise
        return (noise.present & ~noise.wild & self.within) / (1 / self._even + noise.doubts)

    @cached_property
    def _even(self) -> Values:
        """The same if every reading counted. They leave white noise of about one."""
        total = self.errors.variances + self.errors.lasting
        return 1 / total / np.mean(self.errors.variances / total, (0, 2), keepdims=True)

    @cached_property
    def _weights(self) -> Stacked:
        return self._stacked(np.sqrt(self.precisions))

    def _stacked(self, values: Float[np.ndarray, "*batch step field sensor"]) -> Stacked:
        flat = stacked(values, self.series)
        return flat.reshape(*flat.shape[:-1], *self.errors.scene.frames.lattice.shape)

    def _for_each(self, tree: Any) -> Any:
        batch = self._weights.shape[:2]
        return jax.tree.map(lambda array: np.broadcast_to(array, (*batch, *array.shape)), tree)

    def _directions(self, weights: Stacked) -> Float[np.ndarray, "part frame series field *sensor"]:
        scene, weights = self.errors.scene, np.moveaxis(weights, 2, 0)
        directions = np.zeros((0, *weights.shape))
        for part in self.errors.of_pixels:
            size = self.errors.size(part) * self._copies(part) ** 0.5
            effect = np.moveaxis(self._stacked(size * scene.carrier(part.carrier)), 2, 0)
            directions = np.concatenate([directions, [Pixels(weights, directions)(effect)]])
        return directions

    def _pixels(self) -> _Stage:
        directions, used = self._directions(self._weights), self.errors.scene.noise.used
        total = np.log1p((directions**2).sum(axis=1)).sum()
        total -= np.log(self.precisions[used & self.within]).sum()
        return _Stage(Pixels(self._weights, np.moveaxis(directions, (0, 1), (2, 3))), total / 2)

    def _bands(self) -> _Stage:
        if not self.errors.of_waves:
            return _Stage(None, 0.0)
        frames, ranks = self.errors.scene.frames, self.errors.bands(self.series)
        roots = np.linalg.cholesky(self._left_by_pixels())
        gaps = self._weights < self._stacked(np.sqrt(self._even)) / 2
        read = ((self._weights > 0) & ~gaps).reshape(*gaps.shape[:3], -1).mean(axis=3)
        # The filter looks only back, so the frames after the last reading need no filling.
        reached = np.cumsum(read[..., ::-1], axis=2)[..., ::-1] > 0
        matrices = np.linalg.inv(roots) * reached[:, :, None, :, None]
        gaps &= np.expand_dims(reached, tuple(range(3, gaps.ndim)))
        count = len(frames.order)
        logs, widths = np.log(np.diagonal(roots, 0, 3, 4)), (ranks < count).sum(axis=1)
        order = np.append(frames.order, count)[ranks.clip(max=count)]
        largest = np.linalg.norm(matrices[:, :, [0, -1]], 2, (3, 4)).max(axis=2) ** 2 + 1e-30
        waves, order = self._for_each((Waves.on(frames.lattice), order))
        bands = Bands(waves, order, matrices, gaps if gaps.any() else None, largest)
        return _Stage(bands, np.einsum("sfbt,b,sft->", logs, widths, read))

    def _left_by_pixels(self) -> Float[np.ndarray, "series field band frame frame"]:
        """The covariance of each band, after the filter of the pixels."""
        errors, series, even = self.errors, self.series, np.sqrt(self._even)
        identity = np.eye(series.shape[1])
        white = stacked(self._even * errors.variances - 1, series).mean(axis=3)[:, :, None, None]
        excess = errors.covariances(errors.of_waves, even, series) + white * identity
        if not errors.of_pixels:
            return identity + excess
        # That filter as a matrix, at pixels from the darkest to the brightest.
        directions = self._directions(self._stacked(even))
        order = np.argsort(errors.scene.lit.sum((0, 1)))
        typical = order[(2 * np.arange(_TYPICAL) + 1) * len(order) // (2 * _TYPICAL)]
        pixels = Pixels(1.0, directions.reshape(*directions.shape[:4], -1)[..., typical, None])
        matrices = np.moveaxis(pixels(identity[:, None, None, None]), (0, 3), (3, 0))[:, :, :, None]
        return identity + sum(matrix @ excess @ matrix.mT for matrix in matrices) / _TYPICAL

    def _shared(self) -> Shared:
        scene = self.errors.scene
        by_frame, whole, lighting = list[Values](), list[Values](), scene.lighting[:0]
        for part in self.errors.shared:
            if part.extent == "lighting":
                lighting = scene.lighting
            elif part.on_sample:
                whole += [*(scene.gain * scene.paces[part.kind].effects)]
            else:
                (by_frame if part.memory == "none" else whole).append(scene.carrier(part.carrier))
        fleeting, lasting = (
            np.moveaxis(self._stacked(np.reshape(own, (-1, *scene.signal.shape))), 0, 2)
            for own in (by_frame, whole)
        )
        lighting = self._for_each(lighting.reshape(-1, *scene.frames.lattice.shape))
        return Shared(fleeting, lasting, lighting, self._stacked(scene.lit))

    def _count(self, part: Part) -> int:
        """Of its shared effects."""
        return len(self.errors.scene.shared_waves(part, self.series.shape[1]))

    def _copies(self, part: Part) -> int:
        """Each series takes what lasts for its own, with so many times the variance.

        That overstates every covariance, so it errs on the safe side.
        """
        return 1 if part.memory == "none" else self.errors.scene.frames.blocks

    @cached_property
    def _deviations(self) -> Effects:
        scene, steps = self.errors.scene, self.errors.scene.frames.length

        def of(part: Part, sizes: dict[str, float]) -> Array:
            numbers = scene.shared_waves(part, self.series.shape[1])
            return self._copies(part) ** 0.5 * deviations(part, sizes, numbers, steps, np)

        rows = [np.hstack([of(p, own) for p in self.errors.shared]) for own in self.errors.by_field]
        return np.broadcast_to(rows, (len(self.series), *np.shape(rows)))

    @cached_property
    def _local(self) -> _Stage:
        """All but the mixing of the shared effects."""
        pixels, bands = self._pixels(), self._bands()
        count = sum(map(self._count, self.errors.shared))
        mixing = np.zeros((*self._weights.shape[:2], count, count))
        filters = Filter(pixels.filter, bands.filter, self._shared() if count else None, mixing)
        return _Stage(filters, pixels.log_determinant + bands.log_determinant)

    @cached_property
    def _precision(self) -> Float[np.ndarray, "series field effect effect"]:
        """Of the shared effects, in units of their priors."""
        with precision(True):
            gram = np.asarray(_gram(self._local.filter), float)
        scaled = self._deviations[..., None] * (gram + gram.mT) / 2 * self._deviations[:, :, None]
        values, vectors = np.linalg.eigh(scaled)
        return (vectors * (1 + values.clip(min=0))[:, :, None]) @ vectors.mT

    @cached_property
    def _filters(self) -> _Stage:
        filters, log_determinant = self._local
        if not filters.shared:
            return self._local
        lower = np.linalg.cholesky(self._precision)
        inner = np.linalg.inv(lower @ (lower.mT + np.eye(lower.shape[2])))
        mixing = self._deviations[..., None] * inner * self._deviations[:, :, None]
        log_determinant += np.log(np.diagonal(lower, 0, 2, 3)).sum()
        return _Stage(replace(filters, mixing=mixing), log_determinant)

    def _tilt(self, shrinking: Float[np.ndarray, "segment field"]) -> Stacked:
        """A brighter first frame would let the start shrink, as its prior would like.

        That prior was scaled to this very frame, so it says nothing of the gain. Its pull would
        bias any rate of decay, and this cancels it.
        """
        frames, firsts, weights = self.errors.scene.frames, self.series[:, 0], self._weights
        if [part.kind for part in self.errors.shared[:1]] != ["flicker"]:
            return np.zeros(weights.shape)
        first = (weights > 0).reshape(*weights.shape[:3], -1).any(axis=3).argmax(axis=2)
        pulls = frames.fresh[firsts, None] * shrinking[frames.places[1][firsts], : weights.shape[1]]
        chosen = np.arange(self._deviations.shape[2]) == first[..., None]
        centres = -pulls[..., None] * chosen * self._deviations**2
        with precision(True):
            return np.asarray(_filtered_effects(self._filters.filter, centres))


@program
@each_series
def _gram(filters: Filter) -> Float[Array, "effect effect"]:
    units = jnp.eye(len(filters.mixing), dtype=filters.mixing.dtype)
    return jax.lax.map(lambda unit: filters.pull(filters.response(unit)), units)


@program
@each_series
def _pulls(filters: Filter, errors: Float[Array, "frame *sensor"]) -> Float[Array, " effect"]:
    return filters.pull(filters.local(errors))


@program
@each_series
def _filtered_effects(
    filters: Filter, effects: Float[Array, " effect"]
) -> Float[Array, "frame *sensor"]:
    assert filters.shared is not None
    return filters(filters.shared(effects))
