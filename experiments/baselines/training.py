"""Adam for a Flax module, until a budget is spent."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import Array
from jax.flatten_util import ravel_pytree

Draw = Callable[[np.random.Generator, float], Any]
"""Makes a batch, given the share of the budget that is spent."""

_ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(1.0))
_RETRIES = 8  # A step whose loss or gradient is not finite is cut to a quarter, so many times.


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
    graph, weights = nnx.split(module)
    # One flat vector keeps the loop's overhead below the cost of a small network's gradient.
    flat, unflatten = ravel_pytree(weights)
    random, spent = np.random.default_rng(seed), 0.0

    @jax.jit
    def direction(flat: Array, state: optax.OptState, batch: Any) -> tuple[Array, Any, Array]:
        objective = jax.value_and_grad(lambda x: loss(nnx.merge(graph, unflatten(x)), batch))
        value, gradient = objective(flat)
        return *_ADAM.update(gradient, state), jnp.isfinite(value) & jnp.isfinite(gradient).all()

    step, state, finite = direction(flat, _ADAM.init(flat), draw(random, spent))
    steps, restarted, started = 0, 0, time.process_time()
    while finite and spent < 1:
        for retry in range(_RETRIES):
            trial = flat + rate * math.cos(math.pi / 2 * spent) ** 2 / 4**retry * step
            *following, finite = direction(trial, state, draw(random, spent))
            if finite:
                flat, (step, state), steps = trial, following, steps + 1
                break
        else:  # Its momentum leads nowhere, so Adam starts afresh, once.
            stuck, restarted = restarted == steps, steps
            step, state, finite = direction(flat, _ADAM.init(flat), draw(random, spent))
            finite = finite and not stuck
        spent = max((time.process_time() - started) / budget.seconds, steps / budget.steps)
    if not finite:
        flat = flat * math.nan  # No step had a finite loss, and the predictions must show it.
    nnx.update(module, unflatten(flat))
    return Cost(flat.size, steps, time.process_time() - started)
