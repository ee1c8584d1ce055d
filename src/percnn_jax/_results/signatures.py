"""Knowing the user's own code again by what it computes, since it cannot be stored."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from percnn_jax._numerics.rhs import RightHandSide
from percnn_jax._numerics.signature import Signature, ripple, summarised
from percnn_jax._posterior.programs import brief_program
from percnn_jax._posterior.tables import for_trajectory

_MOST_TIMES = 16


def signature_of(
    parts: Sequence[RightHandSide],
    params: Mapping[str, Any],
    states: Float[np.ndarray, "state field *space"],
    times: Float[np.ndarray, " time"],
) -> Signature:
    """Of the parts' summed rates, at some of the states and times, in the first trajectory."""
    if not parts:
        return np.zeros((0, 4))

    def rates(u: jax.Array, t: jax.Array) -> jax.Array:
        first = for_trajectory(jax.tree.map(jnp.asarray, params), 0) if params else params
        return jnp.sum(jnp.array([part._rates(first)(tuple(u), t) for part in parts]), axis=0)

    program = brief_program(rates)
    rows: list[list[float]] = []
    for share in np.linspace(0, 1, min(_MOST_TIMES, max(len(states), len(times)))):
        state, t = (series[round(share * (len(series) - 1))] for series in (states, times))
        rows += map(summarised, np.asarray(program(_roughened(np.nan_to_num(state)), float(t))))
    return np.array(rows)


def stirred(params: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """A network that starts at zero shows what it computes only with other weights."""
    return {name: np.asarray(value) + 0.1 * ripple(value.shape) for name, value in params.items()}


def _roughened(state: Float[np.ndarray, "field *space"]) -> Float[np.ndarray, "field *space"]:
    """On a uniform or empty state, many different models would agree."""
    space = tuple(range(1, state.ndim))
    size = 0.1 * state.std(space, keepdims=True) + 0.01 * np.abs(state).max(space, keepdims=True)
    return state + np.where(size > 0, size, 0.01) * (1 + ripple(state.shape))
