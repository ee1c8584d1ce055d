"""An open edge, as an integrated random walk in time (Wecker and Ansley, 1983).

Its state is its value, slope and curvature, with the usual step as the unit of time. Chance enters
the slope or the curvature, each with its own size, so the data choose how smooth it is.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._model.sizes import Scale, Size, Sizes
from percnn_jax._posterior.devices import pytree

ORDER = 3

_VAGUE = 3.0  # At the start, in units of the field's deviation.
# The covariances that one step adds, of value, slope and curvature, and of the first two.
_BENDS = (1 / 20, 1 / 8, 1 / 6), (1 / 8, 1 / 3, 1 / 2), (1 / 6, 1 / 2, 1)
_KINKS = (1 / 3, 1 / 2), (1 / 2, 1)


def edge_sizes(name: str) -> list[Size]:
    return [Scale(f"{name} bends", 1.0), Scale(f"{name} kinks", 1.0)]


def walk(span: Float[Array, ""]) -> tuple[Float[Array, "3 3"], Float[Array, "3 8"]]:
    """The transition over a span, and the loadings of the kicks. A span of zero starts anew."""
    shift = span * jnp.eye(ORDER, k=1)
    transition = jnp.sign(span) * (jnp.eye(ORDER) + shift + shift @ shift / 2)
    bends = span ** np.array([[2.5], [1.5], [0.5]]) * np.linalg.cholesky(_BENDS)
    kinks = span ** np.array([[1.5], [0.5]]) * np.linalg.cholesky(_KINKS)
    start = (span == 0) * jnp.eye(ORDER)
    return transition, jnp.hstack([bends, jnp.pad(kinks, [(0, 1), (0, 0)]), start])


def kick_variances(name: str, sizes: Sizes) -> Float[Array, " 8"]:
    deviations = jnp.array([sizes[f"{name} bends"], sizes[f"{name} kinks"], _VAGUE])
    return deviations[np.repeat([0, 1, 2], [3, 2, 3])] ** 2


@pytree
class Bridge:
    """Hermite's cubic across one interval, as a coefficient that depends on time."""

    start: Float[Any, "..."]
    span: Float[Any, "..."]
    values: Float[Any, "2 ..."]
    slopes: Float[Any, "2 ..."]

    @property
    def arguments(self) -> tuple[str, ...]:
        return ("t",)

    def __call__(self, t: Any) -> Any:
        share = (t - self.start) / (self.span + (self.span == 0))
        first, last = self.values
        early, late = (self.span * slope - (last - first) for slope in self.slopes)
        bulge = share * (1 - share) * ((1 - share) * early - share * late)
        return first + share * (last - first) + bulge
