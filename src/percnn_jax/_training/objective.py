"""The loss of one round: the negative log posterior, and its derivatives."""

import copy
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from percnn_jax._training.problem import Problem
from percnn_jax._training.stepping import Plan
from percnn_jax._training.threads import concurrently

_DENSE_WORK = 2e7  # Evaluations times points that a full Jacobian may cost.
_MAX_DENSE = 400  # Up to this many unknowns, their curvature is worth computing in full.


class Objective:
    """`(|residual / noise|**2 + prior) / 2` over the measurements in `mask`, around `x`."""

    def __init__(
        self,
        problem: Problem,
        x: np.ndarray,
        plan: Plan,
        horizon: int,
        mask: np.ndarray,
        noise: np.ndarray,
        precision: np.ndarray,
    ) -> None:
        self.problem, self.x, self.plan, self.horizon = problem, x, plan, horizon
        self.precision = precision
        record, simulator = problem.record, problem.simulator
        self.weight = (mask / record.per_field(noise)).astype(simulator.dtype)
        self._zeros = np.zeros_like(self.weight)
        self._differentiate = simulator.differentiator(record.times, plan.cheap, horizon)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, its gradient, and the residuals."""
        point = self.problem.point(x)
        frames, gradient = self._differentiate(point, self.weight, self._target, self._zeros)
        with np.errstate(all="ignore"):
            residuals = frames - self._target
            loss = np.square(self.weight * residuals, dtype=float).sum() + x @ (self.precision * x)
            return loss / 2, self.problem.pull(x, gradient) + self.precision * x, residuals

    def synthetic(self, noise: np.ndarray) -> "Objective":
        """The same loss, with the prediction at `x` plus this noise for measurements."""
        twin = copy.copy(self)
        twin._target = (self._cheap_frames + noise).astype(self.weight.dtype)
        return twin

    def forward(self, directions: Iterable[np.ndarray]) -> np.ndarray:
        """The Jacobian of the weighted residuals, times each direction, in rows."""
        problem = self.problem
        pushed = [problem.push(self.x, direction) for direction in directions]
        changes = problem.simulator.tangents(
            self.point, pushed, problem.record.times, self.plan.cheap, self.horizon
        )
        rows = np.array([self.weight * change for change in changes], self.weight.dtype)
        return rows.reshape(-1, self.weight.size)

    def backward(self, residuals: np.ndarray) -> np.ndarray:
        """The transposed Jacobian times flat weighted residuals."""
        pull = self.weight * residuals.reshape(self.weight.shape)
        _, gradient = self._differentiate(self.point, self._zeros, self._zeros, pull)
        return self.problem.pull(self.x, gradient)

    @property
    def dense(self) -> int:
        """How many leading unknowns have their Jacobian computed in full: on small grids, all."""
        size = len(self.x)
        work = size**2 * self.plan.cheap.evaluations(self.problem.record.times, self.horizon)
        cheap = size <= _MAX_DENSE and work <= _DENSE_WORK and self.problem.simulator.mesh is None
        return size if cheap else self.problem.weights.size

    @cached_property
    def columns(self) -> np.ndarray:
        """The Jacobian by those unknowns, in rows."""
        return self.forward(np.eye(1, len(self.x), i)[0] for i in range(self.dense))

    @cached_property
    def curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """The data's share of the Hessian's diagonal, from one random probe: mean and peak.

        The data are most sensitive where the pattern is, and steps must be short enough for there.
        """
        problem = self.problem
        probe = np.random.default_rng(0).choice([-1.0, 1.0], self.weight.size)
        theta, modes = problem.parts(self.backward(probe))
        spectra, peaks = [], []
        for group in np.unique(problem.groups):
            own = modes[problem.groups == group]
            energy = problem.waves.synthesise(own) ** 2 + 1e-100
            spectra.append(problem.waves.smoothed(own**2))
            peaks.append(spectra[-1] * np.mean(energy**2) / np.mean(energy) ** 2 / 2)
        weights = np.full_like(theta, theta @ theta / max(len(theta), 1))
        mean, peak = (np.append(weights, np.array(s)[problem.groups]) for s in (spectra, peaks))
        return mean, peak

    def whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian's inverse square root: a matrix for the dense unknowns, then a diagonal."""
        size, weights = self.dense, self.problem.weights.size
        if size <= _MAX_DENSE:  # Each needs a program of its own, and the two compile side by side.
            concurrently([lambda: self.curvature, lambda: self.columns])
        diagonal = (self.curvature[1] + self.precision) ** -0.5
        if size > _MAX_DENSE:
            return np.eye(0), diagonal
        # A weight that the data barely touch should still take steps of order one at most.
        damping = np.maximum(self.precision[:size], np.arange(size) < weights)
        hessian = gram(self.columns) + np.diag(damping)
        norms = np.sqrt(np.diag(hessian))
        values, vectors = np.linalg.eigh(hessian / np.outer(norms, norms))
        return vectors / np.sqrt(np.maximum(values, 1e-9)) / norms[:, None], diagonal[size:]

    @cached_property
    def point(self) -> tuple[np.ndarray, np.ndarray]:
        return self.problem.point(self.x)

    @cached_property
    def _target(self) -> np.ndarray:
        """The measurements, shifted by the cheap scheme's defect."""
        shifted = self.problem.record.values + self._cheap_frames - self.plan.frames
        return np.nan_to_num(shifted).astype(self.weight.dtype)

    @cached_property
    def _cheap_frames(self) -> np.ndarray:
        return self._differentiate(self.point, self._zeros, self._zeros, self._zeros)[0]


def gram(rows: np.ndarray) -> np.ndarray:
    """`rows @ rows.T`, summed in double precision without a full copy."""
    count = 1 + rows.shape[1] // 50_000
    pieces = (piece.astype(float) for piece in np.array_split(rows, count, axis=1))
    return sum((piece @ piece.T for piece in pieces), np.zeros((len(rows),) * 2))
