"""What the search proposes and changes: a model, and the priors of its fields."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from percnn_jax._guess.ansatz import Ansatz
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.dynamics import Dynamics
from percnn_jax._posterior.priors import Snapshots, Start, variation
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import START, Latent, Params, States, Unknowns, Vector

_quantities = program(Unknowns.__call__)


@dataclass(frozen=True, eq=False)
class Problem:
    ansatz: Ansatz
    start: Start
    varying: tuple[str, ...] = ()
    """The weights that also vary in space."""

    @property
    def setup(self) -> Setup:
        return self.start.setup

    @cached_property
    def unknowns(self) -> Unknowns:
        weights = self.ansatz.weights
        fields = {
            name: variation(self.setup, weights.basis[weights.names.index(name)])
            for name in self.varying
        }
        return self.setup.devices.put(Unknowns(weights, {START: self.start.prior, **fields}))

    def guess(self, weights: Vector | None = None, snapshots: Snapshots | None = None) -> Latent:
        """The ansatz's guess and the first snapshots, or these in their place."""
        fields = {name: np.zeros((1, 1, *self.setup.grid.shape)) for name in self.varying}
        weights = self.ansatz.guess if weights is None else weights
        return self.setup.devices.put(
            Latent(weights, {START: self.start.guess(snapshots), **fields})
        )

    def quantities(self, z: Latent) -> tuple[Params, States]:
        return _quantities(self.unknowns, z)

    def dynamics(
        self,
        scheme: Scheme,
        horizon: int,
        times: np.ndarray | None = None,
        *,
        reversible: bool = False,
    ) -> Dynamics:
        times = self.setup.record.times if times is None else times
        parts = (self.ansatz.rhs, scheme, times, horizon, self.setup.devices)
        return Dynamics.of(*parts, reversible=reversible)
