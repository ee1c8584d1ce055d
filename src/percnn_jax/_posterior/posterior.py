"""The negative log posterior. JAX derives every gradient and Jacobian product from it.

params, start = unknowns(z)                  z ~ N(0, I) under the prior
signal        = sensors(rollout(params, start))
loss(z)       = (|whiten(signal - measured)|² + |z|²) / 2
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from percnn_jax._posterior.devices import Devices, pytree
from percnn_jax._posterior.dynamics import Dynamics
from percnn_jax._posterior.measurements import Measurements, Signal
from percnn_jax._posterior.sensor_list import SensorList
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._posterior.unknowns import Latent, Unknowns


@pytree
class Posterior:
    unknowns: Unknowns
    dynamics: Dynamics
    sensors: Sensors | SensorList
    measurements: Measurements
    noise: Float[Any, "field *ones"]
    """The standard deviation of each field's innovations."""
    defect: Signal
    """What shorter time steps would add to the signal, as measured at a nearby z."""

    def signal(self, z: Latent) -> Signal:
        params, states = self.unknowns(z)
        return self.dynamics.rollout(params, states, self.sensors)[0] + self.defect

    def residuals(self, signal: Signal) -> Signal:
        """Whitened: under the model they are N(0, 1)."""
        return self.measurements.tilted(self.measurements.innovations(signal)) / self.noise

    def loss(self, z: Latent) -> Float[Array, ""]:
        return squares((self.residuals(self.signal(z)), z)) / 2

    @property
    def forward_only(self) -> "Posterior":
        """The same, such that one compiled program serves every step size."""
        return replace(self, dynamics=replace(self.dynamics, loops=None))

    @property
    def devices(self) -> Devices:
        return self.dynamics.devices


def squares(tree: object) -> Float[Array, ""]:
    return sum((jnp.sum(leaf**2) for leaf in jax.tree.leaves(tree)), jnp.zeros(()))
