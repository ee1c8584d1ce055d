"""A scene with the sizes of its parts."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float, Int

from percnn_jax._inference.images.frames import Series
from percnn_jax._inference.images.scene import Scene
from percnn_jax._inference.images.spectra import is_shared, spectra_of
from percnn_jax._model.noise import Values
from percnn_jax._model.parts import Part
from percnn_jax._model.sizes import Shape

_MOST_BANDS, _MOST_ENTRIES = 1024, 500_000  # Of one field's covariances in one series.


@dataclass(frozen=True, eq=False)
class Errors:
    """Its parts are the first field's, for the kinds that any field has."""

    scene: Scene
    sizes: Mapping[str, float]
    """A part that is absent has zero, or is not among them."""

    @cached_property
    def variances(self) -> Values:
        """Of the white noise."""
        return self.scene.noise.variances(defaultdict(float, self.sizes), self.scene.lit, np)

    @property
    def profile(self) -> Values:
        return self.variances / self.variances.mean((0, 2), keepdims=True)

    @cached_property
    def lasting(self) -> Values:
        """The usual variance of the noise that is not white, nor a gain or an offset."""
        return self.of_sample + self._usual([p for p in self.of_waves if p.finding == "correlated"])

    @cached_property
    def of_sample(self) -> Values:
        """The sample's part in that."""
        return self._usual([part for part in self.of_waves if part.on_sample])

    def _usual(self, parts: Sequence[Part]) -> Values:
        scene = self.scene
        total, sample = np.zeros(scene.signal.shape), scene.frames.sample[:1]
        for part in parts:
            covariances = self.covariances([part], np.ones(scene.signal.shape), sample)[0]
            usual = np.diagonal(covariances, 0, 2, 3).mean(axis=(1, 2))[:, None]
            total += usual * (1 if part.carrier == "reaction" else scene.carrier(part.carrier) ** 2)
        return total

    @property
    def shared(self) -> list[Part]:
        """In the order of the effects of `Shared`."""
        shared = filter(is_shared, self._parts)
        return sorted(shared, key=lambda part: (part.memory != "none", part.extent == "lighting"))

    @property
    def of_pixels(self) -> list[Part]:
        return [part for part in self.fixed if part.extent == "sensor"]

    @property
    def fixed(self) -> list[Part]:
        """Those that give each pixel a gain or an offset of its own."""
        return [part for part in self._parts if part.memory == "record" and not is_shared(part)]

    @property
    def of_waves(self) -> list[Part]:
        return [part for part in self._parts if not (is_shared(part) or part in self.of_pixels)]

    def size(self, part: Part) -> Float[np.ndarray, "field 1"]:
        return np.array([[own[part.name]] for own in self.by_field])

    @cached_property
    def by_field(self) -> list[dict[str, float]]:
        """Each field's sizes, under the names of the first's."""
        listed, fields = self.scene.sizes, self.scene.signal.shape[1]
        values = [self.sizes.get(size.name, float(isinstance(size, Shape))) for size in listed]
        names = [size.name for size in listed]
        return [dict(zip(names, own)) for own in np.reshape(values, (fields, -1))]

    def bands(self, series: Series) -> Int[np.ndarray, "band wave"]:
        """The ranks of all waves. The last band may run beyond them."""
        count = len(self.scene.frames.order)
        width = -(-count // min(_MOST_BANDS, _MOST_ENTRIES // series.shape[1] ** 2))
        return np.arange(count + -count % width).reshape(-1, width)

    def covariances(
        self, parts: Sequence[Part], weights: Values, series: Series
    ) -> Float[np.ndarray, "series field band frame frame"]:
        spectra = spectra_of(self.scene, weights, series, self.bands(series))

        def of(index: int, field: int) -> np.ndarray:
            own = jax.tree.map(lambda array: array[index, field], spectra)
            return own.total(parts, self.by_field[field], np)

        return np.array([[of(s, f) for f in range(weights.shape[1])] for s in range(len(series))])

    @cached_property
    def _parts(self) -> list[Part]:
        return [part for part in self.scene.parts if part.field == 0 and self.size(part).any()]
