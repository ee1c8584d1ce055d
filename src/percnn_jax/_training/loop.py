"""The training loop: steps of any optax optimiser under `scan`, safe against a loss that blows up.

`train`, `solve` and the paper's recipe are each a loss for it, and a few lines between its rounds.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Bool, Float

from percnn_jax._posterior.devices import Devices

Loss = Callable[[Any, Any, Any], tuple[Float[Array, ""], Float[Array, " figure"]]]
"""`loss(params, data, batch)`: the number to lower, and a few figures for the host."""

_RETREAT = 0.25  # What remains of a step that led to a blow-up.


class State(NamedTuple):
    params: Any
    optimizer: optax.OptState
    safe: Any
    """The last parameters at which the loss and its gradient were finite."""


class Round(NamedTuple):
    """What the host sees. Each entry is from before that step's update."""

    figures: Float[np.ndarray, "step figure"]
    finite: Bool[np.ndarray, " step"]

    @property
    def failed(self) -> bool:
        """Whether most steps blew up, however far they were taken back."""
        return bool(self.finite.mean() < 0.5)


def init(optimizer: optax.GradientTransformation, params: Any, devices: Devices) -> State:
    """Whole on every device, and with no weak types, so that one program serves every round."""

    def state(params: Any) -> State:
        leaves = State(params, optimizer.init(params), params)
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.asarray(a).dtype), leaves)

    return jax.jit(state, out_shardings=devices.whole)(jax.device_get(params))


def step(
    loss: Loss, optimizer: optax.GradientTransformation, state: State, data: Any, batch: Any
) -> tuple[State, tuple[Array, Array]]:
    """One update. Where the loss or its gradient is not finite, the last one is shortened instead.

    The optimiser also gets `value`, `grad` and `value_fn`, which line searches need.
    """
    (value, figures), gradient = jax.value_and_grad(loss, has_aux=True)(state.params, data, batch)
    finite = jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves((value, gradient))]).all()

    def value_fn(params: Any) -> Array:
        return loss(params, data, batch)[0]

    def advance() -> State:
        updates, memory = optax.with_extra_args_support(optimizer).update(
            gradient, state.optimizer, state.params, value=value, grad=gradient, value_fn=value_fn
        )
        moved = State(optax.apply_updates(state.params, updates), memory, state.params)
        return optax.tree.cast_like(moved, state)

    def shortened(new: Array, safe: Array) -> Array:
        return safe + _RETREAT * jnp.nan_to_num(new - safe, posinf=0.0, neginf=0.0)

    def retreat() -> State:
        return state._replace(params=jax.tree.map(shortened, state.params, state.safe))

    return lax.cond(finite, advance, retreat), (figures, finite)


class Loop:
    """Rounds of up to `length` steps, each of which is one call of one compiled program.

    Args:
        sharding: Of the state, if there are several devices.
    """

    def __init__(
        self,
        loss: Loss,
        optimizer: optax.GradientTransformation,
        length: int,
        sharding: jax.sharding.Sharding | None = None,
    ) -> None:
        self.length = length
        steps = partial(_steps, partial(step, loss, optimizer), length)
        self.program = jax.jit(steps, out_shardings=sharding)

    def __call__(
        self, state: State, data: Any, batches: Any = None, count: int | None = None
    ) -> tuple[State, Round]:
        """Take the first `count` steps. The `batches` have a leading axis of `length`."""
        count = self.length if count is None else count
        state, (figures, finite) = self.program(state, data, batches, count)
        return state, Round(np.asarray(figures, float)[:count], np.asarray(finite)[:count])


def _steps(
    step: Callable[..., Any], length: int, state: State, data: Any, batches: Any, count: Array
) -> tuple[State, tuple[Array, Array]]:
    step = jax.jit(step)  # So that asking for its shapes does not trace it a second time.

    def turn(state: State, scheduled: tuple[Array, Any]) -> tuple[State, tuple[Array, Array]]:
        index, batch = scheduled
        nothing = optax.tree.zeros_like(step.eval_shape(state, data, batch)[1])  # type: ignore[attr-defined]
        return lax.cond(index < count, step, lambda state, *_: (state, nothing), state, data, batch)

    return lax.scan(turn, state, (jnp.arange(length), batches))
