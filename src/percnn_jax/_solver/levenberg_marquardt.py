"""Levenberg–Marquardt, for problems small enough to have their whole Jacobian.

It works on QR factors and never forms JᵀJ, so float32 suffices (Moré, 1978). Weights on a bound
are held there while the gradient points outwards (Bertsekas, 1982).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from percnn_jax._posterior.posterior import Posterior, squares
from percnn_jax._posterior.programs import brief_program
from percnn_jax._posterior.unknowns import START, Latent, Unknowns
from percnn_jax._solver.derivatives import Evaluation, Scalar, Status, decrease, jacobian

_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e5


class State(NamedTuple):
    best: Evaluation
    trial: Latent
    damping: Scalar
    predicted: Scalar
    """The decrease at the trial, were the residuals linear."""
    freedom: Float[Array, " field"]
    status: Status


def init(posterior: Posterior, z: Latent) -> State:
    first = jacobian(posterior.forward_only, z)
    return _propose(posterior.unknowns, first, first, *posterior.devices.put((_FIRST_DAMPING, 0.0)))


def evaluate(posterior: Posterior, state: State) -> Evaluation:
    return jacobian(posterior.forward_only, state.trial)


def update(posterior: Posterior, state: State, new: Evaluation) -> State:
    return _propose(posterior.unknowns, state.best, new, state.damping, state.predicted)


@brief_program
def _propose(
    unknowns: Unknowns, old: Evaluation, new: Evaluation, damping: Scalar, predicted: Scalar
) -> State:
    gain = decrease(old, new)
    best = jax.tree.map(lambda a, b: jnp.where(gain > 0, b, a), old, new)
    factors = jnp.select(
        [gain > 0.75 * predicted, gain > 0.25 * predicted, gain > 0], [0.1, 0.5, 2], 10
    )
    damping = damping * jnp.where(predicted == 0, 1, factors)

    (flat, unravel), weights = ravel_pytree(best.z), unknowns.weights
    size, count, residuals = flat.size, best.z.weights.size, best.residuals.ravel()
    slope = best.derivative[:count] @ residuals + best.z.weights
    free = jnp.pad(~weights.blocked(best.z.weights, slope), (0, size - count), constant_values=True)
    rows = [[best.derivative.T * free, residuals[:, None]], [jnp.eye(size), (flat * free)[:, None]]]
    factor = jnp.linalg.qr(jnp.block(rows), mode="r")[:size]
    root, target = factor[:, :size], factor[:, size]

    # At first, even a weight that the data barely touch moves by no more than its own size.
    own_size = jnp.pad(weights.spread**2 / _FIRST_DAMPING, (0, size - count))
    brake = jnp.eye(size, size + 1) * jnp.sqrt(damping * ((root**2).sum(0) + own_size))[:, None]
    damped = jnp.linalg.qr(jnp.vstack([factor, brake]), mode="r")[:size]
    step = -solve_triangular(damped[:, :size], damped[:, size])
    predicted = -(root @ step) @ (target + root @ step / 2)

    variance = unravel((solve_triangular(root, jnp.eye(size)) ** 2).sum(axis=1)).fields[START]
    freedom = (1 - variance).sum(axis=np.delete(np.arange(variance.ndim), 1).tolist())
    promise = jnp.where(damping < _MOST_DAMPING, jnp.nan_to_num(target @ target / 2), 0)
    loss = squares((residuals, flat)) / 2
    occam = jnp.log(jnp.abs(jnp.diag(root)[count:])).sum()
    status = Status(gain > 0, jnp.maximum(gain, 0), promise, best.misfits, loss, occam)
    trial = unknowns.project(unravel(flat + step))
    return State(best, trial, damping, predicted, jnp.nan_to_num(freedom), status)
