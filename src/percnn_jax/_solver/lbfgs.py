"""Preconditioned L-BFGS (Liu and Nocedal, 1989) from optax, with Armijo's backtracking.

Each update takes one gradient, and either accepts the trial or shortens it. A rollout that blows
up is a trial like any other that is too long.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Float, Int

from percnn_jax._posterior.devices import Devices
from percnn_jax._posterior.measurements import Signal
from percnn_jax._posterior.posterior import Posterior, squares
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.unknowns import Latent, Unknowns
from percnn_jax._solver.derivatives import Evaluation, Scalar, Status, decrease, gradient
from percnn_jax._solver.preconditioner import Preconditioner, precondition

_LBFGS = optax.chain(optax.scale_by_lbfgs(memory_size=30), optax.scale(-1.0))
_ARMIJO = 1e-4
_MAX_BACKTRACKS = 8


class Line(NamedTuple):
    """The search from `position` along `direction`, both in preconditioned coordinates."""

    best: Evaluation
    position: Latent
    direction: Latent
    slope: Scalar
    length: Scalar
    backtracks: Int[Array, ""]


class State(NamedTuple):
    line: Line
    memory: optax.OptState
    """The last 30 steps and changes of the gradient. An update overwrites it in place."""
    trial: Latent
    status: Status
    preconditioner: Preconditioner
    plain: tuple[Scalar, Signal]
    """The arguments for which `gradient` is that of the loss."""
    freedom: Float[Array, " field"]

    @property
    def best(self) -> Evaluation:
        return self.line.best


def init(posterior: Posterior, z: Latent) -> State:
    preconditioner, first, _ = precondition(posterior, z)
    plain = posterior.devices.put((1.0, np.zeros(first.residuals.shape)))
    line, memory, freedom = _at_rest(posterior.devices, preconditioner, first)
    step = _advance(posterior.unknowns, posterior.devices, preconditioner, line, memory, first)
    return State(*step, preconditioner, plain, freedom)


def evaluate(posterior: Posterior, state: State) -> Evaluation:
    return gradient(posterior, state.trial, *state.plain)


def update(posterior: Posterior, state: State, new: Evaluation) -> State:
    parts = (posterior.unknowns, posterior.devices, state.preconditioner)
    line, memory, trial, status = _advance(*parts, state.line, state.memory, new)
    return state._replace(line=line, memory=memory, trial=trial, status=status)


@program
def _at_rest(
    devices: Devices, preconditioner: Preconditioner, first: Evaluation
) -> tuple[Line, optax.OptState, Float[Array, " field"]]:
    """A step of no length, which the first update accepts."""
    still = preconditioner.transposed(optax.tree.zeros_like(first.z))
    zero = jnp.zeros((), first.misfits.dtype)
    line = Line(first, still, still, zero, zero, jnp.zeros((), int))
    return *devices.shard((line, _LBFGS.init(still))), preconditioner.freedom


@partial(program, narrow=math.inf, donate_argnames="memory")
def _advance(
    unknowns: Unknowns,
    devices: Devices,
    preconditioner: Preconditioner,
    line: Line,
    memory: optax.OptState,
    new: Evaluation,
) -> tuple[Line, optax.OptState, Latent, Status]:
    gain, expected = decrease(line.best, new), -line.length * line.slope

    def turn() -> tuple[Line, optax.OptState]:
        position = optax.tree.add_scale(line.position, line.length, line.direction)
        slope = new.derivative
        blocked = unknowns.weights.blocked(new.z.weights, slope.weights)
        slope = preconditioner.transposed(slope._replace(weights=slope.weights * ~blocked))
        direction, longer = _LBFGS.update(slope, memory, position)
        along = optax.tree.vdot(slope, direction)
        # optax caps the first step at unit length, but here the whole step is about right.
        length = jnp.where(line.length == 0, jnp.maximum(1, -along), 1)
        return Line(new, position, direction, along, length, 0 * line.backtracks), longer

    def shorten() -> tuple[Line, optax.OptState]:
        vertex = jnp.clip(expected / (expected - gain) / 2, 0.1, 0.5)  # Of the parabola.
        length = line.length * jnp.where(jnp.isfinite(gain), vertex, 0.25)
        return line._replace(length=length, backtracks=line.backtracks + 1), memory

    accepted = gain >= _ARMIJO * expected
    line, memory = lax.cond(accepted, turn, shorten)
    trial = optax.tree.add_scale(line.best.z, line.length, preconditioner(line.direction))
    moving = (line.slope < 0) & (line.backtracks < _MAX_BACKTRACKS)
    promise = jnp.where(moving, jnp.inf, 0)
    loss = squares((line.best.residuals, line.best.z)) / 2
    occam = optax.tree.sum(jax.tree.map(jnp.log1p, preconditioner.curvature)) / 2
    status = Status(accepted, jnp.where(accepted, gain, 0), promise, line.best.misfits, loss, occam)
    return devices.shard((line, memory, unknowns.project(trial), status))
