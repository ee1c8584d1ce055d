"""A choice of time step, and the clocks that it gives for a set of times."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from percnn_jax._numerics.integrators import MAX_STAGES, Chebyshev, chebyshev, rkc_stages
from percnn_jax._numerics.rollout import Method

EXPONENTIAL_COST = 24  # An exponential step costs about as many Chebyshev stages.


class Clock(NamedTuple):
    """The arguments of `march`, for each segment."""

    starts: np.ndarray
    dts: np.ndarray
    steps: Any
    table: Chebyshev


@dataclass(frozen=True)
class Scheme:
    method: Method
    dt: float
    """The longest step, before `split`."""
    radius: float
    """The spectral radius up to which `rkc` is given enough stages."""
    split: int = 1

    def finer(self, factor: int) -> "Scheme":
        return replace(self, split=self.split * factor)

    @property
    def step(self) -> float:
        return self.dt / self.split

    @property
    def stages(self) -> int:
        return min(rkc_stages(self.radius * self.step), MAX_STAGES) if self.method == "rkc" else 4

    def evaluations(self, times: np.ndarray, horizon: int | None = None) -> int:
        """The cost of a rollout, in evaluations of the right-hand side."""
        each = EXPONENTIAL_COST if self.method == "etdrk4" else self.stages
        return int(self.clock(times, horizon).steps.sum()) * each

    def clock(self, times: np.ndarray, horizon: int | None = None) -> Clock:
        """Each interval of `times`, `(segment, frame)`, gets the steps it needs up to `horizon`."""
        spans = np.diff(times)
        steps = self.split * np.maximum(np.ceil(spans.max(axis=0) / self.dt - 1e-3), 1).astype(int)
        taken = np.where(np.arange(len(steps)) < (horizon or len(steps)), steps, 0)
        return Clock(times[:, :-1], spans / steps, taken, chebyshev(self.stages))

    def even_clock(self, times: np.ndarray) -> tuple[Clock, np.ndarray]:
        """A clock with one count of steps, as gradients need, and the place of each frame on it.

        Long intervals are cut into several pieces.
        """
        needed = self.clock(times).steps
        options = np.unique([*needed, *range(1, min(needed.max(), 32))])[::-1]
        steps = int(min(options, key=lambda n: np.ceil(needed / n).sum() * (n + 0.3)))
        pieces = np.ceil(needed / steps).astype(int)
        spans = np.repeat(np.diff(times) / pieces, pieces, axis=1)
        starts = times[:, :1] + np.cumsum(spans, axis=1) - spans
        return Clock(starts, spans / steps, steps, chebyshev(self.stages)), np.cumsum([0, *pieces])
