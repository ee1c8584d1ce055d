"""The gains and offsets that an image's readings show, and the readings that these predict."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from percnn_jax._inference.images.errors import Errors
from percnn_jax._inference.images.frames import Series
from percnn_jax._inference.images.scene import Scene
from percnn_jax._inference.images.spectra import is_shared
from percnn_jax._inference.images.whitener import Whitener
from percnn_jax._model.explanation import Explanation
from percnn_jax._model.noise import Values

_FURTHEST = 1.0  # That one step moves a gain's logarithm.


@dataclass(frozen=True, eq=False)
class Calibration:
    errors: Errors
    patterns: Mapping[str, Values]
    """The most probable effect of each kind of gain and offset, before its carrier."""
    strays: Values | float = 0.0
    """The same of the sample's paces, which the signal lacks."""
    amplitudes: Mapping[str, Float[np.ndarray, "step field wave"]] = field(default_factory=dict)
    """Of those."""

    @classmethod
    def of(cls, whitener: Whitener) -> "Calibration":
        """The gain takes one step of Newton's method."""
        errors, scene, patterns, amplitudes = whitener.errors, whitener.errors.scene, {}, {}
        left, strays = np.nan_to_num(scene.errors), np.zeros(scene.signal.shape)
        for part, effects in whitener.effects().items():
            if part.is_pace:
                amplitudes[part.kind] = waves = _by_step(effects[:, :, None], whitener.series)
                strays += np.einsum("kfw,wkfs->kfs", waves, scene.paces[part.kind].effects)
            else:
                pattern = effects[..., None] if part.memory == "none" else effects[:, :, None]
                pattern = pattern @ scene.lighting if part.extent == "lighting" else pattern
                patterns[part.kind] = _by_step(pattern, whitener.series)
                left = left - patterns[part.kind] * scene.carrier(part.carrier)
        patterns |= _of_pixels(errors, left - scene.gain * strays, whitener.precisions)
        found = cls(errors, patterns, scene.gain * (strays + scene.remainder), amplitudes)
        ages = scene.frames.ages[:, None, None]
        logs = found._sum("flicker", "lighting") + ages * found._sum("fading")
        change = logs - np.log(scene.gain)
        gain = scene.gain * np.exp(change.clip(-_FURTHEST, _FURTHEST))
        return found.within(replace(scene, gain=gain))

    def within(self, scene: Scene) -> "Calibration":
        return replace(self, errors=Errors(scene, self.errors.sizes))

    @property
    def scene(self) -> Scene:
        return self.errors.scene

    @cached_property
    def expected(self) -> Values:
        """A pixel's gain stays out of `lit`, or smooth parts could imitate it."""
        offsets = self._sum("background", "offset", "shading")
        return self.scene.lit * (1 + self._sum("gain")) + offsets

    @property
    def scatter(self) -> Values:
        return self.scene.noise.targets - self.expected - self.strays

    @property
    def spreads(self) -> Values:
        """Of the readings about that. A gain or an offset that few readings show is in doubt."""
        errors, precisions = self.errors, Whitener(self.errors).precisions
        spreads = errors.variances + errors.lasting
        for part in errors.fixed + [part for part in errors.shared if part.memory == "none"]:
            prior = (errors.size(part) * self.scene.carrier(part.carrier)) ** 2
            shown = (prior * precisions).sum(axis=2 if is_shared(part) else 0, keepdims=True)
            spreads = spreads + prior / (1 + shown)
        return spreads

    def explanation(self, amplitudes: Mapping[str, int]) -> Explanation:
        scene, patterns = self.scene, dict(self.patterns)
        if "gain" in patterns:
            patterns["gain"] = np.log((1 + patterns["gain"]).clip(min=1e-6))
        fields = range(scene.signal.shape[1])
        named = {f"{kind} {f}": own[:, f] for kind, own in patterns.items() for f in fields}
        given = scene.frames, scene.noise, self.errors.variances
        return Explanation(*given, named, self.scatter, amplitudes)

    def _sum(self, *kinds: str) -> Values:
        zeros = np.zeros(self.scene.signal.shape)
        return sum((self.patterns[kind] for kind in kinds if kind in self.patterns), zeros)


def _of_pixels(errors: Errors, left: Values, precisions: Values) -> dict[str, Values]:
    """By least squares on each pixel's series, with the priors of its gain and offset."""
    if not (parts := errors.fixed):
        return {}
    scene, sizes = errors.scene, np.stack([errors.size(part) for part in parts], axis=2)
    columns = sizes * np.stack([scene.carrier(part.carrier) for part in parts], axis=3)
    weighed, firsts = columns * precisions[..., None], np.flatnonzero(scene.frames.fresh)
    gram = np.add.reduceat(weighed[..., None] * columns[..., None, :], firsts)
    pulls = np.add.reduceat(weighed * left[..., None], firsts)[..., None]
    found = sizes * np.linalg.solve(np.eye(len(parts)) + gram, pulls)[..., 0]
    return {part.kind: found[scene.frames.places[1], ..., i] for i, part in enumerate(parts)}


def _by_step(values: Float[np.ndarray, "series field frame entry"], series: Series) -> Values:
    values = np.broadcast_to(values, (*values.shape[:2], series.shape[1], values.shape[3]))
    return values.swapaxes(1, 2)[series >= 0][np.argsort(series[series >= 0])]
