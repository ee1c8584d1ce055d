"""Filling the gaps in a state, so that a rollout can start from it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg
from jaxtyping import Bool, Float

_ITERATIONS = 200  # Scattered gaps need a dozen, and a wide hole about the square of its width.


def filled_smoothly(
    values: Float[np.ndarray, "*batch"], periodic: tuple[bool, ...]
) -> Float[np.ndarray, "*batch"]:
    """NaN replaced by the values of least curvature (Briggs, 1974). The last axes are space.

    The nearest value would leave steps, and a model would learn diffusion to be rid of them.
    """
    space = tuple(range(-len(periodic), 0))
    gaps = np.isnan(values)
    if not gaps.any():
        return values
    counts = np.maximum((~gaps).sum(space, keepdims=True), 1)
    mean = np.nansum(values, space, keepdims=True) / counts
    centred = np.where(gaps, 0.0, values - mean)
    size = np.abs(centred).max(space, keepdims=True) + np.finfo(float).tiny
    fill = np.asarray(_least_curved(centred / size, gaps, periodic), float)
    return np.where(gaps, mean + size * fill, values)


@partial(jax.jit, static_argnums=2)
def _least_curved(
    known: Float[Array, "*batch"], gaps: Bool[Array, "*batch"], periodic: tuple[bool, ...]
) -> Float[Array, "*batch"]:
    def bending(u: Array) -> Array:
        total = jnp.zeros((), u.dtype)
        for axis, wraps in enumerate(periodic):
            closed = jnp.concatenate([u, u.take(np.arange(2), axis)], axis) if wraps else u
            total += jnp.sum(jnp.diff(closed, 2, axis) ** 2)
        return total

    def solve(frame: tuple[Array, Array]) -> Array:
        known, gaps = frame

        def force(u: Array) -> Array:
            return jnp.where(gaps, jax.grad(bending)(u), 0)

        def stiffness(fill: Array) -> Array:
            return force(jnp.where(gaps, fill, 0))

        return cg(stiffness, -force(known), maxiter=_ITERATIONS)[0]

    frames = (array.reshape(-1, *known.shape[-len(periodic) :]) for array in (known, gaps))
    return jax.lax.map(solve, tuple(frames)).reshape(known.shape)
