"""From readings back to fields, where those are observed through an expression.

The record's lattice holds the fields as the expression's first guess implies them. Other
coefficients imply other fields, and even mirror them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from percnn_jax._posterior.devices import pytree
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.tables import for_trajectory
from percnn_jax._posterior.unknowns import Params, States


@pytree
class Inversion:
    sensors: Sensors
    levels: Float[Any, "field *ones"]
    """What is read where the lattice has zero."""
    observed: Bool[Any, "field *ones"]

    @classmethod
    def of(cls, setup: Setup) -> "Inversion":
        lines = [setup.readings.observed.get(field) for field in setup.fields]
        levels = np.array([line.intercept / line.slope if line else 0.0 for line in lines])
        observed = np.array([line is not None for line in lines]) & ~setup.placeless
        sensors = setup.sensors if isinstance(setup.sensors, Sensors) else setup.sensors.shown
        return cls(sensors, setup.record.per_field(levels), setup.record.per_field(observed))

    def __call__(
        self,
        params: Params,
        guessed: States,
        times: Float[Array, " segment"],
        trajectories: Int[Array, " segment"],
    ) -> States:
        """The states that are read as the lattice's `guessed` ones are, by Newton's method."""
        if not self.sensors.expressions:
            return guessed
        along = jnp.broadcast_to(self.observed, guessed.shape).astype(guessed.dtype)

        def read(state: Array, t: Array, trajectory: Array) -> Array:
            known = for_trajectory(params, trajectory)
            return jnp.stack(self.sensors.quantities(tuple(state), t, known))

        def newton(states: States, _: None) -> tuple[States, None]:
            found, slope = jax.jvp(
                lambda u: jax.vmap(read)(u, times, trajectories), (states,), (along,)
            )
            error = guessed + self.levels - found
            return states + error / jnp.where(along * slope == 0, jnp.inf, slope), None

        return lax.scan(newton, guessed, length=3)[0]
