"""Adam for a Flax module, until a budget is spent."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from flax import nnx
from jax import Array
from jax.flatten_util import ravel_pytree

from percnn_jax._solver.descent import descend

Draw = Callable[[np.random.Generator, float], Any]
"""Makes a batch, given the share of the budget that is spent."""

_ADAM = optax.inject_hyperparams(
    lambda rate: optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))
)(rate=0.0)


class Budget(NamedTuple):
    """Training ends at whichever limit comes first. Seconds are CPU time, after compiling."""

    seconds: float = math.inf
    steps: float = math.inf


class Cost(NamedTuple):
    parameters: int
    steps: int
    seconds: float


def train(
    module: nnx.Module,
    loss: Callable[[Any, Any], Array],
    draw: Draw,
    budget: Budget,
    rate: float,
    seed: int = 0,
) -> Cost:
    """Lower `loss(module, batch)` in place, at a rate that falls to zero with the budget."""
    graph, state = nnx.split(module)
    # One flat vector keeps the loop's overhead below the cost of a small network's gradient.
    flat, unflatten = ravel_pytree(state)
    random, spent = np.random.default_rng(seed), 0.0

    @jax.jit
    @jax.value_and_grad
    def objective(flat: Array, batch: Any) -> Array:
        return loss(nnx.merge(graph, unflatten(flat)), batch)

    steps, started = 0, time.process_time()
    iterates = descend(lambda x: objective(x, draw(random, spent)), flat, _ADAM)
    for steps, iterate in enumerate(iterates):
        if steps == 1:
            started = time.process_time()
        seconds = time.process_time() - started if steps else 0.0
        flat, spent = iterate.params, max(seconds / budget.seconds, steps / budget.steps)
        if spent >= 1:
            break
        iterate.state.hyperparams["rate"] = np.float32(rate * math.cos(math.pi / 2 * spent) ** 2)
    else:
        flat = flat * math.nan  # No step had a finite loss, and the predictions must show it.
    nnx.update(module, unflatten(flat))
    return Cost(flat.size, steps, time.process_time() - started)
