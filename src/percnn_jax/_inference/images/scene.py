"""The readings beside a fitted signal, where every latent part adds to them linearly.

All is in units of each field's deviation. A part of the sample is taken as what it does to the
readings, so the rollout needs no kicks. The parts that the signal carries are a gain's logarithm.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from percnn_jax._inference.images.frames import Frames
from percnn_jax._model.instrument import instrument_parts
from percnn_jax._model.noise import Noise, Values
from percnn_jax._model.parts import Part, lighting_waves
from percnn_jax._model.process import grain, process_parts
from percnn_jax._model.sizes import Size


class Pace(NamedTuple):
    """What it does to the signal if the reaction or the transport strays by each of some waves."""

    effects: Float[np.ndarray, "wave step field sensor"]
    wavenumbers: Float[np.ndarray, " wave"]
    """In space. They are zero for cosines in time."""
    uniform: Values
    """The effect of the first wave."""
    mimic: Float[np.ndarray, "wave weight"] | None = None
    """The changes of the weights that stand for what was taken out of the `effects`."""


class Response(NamedTuple):
    """How the sample answers a push, on average over waves of about one length."""

    ranks: Float[np.ndarray, " shell"]
    """Among the waves, from the longest."""
    remains: Float[np.ndarray, "step field shell"]
    """Of a wave in the start."""
    growth: Float[np.ndarray, "step field 1"]
    """The logarithm of what remains of a uniform change."""
    deviations: Float[np.ndarray, "step field shell"]
    """Of such a wave, under the start's prior."""


@dataclass(frozen=True, eq=False)
class Scene:
    frames: Frames
    noise: Noise
    signal: Values
    gain: Values
    response: Response
    paces: Mapping[str, Pace]
    """By the kind of part. One that is not here is left out."""
    lamp: bool = False
    """Whether the user says that there is one."""
    profile: Values | float = 1.0
    """The white noise's variance, relative to its mean. Correlated noise follows it."""
    remainder: Values | float = 0.0
    """What the paces add to the signal beyond their linear effects, as last estimated."""

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        frames, parts = self.frames, []
        for f in range(self.signal.shape[1]):
            parts += instrument_parts(f, frames, lamp=self.lamp)
            intervals = frames.setup.record.intervals
            process = process_parts(f, intervals, image=True) if frames.fixed else []
            parts += [part for part in process if part.kind in self.paces or not part.is_pace]
            if process and "patches" in self.paces:
                parts.append(grain(f))
        return tuple(parts)

    @property
    def sizes(self) -> list[Size]:
        """Field by field."""
        sizes = self.noise.sizes + [size for part in self.parts for size in part.sizes]
        return sorted(sizes, key=lambda size: int(size.name.split()[1]))

    @cached_property
    def lit(self) -> Values:
        return self.gain * self.signal

    @property
    def fading(self) -> Float[np.ndarray, "step field 1"]:
        """The gain's steady trend."""
        ages = self.frames.ages
        slopes = np.polyfit(ages, np.log(self.gain).mean(axis=2), 1)[0]
        return np.exp(np.outer(ages, slopes))[..., None]

    @property
    def errors(self) -> Values:
        """The noise, and the whole linear effect of every part."""
        return self.noise.targets - self.lit * (1 - np.log(self.gain)) - self.gain * self.remainder

    def carrier(self, name: str) -> Values:
        """Of a part that differs from place to place."""
        match name:
            case "signal":
                return self.lit
            case "aged signal":
                return self.lit * self.frames.ages[:, None, None]
            case "noise":
                return np.sqrt(self.profile) * np.ones(self.signal.shape)
            case "population":
                sizes = np.abs(self.signal)
                return np.sqrt(sizes / (sizes.mean((0, 2), keepdims=True) + 1e-30))
            case "reaction":
                # The pushes that add up to the response to a steady pace.
                frames, growth = self.frames, self.response.growth
                steady = self.paces["patches"].uniform
                spans = np.where(frames.fresh, np.inf, frames.spans / frames.unit)[:, None, None]
                kept = np.exp(growth - np.roll(growth, 1, axis=0)) * np.roll(steady, 1, axis=0)
                return (steady - kept) / spans
        return np.ones(self.signal.shape)

    def shared_waves(self, part: Part, frames: int) -> Float[np.ndarray, " effect"]:
        """The wavenumber of each effect that a shared part has in a series of so many frames."""
        if part.is_pace:
            return self.paces[part.kind].wavenumbers
        if part.extent == "lighting":
            return np.zeros(len(self.lighting))
        return np.zeros(frames if part.memory == "none" else 1)

    @cached_property
    def lighting(self) -> Float[np.ndarray, "wave sensor"]:
        return lighting_waves(self.frames.lattice.shape)
