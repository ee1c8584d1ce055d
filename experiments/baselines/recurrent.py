"""Training and running the networks that step from one snapshot to the next."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array, lax
from jax.typing import ArrayLike

import percnn_jax as pj
from experiments.baselines.training import Budget, Cost, train

_REACH = 10.0  # While training, states are held within this many deviations of the mean.


class Cell(nnx.Module):
    """One interval between snapshots, on standardised fields."""

    learning_rate = 3e-3

    def blank_memory(self) -> Any:
        return ()

    def __call__(self, u: Array, memory: Any) -> tuple[Array, Any]:
        raise NotImplementedError


Architecture = Callable[[tuple[int, ...], nnx.Rngs], Cell]
"""Makes a cell for states of a given shape."""


class Recurrent(nnx.Module):
    """A cell, in the units of `frames`."""

    def __init__(self, architecture: Architecture, frames: np.ndarray, seed: int) -> None:
        self.cell = architecture(frames.shape[1:], nnx.Rngs(seed))
        axes = (0, *range(2, frames.ndim))
        self.mean, self.scale = tuple(frames.mean(axes)), tuple(frames.std(axes))

    def __call__(self, initial: ArrayLike, intervals: int, horizon: Array | None = None) -> Array:
        """The frames from `initial` on. Training gives a `horizon`, past which they stand still."""
        mean, scale = (self.per_field(values, initial) for values in (self.mean, self.scale))

        def clipped(u: Array, memory: Any) -> tuple[Array, Any]:
            u, memory = self.cell(u, memory)
            return jnp.clip(u, -_REACH, _REACH), memory

        def step(carry: Any, index: Array) -> tuple[Any, Array]:
            if horizon is None:
                carry = self.cell(*carry)
            else:
                carry = lax.cond(index < horizon, clipped, lambda *same: same, *carry)
            return carry, carry[0]

        start = ((initial - mean) / scale, self.cell.blank_memory())
        _, frames = lax.scan(jax.checkpoint(step, prevent_cse=False), start, jnp.arange(intervals))
        return mean + scale * jnp.concatenate([start[0][None], frames])

    def predict(self, initial: ArrayLike, intervals: int) -> np.ndarray:
        return np.asarray(jax.jit(lambda u: self(u, intervals))(initial))

    def mean_square(self, errors: Array, count: Array) -> Array:
        """Over the first `count` frames, in units of each field's deviation."""
        squares = (errors / self.per_field(self.scale, errors[0])) ** 2
        by_frame = squares.reshape(len(errors), -1).mean(axis=1)
        return by_frame.mean(where=jnp.arange(len(errors)) < count)

    @staticmethod
    def per_field(values: tuple[float, ...], state: ArrayLike) -> Array:
        return jnp.array(values).reshape(-1, *[1] * (jnp.ndim(state) - 1))


def fit(
    architecture: Architecture, data: pj.Data, budget: Budget, seed: int = 0
) -> tuple[Recurrent, Cost]:
    """Learn on the measurements' grid, from random windows that grow to the whole record."""
    network = Recurrent(architecture, data.values[0], seed)
    intervals = len(data.t) - 1

    def draw(random: np.random.Generator, spent: float) -> tuple[np.ndarray, int]:
        horizon = _horizon(intervals, spent)
        return np.roll(data.values[0], -random.integers(intervals - horizon + 1), 0), horizon

    def loss(network: Recurrent, batch: tuple[Array, Array]) -> Array:
        window, horizon = batch
        return network.mean_square((network(window[0], intervals, horizon) - window)[1:], horizon)

    return network, train(network, loss, draw, budget, network.cell.learning_rate, seed)


def solve(
    architecture: Architecture,
    rhs: Callable[[Array], Array],
    initial: np.ndarray,
    times: np.ndarray,
    budget: Budget,
    seed: int = 0,
) -> tuple[Recurrent, Cost]:
    """Learn from the equation alone, by its residual under the trapezoidal rule."""
    network = Recurrent(architecture, initial[None], seed)
    intervals, dt = len(times) - 1, float(times[1] - times[0])

    def draw(_: np.random.Generator, spent: float) -> int:
        return _horizon(intervals, spent)

    def loss(network: Recurrent, horizon: Array) -> Array:
        frames = network(jnp.asarray(initial), intervals, horizon)
        rates = jax.vmap(rhs)(frames)
        residuals = jnp.diff(frames, axis=0) - dt * (rates[1:] + rates[:-1]) / 2
        return intervals * network.mean_square(residuals, horizon)

    return network, train(network, loss, draw, budget, network.cell.learning_rate, seed)


def _horizon(intervals: int, spent: float) -> int:
    """It grows geometrically, and spans the record for the last quarter of the budget."""
    return min(math.ceil(intervals ** (spent / 0.75)), intervals)
