"""The conductance of a cell that holds several materials."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._numerics.faces import Axis, Points

# Of a material's conductance, relative to its cell's mean, so that it has a gradient.
_LEAST = 1e-9


def layered(
    axis: Axis,
    levels: Float[Array, "step *points"],
    squared_widths: Float[Array, "step *points"],
    given: Callable[[Sequence[Array]], Points],
) -> Points:
    """The harmonic mean across the layers, and the plain one along them (Farjadpour et al., 2006).

    Each interface lies where one of the `levels` is zero, and that level changes by its width over
    a cell. `given` is the conductance for each step's side, 0 or 1.
    """
    widths = jnp.sqrt(jnp.where(squared_widths > 0, squared_widths, 1))
    shares = jnp.where(squared_widths > 0, jnp.clip(0.5 + levels / widths, 0, 1), levels > 0)
    # Within a cell, the steps turn on in the order of their shares.
    ranks = jnp.argsort(jnp.argsort(-shares, axis=0), axis=0)
    ends = jnp.ones_like(shares[:1])
    volumes = -jnp.diff(-jnp.sort(-shares, axis=0), axis=0, prepend=ends, append=0 * ends)
    sides = ((ranks < count).astype(shares.dtype) for count in range(len(shares) + 1))
    values = jnp.stack([given([*side]) for side in sides])
    plain = jnp.sum(volumes * values, axis=0)
    ratios = jnp.maximum(values / jnp.where(plain == 0, jnp.inf, plain), _LEAST)
    harmonic = plain / jnp.sum(volumes / ratios, axis=0)
    if levels.ndim == 2:
        return harmonic
    cut = shares * (1 - shares) + np.finfo(shares.dtype).eps
    changes = jnp.asarray(jnp.gradient(levels, axis=axis.index))
    normals = jnp.minimum((changes / widths) ** 2, 1)
    return plain + (harmonic - plain) * jnp.sum(cut * normals, axis=0) / cut.sum(axis=0)
