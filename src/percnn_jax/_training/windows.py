"""Short windows of the trajectories: which there are, their order, and a model's errors on them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._numerics.gaps import filled_smoothly
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.integrators import Chebyshev
from percnn_jax._numerics.rhs import RightHandSide
from percnn_jax._numerics.rollout import Method, march
from percnn_jax._posterior.devices import Devices, pytree, static
from percnn_jax._posterior.sensors import extended
from percnn_jax._posterior.tables import Table, for_trajectory

Picks = Int[Any, "*batch 2"]
"""Each window's first snapshot, and its trajectory."""
States = Float[Any, "window field *space"]
Errors = Float[Array, "interval window field *space"]


@pytree
class Snapshots:
    """A data set on the devices. Windows are cut from it there, so only their indices travel."""

    values: Float[Array, "time trajectory field *space"]
    """NaN where nothing was measured."""
    filled: Float[Array, "time trajectory field *space"]
    times: Float[Array, " time"]
    spans: Float[Array, " interval"]
    scale: Float[Array, "field *ones"]
    inputs: Mapping[str, Table]
    unroll: int = static()
    devices: Devices = static()

    def starts(self, picks: Picks) -> States:
        return self.devices.shard(self.filled[picks[:, 0], picks[:, 1]], evenly=False)

    def rollouts(
        self,
        rhs: RightHandSide,
        params: Mapping[str, Array],
        picks: Picks,
        method: Method,
        steps: int | Array,
        table: Chebyshev,
    ) -> Float[Array, "interval window field *space"]:
        """With so many `steps` in each interval. A traced number allows no gradient."""
        counts = steps if isinstance(steps, int) else jnp.full(self.unroll, steps)

        def rollout(start: Array, pick: Array) -> Array:
            intervals = pick[0] + jnp.arange(self.unroll)
            known = for_trajectory({**params, **self.inputs}, pick[1])
            clock = (self.times[intervals], self.spans[intervals] / steps, counts)
            return march(rhs, known, start, *clock, method, table)[1][1:]

        return jax.vmap(rollout, out_axes=1)(self.starts(picks), picks)

    def errors(self, frames: Array, picks: Picks) -> Errors:
        """In units of each field's deviation, and such that their squares sum to their mean."""
        later = picks[:, 0] + jnp.arange(1, self.unroll + 1)[:, None]
        targets = self.devices.shard(self.values[later, picks[:, 1]], evenly=False)
        measured = ~jnp.isnan(targets)
        weight = 1 / (self.scale * jnp.sqrt(measured.sum(dtype=frames.dtype)))
        return jnp.where(measured, frames - targets, 0) * weight


@dataclass(frozen=True, eq=False)
class Windows:
    """All windows of a data set that have a start and something to compare with."""

    snapshots: Snapshots
    picks: Int[np.ndarray, "window 2"]
    times: Float[np.ndarray, " time"]

    @classmethod
    def of(
        cls, data: Data, grid: Grid, scale: np.ndarray, unroll: int, devices: Devices
    ) -> "Windows":
        measured = coverage(data).sum(axis=2)[:, 1:]
        followed = np.lib.stride_tricks.sliding_window_view(measured, unroll, axis=1).sum(axis=2)
        usable = can_start(data)[:, :-unroll] & (followed > 0)
        if not usable.any():
            raise InputError(
                f"No snapshot of all fields is followed by another within {unroll} interval(s). "
                "Change unroll, or use fit, which estimates what is missing."
            )
        values = devices.put(data.values.swapaxes(0, 1))
        whole = as_states(data.values, grid)
        filled = values if whole is data.values else devices.put(whole.swapaxes(0, 1))
        small = (data.t, np.diff(data.t), scale, tables_of(data))
        times, spans, scales, inputs = devices.put(small, whole=True)
        snapshots = Snapshots(values, filled, times, spans, scales, inputs, unroll, devices)
        return cls(snapshots, np.argwhere(usable.T).astype(np.int32), data.t)

    @property
    def longest(self) -> float:
        """The longest time between two snapshots."""
        return float(np.diff(self.times).max())

    def drawn(self, seed: int, first: int, shape: tuple[int, int]) -> Picks:
        """The batches of the steps from `first` on. Each epoch takes every window once.

        They depend on the seed and the step alone, so a resumed run draws the same.
        """
        steps, batch = shape
        epochs, places = np.divmod(first * batch + np.arange(steps * batch), len(self.picks))
        orders = [_order(seed, epoch, len(self.picks)) for epoch in np.unique(epochs).tolist()]
        chosen = [order[places[epochs == epochs[0] + i]] for i, order in enumerate(orders)]
        return self.picks[np.concatenate(chosen)].reshape(steps, batch, 2)

    def sample(self, batch: int, most: int) -> Picks:
        """At `most` so many batches, which are always the same."""
        return self.drawn(0, 0, (min(most, -(-len(self.picks) // batch)), batch))


def coverage(data: Data) -> Int[np.ndarray, "trajectory time field"]:
    """How many points were measured."""
    return np.isfinite(data.values).sum(axis=tuple(range(3, data.values.ndim)))


def can_start(data: Data) -> Bool[np.ndarray, "trajectory time"]:
    """Whether every field is at least half as well measured as at best."""
    counts = coverage(data)
    return (2 * counts >= counts.max(axis=(0, 1))).all(axis=2)


def first_snapshots(data: Data) -> Int[np.ndarray, " trajectory"]:
    """The first of each trajectory that can start a rollout, or else its best measured."""
    usable, fullest = can_start(data), coverage(data).sum(axis=2).argmax(axis=1)
    return np.where(usable.any(axis=1), usable.argmax(axis=1), fullest)


def deviations(data: Data) -> Float[np.ndarray, "field *ones"]:
    """Each field's standard deviation. For a constant one it is its size, or 1."""
    fields = [data.values[:, :, index] for index in range(len(data.fields))]
    deviation, size = np.transpose([(np.nanstd(u), abs(np.nanmean(u))) for u in fields])
    scale = np.where(deviation > 1e-12 * size, deviation, np.where(size > 0, size, 1.0))
    return scale.reshape(-1, *[1] * data.ndim)


def tables_of(data: Data) -> dict[str, Table]:
    return {name: Table.of(*given) for name, given in data.inputs.items()}


def as_states(values: np.ndarray, grid: Grid) -> np.ndarray:
    """Snapshots with a number at every point, inside a mask and beyond it."""
    if grid.region is not None and not np.isnan(values[..., grid.region]).any():
        return extended(values, grid.region)
    return filled_smoothly(values, grid.periodic)


@lru_cache(maxsize=2)
def _order(seed: int, epoch: int, count: int) -> Int[np.ndarray, " window"]:
    return np.random.default_rng([seed, epoch]).permutation(count)
