"""The few numbers about the residuals by which the host decides."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from percnn_jax._posterior.measurements import Measurements, Signal
from percnn_jax._posterior.posterior import Posterior
from percnn_jax._posterior.programs import brief_program, program

LEAST_EFFECT = 2.5e-3  # Relative to the fields. The grid or the solver can account for less.
_WILD = 3.0  # An error of this many standard deviations means that a rollout has run away.


class Summary(NamedTuple):
    """Sizes are relative to each field's scale."""

    counts: Float[Any, " field"]
    squares: Float[Any, " field"]
    validation: Float[Any, ""]
    correlations: Float[Any, "field axis"]
    """Of neighbours in time and along each axis of space, less what chance explains."""
    finite: Int[Any, ""]
    """The intervals before the signal overflows."""
    sane: Int[Any, ""]
    """The intervals before it runs away."""
    defect: Float[Any, ""]
    """The distance of the `rough` signal."""


@brief_program
def summarise(measurements: Measurements, signal: Signal, rough: Signal) -> tuple[Summary, Signal]:
    """Also `signal - rough`."""
    mask, scale = measurements.reached, measurements.scale
    residuals = measurements.innovations(signal) / scale
    per_field, per_frame = measurements.others, tuple(range(1, mask.ndim))
    counts, squares = measurements.counts, jnp.sum(residuals**2, per_field)

    def correlation(axis: int) -> Array:
        def products(array: Array) -> Array:
            pairs = (lax.slice_in_dim(array, a, b, axis=axis) for a, b in ((1, None), (0, -1)))
            return jnp.multiply(*pairs).sum(per_field)

        pairs = products(mask)
        excess = products(residuals) / pairs * counts / squares - 2 / jnp.sqrt(pairs)
        return jnp.clip(jnp.nan_to_num(excess), 0, 0.99)

    def leading(good: Array) -> Array:
        return jnp.minimum(jnp.argmin(jnp.append(good[1:], False)), measurements.horizon)

    plain = jnp.where(mask, (signal - measurements.values) / scale, 0)
    finite = jnp.isfinite(signal).all(per_frame)
    correlations = jnp.stack([correlation(axis) for axis in per_field if axis != 1], axis=1)
    if measurements.whitening and measurements.whitening.filters.bands:
        # That filter trusts the shortest waves less than it could, which leaves neighbours alike.
        correlations = correlations.at[:, 1:].set(0)
    summary = Summary(
        counts,
        squares,
        measurements.size(residuals * scale, mask & measurements.held_out),
        correlations,
        leading(finite),
        leading(finite & (jnp.mean(plain**2, per_frame) < _WILD**2)),
        measurements.size(signal - rough, mask),
    )
    return summary, signal - rough


_residuals = program(Posterior.residuals)


def whitened(posterior: Posterior, signal: Signal) -> Signal:
    """The residuals. Without the model, one program serves all equations."""
    nothing: Any = None
    return _residuals(replace(posterior, dynamics=nothing, unknowns=nothing), signal)
