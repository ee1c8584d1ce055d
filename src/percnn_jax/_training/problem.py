"""One fitting problem: a model, a record, and the vector of everything that is unknown.

The vector holds theta for the weights, and then the wave amplitudes of each array on the grid:
every segment's initial state, and the variation of each coefficient that depends on position.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from percnn_jax._numerics.grid import Grid
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._training.envelope import envelope
from percnn_jax._training.modes import Waves, matern, prior_variance
from percnn_jax._training.record import Record
from percnn_jax._training.simulator import Point, Simulator
from percnn_jax._training.weights import Weights

_VARIATION = 0.3  # The prior deviation of a varying coefficient, relative to its size.


@dataclass(frozen=True, eq=False)
class Problem:
    simulator: Simulator
    record: Record
    weights: Weights
    grid: Grid
    sampler: Sensors
    pinned: Mapping[int, np.ndarray] = field(default_factory=dict)
    """The fields whose state at the first time is known, by index."""

    def start(self, theta: np.ndarray, snapshots: np.ndarray | None = None) -> np.ndarray:
        """The vector for the first snapshots, or for these in their place, refined and denoised."""
        record = self.record
        coarse = record.filled[:, 0] if snapshots is None else snapshots
        modes = self.waves.analyse(self.sampler.refine(coarse - self._backgrounds, self.grid))
        variance = self._state_variance(record.noise) * np.mean(self._envelopes**2)
        noise = record.per_field(record.noise / record.scale) ** 2 * modes[0].size / coarse[0].size
        smooth = self.waves.synthesise(modes * variance / (variance + noise))
        quiet = 1.1 * self._amplitudes**2 / (self._amplitudes**2 + 0.1)
        return self.vector(theta, self._backgrounds + quiet * smooth)

    def vector(self, theta: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The vector for exactly these initial states, with no coefficient varying yet."""
        unit = self.record.per_field(self.record.scale) * self._amplitudes
        modes = self.waves.analyse((states - self._backgrounds) / unit)
        variations = np.zeros(len(self.simulator.varying) * math.prod(self.grid.shape))
        return np.concatenate([theta, modes.ravel(), variations])

    def point(self, x: np.ndarray) -> Point:
        theta, modes = self.parts(x)
        arrays = self._offsets + self._units * self.waves.synthesise(modes)
        return self.weights.values(theta), arrays

    def push(self, x: np.ndarray, change: np.ndarray) -> Point:
        """The change of the point for a small change of the vector."""
        theta, modes = self.parts(change)
        arrays = self._units * self.waves.synthesise(modes) if modes.any() else modes
        return self.weights.jacobian(self.parts(x)[0]) @ theta, arrays

    def pull(self, x: np.ndarray, gradient: Point) -> np.ndarray:
        """A gradient by the point, as a gradient by the vector."""
        theta = gradient[0] @ self.weights.jacobian(self.parts(x)[0])
        return np.concatenate([theta, self.waves.analyse(self._units * gradient[1]).ravel()])

    def parts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x[: self.weights.size], x[self.weights.size :].reshape(-1, *self.grid.shape)

    def precision(self, noise: np.ndarray) -> np.ndarray:
        """The prior's inverse variance, for each entry of the vector."""
        states = np.tile(self._state_variance(noise).ravel(), len(self.record.times))
        extent = min(n * h for n, h in zip(self.grid.shape, self.grid.spacing))
        smooth = matern(self.waves.squared, extent / 10, 2.0 + self.grid.ndim / 2).ravel()
        smooth *= _VARIATION**2 / smooth.mean()
        smooth[0] = 1e-12  # The mean is a weight, so that it has an interval.
        variances = [self.weights.spread**2, states, *[smooth] * len(self.simulator.varying)]
        return 1 / np.concatenate(variances)

    @cached_property
    def groups(self) -> np.ndarray:
        """For each array, its field's index, or a later one for each varying coefficient."""
        segments, _, fields = self.record.values.shape[:3]
        varying = fields + np.arange(len(self.simulator.varying))
        return np.concatenate([np.tile(np.arange(fields), segments), varying])

    @cached_property
    def waves(self) -> Waves:
        return Waves(self.grid.shape, self.grid.spacing, self.grid.periodic)

    @cached_property
    def _backgrounds(self) -> np.ndarray:
        """`(segment, field, 1...)`: the level about which each initial state varies."""
        first = self.record.filled[:, 0]
        level = np.median(first, axis=tuple(range(2, first.ndim)), keepdims=True)
        # Where zero is unstable, an offset far below the noise would take over.
        level[:, list(self.record.ceilings)] = 0.0
        return np.where(np.abs(level) < self.record.per_field(self.record.noise), 0.0, level)

    @cached_property
    def _envelopes(self) -> np.ndarray:
        """`(segment, 1, *space)`."""
        record = self.record
        deviations = (record.filled[:, 0] - self._backgrounds) / record.per_field(record.scale)
        noise = (record.noise / record.scale)[record.measured]
        coarse = np.array(
            [envelope(d[record.measured], noise, self.grid.periodic) for d in deviations]
        )
        return np.exp(self.sampler.refine(np.log(coarse), self.grid))[:, None]

    @cached_property
    def _amplitudes(self) -> np.ndarray:
        """`(segment, field, *space)`: the envelopes, held under the record's ceilings."""
        amplitudes = np.repeat(self._envelopes, len(self.record.scale), axis=1)
        modes = ["wrap" if wraps else "nearest" for wraps in self.grid.periodic]
        for f, ceilings in self.record.ceilings.items():
            for amplitude, ceiling in zip(amplitudes[:, f], ceilings):
                logs = ndimage.gaussian_filter(np.log(ceiling), 1.0, mode=modes)
                logs = self.sampler.refine(logs - logs.max(), self.grid)
                np.minimum(amplitude, np.exp(logs), out=amplitude)
        return amplitudes

    @cached_property
    def _units(self) -> np.ndarray:
        states = self.record.per_field(self.record.scale) * self._amplitudes
        sizes = [self.weights.unit[self.weights.names.index(n)] for n in self.simulator.varying]
        return self._arrays(states, dict.fromkeys(self.pinned, 0.0), sizes)

    @cached_property
    def _offsets(self) -> np.ndarray:
        return self._arrays(self._backgrounds, self.pinned, [0.0] * len(self.simulator.varying))

    def _arrays(
        self, states: np.ndarray, pinned: Mapping[int, Any], varying: list[float]
    ) -> np.ndarray:
        """Stack something for every array on the grid. `pinned` overrides the earliest states."""
        shape, starts = self.grid.shape, self.record.times[:, 0]
        states = np.broadcast_to(states, (*states.shape[:2], *shape)).copy()
        for index, value in pinned.items():
            states[starts == starts.min(), index] = value
        return np.stack([*states.reshape(-1, *shape), *(np.full(shape, v) for v in varying)])

    def _state_variance(self, noise: np.ndarray) -> np.ndarray:
        record, share = self.record, float(np.mean(self._envelopes**2))
        steps = (np.diff(p[:2])[0] * h for p, h in zip(self.sampler.positions, self.grid.spacing))
        coarse = Waves(record.values.shape[3:], tuple(steps), self.grid.periodic)
        variances = {
            f: prior_variance(
                record.filled[:, 0, f] / scale, noise[f] / scale, coarse, self.waves, share
            )
            for f, scale in enumerate(record.scale)
            if record.measured[f]
        }
        # A field never measured may be as large as the others ever get, and is about as smooth.
        broad = matern(self.waves.squared, 3 * max(coarse.spacing), 3.0)
        unmeasured = sum(variances.values()) + broad / broad.mean()
        return np.stack([variances.get(f, unmeasured) for f in range(len(record.scale))])
