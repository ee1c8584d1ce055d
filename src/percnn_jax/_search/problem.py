"""What the search proposes and changes: a model, and the priors of its fields."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from percnn_jax._guess.ansatz import Ansatz
from percnn_jax._inference.images.instrument import Instrument
from percnn_jax._numerics.rhs import opaque_parts
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.domain import model_grid
from percnn_jax._posterior.dynamics import Dynamics, with_walls
from percnn_jax._posterior.functions import Function
from percnn_jax._posterior.measurements import Signal
from percnn_jax._posterior.priors import Snapshots, Start
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import START, Latent, Params, States, Unknowns, Vector

_quantities = program(Unknowns.__call__)


@dataclass(frozen=True, eq=False)
class Problem:
    ansatz: Ansatz
    start: Start
    functions: Mapping[str, Function] = field(default_factory=dict)
    known: Params = field(default_factory=dict)
    """Measured inputs, and numbers that the user fixed."""
    errors: Instrument | None = None
    correction: Signal | None = None
    """What a finer grid would add to the signal, as measured at a nearby z."""

    @property
    def setup(self) -> Setup:
        return self.start.setup

    @cached_property
    def instrument(self) -> Instrument:
        """The errors, unless they were estimated for other time windows."""
        if self.errors and self.errors.setup.window == self.setup.window:
            return self.errors
        return Instrument(self.setup)

    @cached_property
    def unknowns(self) -> Unknowns:
        weights, fields = self.ansatz.weights, {START: self.start.prior}
        counts = [math.prod(shape) for _, shape in weights.layout]
        sizes = dict(zip(weights.names, weights.sizes[np.cumsum([0, *counts])[:-1]]))
        fields |= {name: f.field(sizes.get(name, f.size)) for name, f in self.functions.items()}
        links = {name: function.link for name, function in self.functions.items()}
        start = self.start.stated(self.ansatz.rhs), bool(self.start.known.all())
        return self.setup.devices.put(Unknowns(weights, fields, links, self.known, *start))

    @property
    def refinable(self) -> bool:
        """Whether it holds nothing that exists on the present grid alone."""
        arrays = any(map(np.ndim, self.start.pinned.values()))
        return not (arrays or opaque_parts(self.ansatz.rhs))

    def on(self, points: Sequence[int], refine: int = 1) -> "Problem":
        """The same on another grid."""
        old = self.setup
        setup = replace(
            old, grid=model_grid(old.data, refine, old.grid.order, points, old.ordinary)
        )
        functions = {
            name: replace(function, setup=setup) for name, function in self.functions.items()
        }
        start = replace(self.start, setup=setup)
        return replace(self, ansatz=self.ansatz.on(setup), start=start, functions=functions)

    def carried(self, z: Latent, source: "Problem") -> Latent:
        """The latent of the same problem on another grid or under another prior, on this one."""
        old, grid, devices = source.setup, self.setup.grid, self.setup.devices
        params, states = source.quantities(z)
        if grid.wall == "point":  # Or the spline would spread a value that no rollout ever sees.
            when = devices.put((old.record.times[0], old.record.trajectories), whole=True)
            states = with_walls(source.ansatz.rhs, params, states, *when)
        states = Sensors.at(old.grid.coordinates, grid).refine(devices.get(states), grid)
        latent = self.start.latent(states)
        latent[self.start.known] = 0.0
        return z._replace(fields=z.fields | {START: devices.put(latent)})

    def guess(self, weights: Vector | None = None, snapshots: Snapshots | None = None) -> Latent:
        """The ansatz's guess and the first snapshots, or these in their place."""
        fields = {name: np.zeros(f.shape) + f.guess for name, f in self.functions.items()}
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
        record, key = self.setup.record, (scheme, horizon, reversible)
        made = self._dynamics if times is None else {}
        if key not in made:
            clock = (record.times if times is None else times, record.trajectories, horizon)
            parts = (self.ansatz.rhs, scheme, *clock, self.setup.devices)
            made[key] = Dynamics.of(*parts, reversible=reversible)
        return made[key]

    @cached_property
    def _dynamics(self) -> dict[tuple[Scheme, int, bool], Dynamics]:
        """Those made so far. On a small grid, making one takes longer than its rollout."""
        return {}
