"""The checkpoints of `train`. The latest two are kept."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from percnn_jax._errors import FitError
from percnn_jax._files.checkpoint import Checkpoints, from_first_process
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._numerics.signature import alike, ripple, summarised
from percnn_jax._posterior.programs import brief_program
from percnn_jax._training.loop import State
from percnn_jax._training.objective import Params
from percnn_jax._training.run import Stand

_PAUSE = 3.0  # The fewest seconds between two checkpoints. One costs the host about 0.03 s.


class Saver:
    """It is handed each stand, and writes the first, the last, and one now and then between.

    Args:
        optimizer: Its signature. Another optimiser may take over only where this one diverged.
    """

    def __init__(self, checkpoints: Checkpoints | None, optimizer: list[float]) -> None:
        self._checkpoints, self._optimizer = checkpoints, optimizer
        self._last: Stand
        self._unsaved: Stand | None = None
        self._due = 0.0

    def resumed(self, fresh: State, steps: int) -> Stand | None:
        """The latest stand of a run of at most so many steps, on the devices of `fresh`."""
        weights = (fresh.params, fresh.safe, fresh.params, np.zeros(0))
        if not (self._checkpoints and (found := self._checkpoints.latest((weights,)))):
            return None
        notes, whole = json.loads(found[0]), None
        if alike(notes["optimizer"], self._optimizer):
            whole = self._checkpoints.latest((weights, fresh.optimizer))
        if notes["stand"]["step"] > steps or not (whole or notes["diverged"]):
            raise self._checkpoints.refusal()
        label, (weights, memory) = whole or (found[0], (found[1][0], fresh.optimizer))
        params, safe, best, history = weights
        figures = json.loads(label)["stand"]
        figures["scheme"] = Scheme(**figures["scheme"])
        return Stand(State(params, memory, safe), best, history, **figures)

    @contextmanager
    def guarding(self, first: Stand) -> Iterator[None]:
        """A block after which the last stand is written, however it ends."""
        self._last = first
        try:
            yield
        except FitError:
            self._write(self._last, diverged=True)
            raise
        except BaseException:
            if jax.process_count() == 1:  # The others may not have been stopped.
                self._flush()
            raise
        self._flush()

    def keep(self, stand: Stand) -> None:
        self._last = self._unsaved = stand
        if self._checkpoints and from_first_process(lambda: time.monotonic() >= self._due):
            self._flush()

    def _flush(self) -> None:
        if self._unsaved is not None:
            self._write(self._unsaved)

    def _write(self, stand: Stand, *, diverged: bool = False) -> None:
        if self._checkpoints is None:
            return
        figures = vars(stand) | {"scheme": asdict(stand.scheme)}
        del figures["state"], figures["best"], figures["history"]
        state = stand.state
        label = json.dumps({"stand": figures, "optimizer": self._optimizer, "diverged": diverged})
        tree = ((state.params, state.safe, stand.best, stand.history), state.optimizer)
        self._checkpoints.record(label, tree, keep_all=False)
        self._unsaved, self._due = None, time.monotonic() + _PAUSE


def optimizer_signature(optimizer: optax.GradientTransformation, params: Params) -> list[float]:
    """An optimiser is code, so it is known by its first updates on a fixed quadratic."""

    def loss(params: Params) -> Array:
        flat = ravel_pytree(params)[0]
        return jnp.sum((flat - ripple(flat.shape)) ** 2) / 2

    def updates(params: Params) -> Array:
        def turn(carry: tuple[Params, optax.OptState], _: None) -> tuple[tuple, Array]:
            params, memory = carry
            value, gradient = jax.value_and_grad(loss)(params)
            update, memory = optax.with_extra_args_support(optimizer).update(
                gradient, memory, params, value=value, grad=gradient, value_fn=loss
            )
            moved = optax.apply_updates(params, update), memory
            return optax.tree.cast_like(moved, carry), ravel_pytree(update)[0]

        return jax.lax.scan(turn, (params, optimizer.init(params)), length=3)[1]

    return summarised(brief_program(updates)(params))
