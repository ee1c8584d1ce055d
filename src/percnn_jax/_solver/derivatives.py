"""The programs that differentiate a posterior. All the cost of a fit is in these three."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from percnn_jax._posterior.measurements import Signal
from percnn_jax._posterior.posterior import Posterior, squares
from percnn_jax._posterior.programs import concurrently, looping_program, program
from percnn_jax._posterior.unknowns import Latent

Scalar = Float[Array, ""]


class Evaluation(NamedTuple):
    z: Latent
    residuals: Signal
    misfits: Float[Array, " 2"]
    derivative: Any
    """From `jacobian` a matrix, and from `gradient` a `Latent`."""


class Status(NamedTuple):
    """All that the host sees of a step."""

    accepted: Bool[Array, ""]
    gain: Scalar
    """How far the loss fell."""
    promise: Scalar
    """How much further it may fall, if the solver can tell. It is zero once that is stuck."""
    misfits: Float[Array, " 2"]
    loss: Scalar
    occam: Scalar
    """The logarithm of the factor by which the data narrow the fields' prior."""


@partial(program, size=lambda posterior, z: posterior.defect.size * optax.tree.size(z))
def jacobian(posterior: Posterior, z: Latent) -> Evaluation:
    """With the whole Jacobian of the residuals, `(unknown, measurement)`."""
    (flat, unravel), effective = ravel_pytree(z), posterior.unknowns.effective(z)

    def residuals(latents: Array) -> tuple[Array, Signal]:
        signal = posterior.signal(unravel(flat.at[effective].set(latents)))
        return posterior.residuals(signal).ravel(), signal

    columns, signal = jax.jacfwd(residuals, has_aux=True)(flat[effective])
    matrix = jnp.zeros((flat.size, len(columns)), columns.dtype).at[effective].set(columns.T)
    misfits = posterior.measurements.misfits(signal)
    return Evaluation(z, posterior.residuals(signal), misfits, matrix)


@looping_program
def gradient(posterior: Posterior, z: Latent, weight: Scalar, probe: Signal) -> Evaluation:
    """With the gradient of `weight * loss + probe · residuals`.

    So one compiled program gives the loss's gradient, and products with the transposed Jacobian.
    """

    def objective(z: Latent) -> tuple[Scalar, Signal]:
        signal = posterior.signal(z)
        residuals = posterior.residuals(signal)
        return weight * squares((residuals, z)) / 2 + jnp.sum(probe * residuals), signal

    slope, signal = jax.grad(objective, has_aux=True)(z)
    misfits = posterior.measurements.misfits(signal)
    return posterior.devices.shard(Evaluation(z, posterior.residuals(signal), misfits, slope))


@looping_program
def tangent(posterior: Posterior, z: Latent, direction: Latent) -> Signal:
    """The change in the residuals along a direction."""
    _, change = jax.jvp(lambda z: posterior.residuals(posterior.signal(z)), (z,), (direction,))
    return posterior.devices.shard(change)


def tangents(posterior: Posterior, z: Latent, directions: Iterable[Latent]) -> list[Signal]:
    return concurrently([partial(tangent, posterior.forward_only, z, v) for v in directions])


def along_weights(posterior: Posterior, z: Latent, steps: Iterable[Any]) -> list[Latent]:
    """Directions in which only the weights move."""
    still = posterior.devices.put({name: np.zeros(f.shape) for name, f in z.fields.items()})
    return [Latent(posterior.devices.put(step), still) for step in steps]


def decrease(old: Evaluation, new: Evaluation) -> Scalar:
    """Of the loss. Summing the differences keeps the digits that float32 totals would lose."""
    pairs = zip(*(jax.tree.leaves((at.z, at.residuals)) for at in (old, new)))
    fall = sum(jnp.sum((a - b) * (a + b)) for a, b in pairs) / 2
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((fall, new.derivative))]
    return jnp.where(jnp.stack(finite).all(), fall, -jnp.inf)
