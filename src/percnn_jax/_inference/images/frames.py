"""The readings as whole frames, and those frames in series that are short enough to factorise."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._model.noise import Values
from percnn_jax._model.readings import Readings
from percnn_jax._posterior.waves import Lattice, transform, wavenumbers

Series = Int[np.ndarray, "series frame"]
"""The steps of each, padded with -1."""

_LONGEST, _SAMPLED, _RUN = 64, 24, 4  # Frames: in a series, in its sample, and next to each other.


@dataclass(frozen=True, eq=False)
class Frames(Readings):
    """Every sensor has its place in every frame, whether or not it is read."""

    @cached_property
    def sensors(self) -> Int[np.ndarray, "step measured reading"]:
        return np.broadcast_to(np.arange(self._present.shape[2]), self._present.shape)

    def of_signal(self, signal: Float[np.ndarray, "frame segment field *sensor"]) -> Values:
        steps = np.asarray(signal, float)[self.places][:, : len(self.scale)]
        return steps.reshape(*steps.shape[:2], -1) / self.scale

    def as_signal(self, values: Values, fill: float = np.nan) -> np.ndarray:
        """The inverse of `of_signal`."""
        signal = np.full(self.setup.record.values.shape, fill)
        shape = *values.shape[:2], *signal.shape[3:]
        signal[*self.places, : len(self.scale)] = (self.scale * values).reshape(shape)
        return signal

    @cached_property
    def lattice(self) -> Lattice:
        """Sensors that are no lattice are taken in their order, evenly over the domain."""
        data = self.setup.data
        if data.fills_domain:
            return self.setup.coarse
        shape = data.values.shape[3:]
        spacing = np.ptp(data.extent, axis=1)[: len(shape)] / shape
        return Lattice(shape, tuple(spacing.tolist()), (False,) * len(shape))

    @cached_property
    def order(self) -> Int[np.ndarray, " wave"]:
        """From the longest wave to the shortest."""
        return np.argsort(self.wavenumbers, kind="stable")

    @cached_property
    def wavenumbers(self) -> Float[np.ndarray, " wave"]:
        """In a list, neighbours are not near each other, so all its waves are alike."""
        numbers = np.linalg.norm(wavenumbers(self.lattice), axis=0).ravel()
        return 0 * numbers if self.setup.data._listed else numbers

    def waves(self, values: Float[np.ndarray, "*batch sensor"]) -> Float[np.ndarray, "*batch wave"]:
        """In that order."""
        modes = transform(values.reshape(*values.shape[:-1], *self.lattice.shape), self.lattice)
        return modes.reshape(values.shape)[..., self.order]

    @property
    def firsts(self) -> Int[np.ndarray, " step"]:
        """The step at which each one's segment begins."""
        return np.flatnonzero(self.fresh)[self.places[1]]

    @property
    def length(self) -> float:
        """Of the longest segment, in usual steps."""
        return float(np.ptp(self.setup.record.times, axis=0).max() / self.unit)

    @property
    def blocks(self) -> int:
        """The series that a segment is cut into."""
        return math.ceil(len(self.setup.record.times) / _LONGEST)

    def series(self, *, lasting: bool) -> Series:
        """Runs of frames if the noise is `lasting`. Else each spans the record, to show more."""
        frames = np.arange(len(self.setup.record.times))
        frames = np.pad(frames, (0, -len(frames) % self.blocks), constant_values=-1)
        cut = frames.reshape(self.blocks, -1) if lasting else frames.reshape(-1, self.blocks).T
        steps = self._steps[:, cut].reshape(-1, cut.shape[1])
        return steps[(steps >= 0).any(axis=1)]

    @cached_property
    def sample(self) -> Series:
        """Enough to estimate the sizes from: short runs from all over the first few segments."""
        frames = np.arange(count := len(self.setup.record.times))
        if count > _SAMPLED:
            firsts = np.linspace(0, count - _RUN, _SAMPLED // _RUN).round().astype(int)
            frames = np.add.outer(firsts, np.arange(_RUN)).ravel()
        return self._steps[: 2 * _SAMPLED // len(frames), frames]

    @cached_property
    def _steps(self) -> Int[np.ndarray, "segment frame"]:
        """With padding after the last frame."""
        steps = np.full(np.add(self.setup.record.times.shape, (1, 0)), -1)
        steps[self.places] = np.arange(len(self.times))
        return steps.T
