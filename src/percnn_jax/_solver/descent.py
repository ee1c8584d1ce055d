"""The training loop: any optax optimiser, made safe against rollouts that blow up."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

Objective = Callable[[Any], tuple[Any, Any]]
"""From parameters to the loss and its gradient."""

LBFGS = optax.chain(optax.scale_by_lbfgs(memory_size=30), optax.scale(-1.0))

_MAX_BACKTRACKS = 8
_ARMIJO = 1e-4


class Iterate(NamedTuple):
    params: Any
    loss: float
    state: optax.OptState


def descend(
    objective: Objective,
    params: Any,
    optimizer: optax.GradientTransformation,
    *,
    line_search: bool = False,
    state: optax.OptState | None = None,
) -> Iterator[Iterate]:
    """Yield the start and then each step, until the caller stops or no step can be taken.

    A step is shortened until its loss and gradient are finite and, with `line_search`, until the
    loss falls enough. Pass an iterate's `params` and `state` to go on from it.
    """
    propose, fresh = _proposal(optimizer), state is None
    state = optimizer.init(params) if state is None else state
    loss, gradient = _evaluate(objective, params)
    while math.isfinite(loss):
        yield Iterate(params, loss, state)
        direction, next_state, slope = propose(gradient, state, params)
        slope, size = float(slope), 1.0
        if line_search and fresh:
            # optax caps the first step at unit length, but our coordinates are preconditioned.
            size = max(1.0, -slope)
        for _ in range(_MAX_BACKTRACKS if slope < 0 or not line_search else 0):
            trial = _moved(params, direction, size)
            new_loss, new_gradient = _evaluate(objective, trial)
            if new_loss < (loss + _ARMIJO * size * slope if line_search else math.inf):
                params, loss, gradient = trial, new_loss, new_gradient
                state, fresh = next_state, False
                break
            excess = new_loss - loss - size * slope  # Fixes the parabola along the step.
            size *= min(0.5, max(0.1, -size * slope / (2 * excess))) if excess < math.inf else 0.25
        else:
            if fresh:
                return
            state, fresh = optimizer.init(params), True


def _evaluate(objective: Objective, params: Any) -> tuple[float, Any]:
    loss, gradient = objective(params)
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((loss, gradient)))
    return float(loss) if finite else math.inf, gradient


@cache
def _proposal(optimizer: optax.GradientTransformation) -> Callable[..., Any]:
    def propose(gradient: Any, state: optax.OptState, params: Any) -> tuple[Any, Any, Any]:
        direction, state = optimizer.update(gradient, state, params)
        return direction, state, optax.tree.vdot(gradient, direction)

    return jax.jit(propose)


_moved = jax.jit(lambda params, direction, size: optax.tree.add_scale(params, size, direction))
