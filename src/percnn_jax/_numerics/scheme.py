"""A choice of time step, and the steps that it takes between given times."""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._errors import InputError
from percnn_jax._numerics.integrators import MAX_STAGES, RKC_REACH, rkc_stages
from percnn_jax._numerics.rollout import Method

EXPONENTIAL_COST = 24  # An exponential step costs about as many Chebyshev stages.
IMPLICIT_COST = 48
ACCURATE_STAGES = 48  # Rounding errors grow with the square of the stages.
MAX_STEPS = 10**8


@dataclass(frozen=True)
class Scheme:
    """A method, and the steps into which it cuts each interval."""

    method: Method
    dt: float
    """The longest step, before `split`."""
    radius: float
    """The spectral radius up to which `rkc` is given enough stages."""
    split: int = 1
    least: int = 1
    """The fewest steps in any interval, before `split`."""

    def finer(self, factor: int) -> "Scheme":
        return replace(self, split=self.split * factor)

    def stable_to(self, radius: float, most_cuts: int) -> "Scheme":
        """With steps short enough for this spectral radius: for `etdrk4`, that of the remainder."""
        limits = {"rkc": RKC_REACH * (ACCURATE_STAGES**2 - 1), "rk4": 2.8, "etdrk4": 2.0}
        cuts = max(
            1, math.ceil(min(radius * self.dt / limits.get(self.method, math.inf), most_cuts))
        )
        return replace(self, dt=self.dt / cuts, radius=radius)

    @property
    def step(self) -> float:
        return self.dt / self.split

    @property
    def stages(self) -> int:
        return min(rkc_stages(self.radius * self.step), MAX_STAGES) if self.method == "rkc" else 4

    def steps(self, spans: Float[np.ndarray, " interval"]) -> Int[np.ndarray, " interval"]:
        check_steps(spans.sum(), self.step)
        return self.split * self._whole(spans).astype(int)

    def lead_in(self, until: float) -> Float[np.ndarray, " stop"]:
        """Ends of intervals that double, in which steps that were graded follow a sudden start."""
        if self.least == 1 or not self.radius:
            return np.zeros(0)
        ends = self.least * self.dt / 2.0 ** np.arange(math.log2(max(self.radius * self.dt, 1)))
        return ends[ends < until]

    def evaluations(self, spans: Float[np.ndarray, " interval"]) -> float:
        """The cost of a rollout, in evaluations of the right-hand side."""
        costs = {"euler": 1, "rk2": 2, "etdrk4": EXPONENTIAL_COST, "implicit": IMPLICIT_COST}
        per_step = costs.get(self.method, self.stages)
        return per_step * self.split * float(self._whole(spans).sum())

    def _whole(self, spans: Float[np.ndarray, " interval"]) -> Float[np.ndarray, " interval"]:
        return np.maximum(np.ceil(spans / self.dt - 1e-3), self.least)


def check_steps(span: float, dt: float) -> None:
    if span > MAX_STEPS * dt:
        raise InputError(
            f"That takes {span / dt:.3g} time steps of {dt:.3g}, and the limit is "
            f"{MAX_STEPS:.0e}. Ask for an earlier time, as with a lower --until."
        )
