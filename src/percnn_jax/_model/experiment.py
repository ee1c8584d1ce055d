"""An equation, its measurements and their latent parts; and their expansion about a path."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from percnn_jax._model import flow as flows
from percnn_jax._model.amendments import amended
from percnn_jax._model.flow import Clock, Effect, Flow, Origin
from percnn_jax._model.instrument import IMAGE, lamp_parts, sensor_parts
from percnn_jax._model.linearised import Linearised, Steps, sizes_of
from percnn_jax._model.noise import Noise, Values
from percnn_jax._model.parts import Part
from percnn_jax._model.process import process_parts
from percnn_jax._model.readings import Readings
from percnn_jax._model.sizes import Size
from percnn_jax._model.start import Spectrum
from percnn_jax._numerics.integrators import chebyshev
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.priors import Start
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Params, Vector, Weights
from percnn_jax._posterior.waves import transform, wavenumbers
from percnn_jax._symbolic.pde import PDE

States = Float[np.ndarray, "step field point"]

_GROUPS = 8
_VAGUE = 3.0  # No wave of a start needs more of the deviation, and more would cost digits.

GRID, AMENDMENT = -2, -1
"""The places of two latents that follow the weights. Each has a standard normal prior."""


class Path(NamedTuple):
    """What the sample is taken to have done, in units of each field's deviation."""

    z: Vector
    """The weights' latents; the share of the grid's error that is real; and the amendment's."""
    starts: States
    """Only those of fresh steps count."""
    fields: States
    edges: Float[np.ndarray, "step edge 3"]
    filtered: States
    """The fields as the readings up to each step show them, if the sample is ruled by chance."""
    gain: Values
    """Of the instrument."""
    freedom: Values
    """The degrees of freedom that the sample takes from each reading."""

    def towards(self, other: "Path", share: float) -> "Path":
        return Path(*(a + share * (b - a) for a, b in zip(self, other)))


class Amendment(NamedTuple):
    """A change to the equation: the effect of one coefficient, times a shape in time and space."""

    column: int
    """Among the weights, and then the flow's amendments."""
    shape: States | float
    less: Vector = np.zeros(0)
    """What the weights can do in its place, which is taken off."""

    def effect(self, responses: States, like: Values) -> Effect:
        shared = np.tensordot(self.less, responses[:, : len(self.less)], (0, 1))
        return Effect(self.shape * responses[:, self.column] - shared, np.zeros(like.shape))


@dataclass(frozen=True, eq=False)
class Experiment:
    pde: PDE
    weights: Weights
    known: Params
    start: Start
    readings: Readings
    rough: Scheme
    """For the Jacobians, which need not be exact."""
    fine: Scheme
    findings: Collection[str] = ()
    """Whose parts it has."""
    named: Collection[str] = ()
    """Those of them that the user says are present."""
    grid_error: Effect | None = None
    """What a grid twice as fine would add."""
    amendment: Amendment = Amendment(0, 0.0)  # noqa: RUF009

    @property
    def setup(self) -> Setup:
        return self.start.setup

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        setup, readings, parts = self.setup, self.readings, []
        for f, field in enumerate(setup.fields):
            if f"{field}_t" not in setup.fields:
                parts += process_parts(f, setup.fine, setup.record.intervals)
        _, measured, sensors = readings.sensors.shape
        image = readings.fixed and sensors >= IMAGE
        pixels = setup.coarse._replace(shape=(sensors,)) if image else None
        lamp = sensors >= IMAGE or "flicker" in self.named
        for f in range(measured):
            parts += lamp_parts(f) if lamp else []
            parts += sensor_parts(f, sensors, pixels, readings.fixed)
        return tuple(part for part in parts if part.finding in self.findings)

    def with_steps(self, rough: Scheme, fine: Scheme) -> "Experiment":
        return replace(self, rough=rough, fine=fine)

    def sizes(self, noise: Noise) -> list[Size]:
        return sizes_of(noise, self._spectrum, (e.name for e in self.setup.edges), self.parts)

    def flow(self, scheme: Scheme, *, amend: bool = False) -> Flow:
        setup, record = self.setup, self.setup.record
        rhs, amendments = amended(self.pde) if amend else (self.pde, ())
        edges = tuple((edge.name, setup.fields.index(edge.field)) for edge in setup.edges)
        given = self.weights, self.known, self.start.stated, chebyshev(scheme.stages)
        units = record.scale[:, None], record.mean[:, None], np.array(self.readings.unit)
        assert isinstance(setup.sensors, Sensors)  # A line has no list of readings.
        return Flow(rhs, scheme.method, edges, amendments, setup.sensors, *given, *units)

    def clocks(self, scheme: Scheme) -> Clock:
        readings = self.readings
        substeps = np.where(readings.fresh, 0, scheme.steps(readings.spans))
        known = readings.fresh[:, None] & self.start.known[readings.places[1]]
        schedule = readings.times - readings.spans, readings.spans, substeps
        return Clock(*schedule, readings.trajectories, known, readings.sensors)

    def origins(self, path: Path) -> Origin:
        fresh = self.readings.fresh[:, None, None]
        fields = np.where(fresh, path.starts, np.roll(path.fields, 1, axis=0))
        before = np.where(fresh, path.edges, np.roll(path.edges, 1, axis=0))
        return Origin(fields, np.stack([before, path.edges], axis=1))

    def effects(self, path: Path, scheme: Scheme | None = None) -> tuple[Effect, Effect]:
        """Of each step from the path, and their derivatives in the weights and the amendments."""
        flow = self.flow(scheme or self.fine, amend=True)
        z = np.append(path.z[:GRID], np.zeros(len(flow.amendments)))
        arguments = z, self.origins(path), path.fields, self.clocks(scheme or self.fine)
        return jax.device_get(flows.effects(flow, *arguments))

    def responses(self, path: Path) -> States:
        """Of each step to the weights and the amendments, on axis 1.

        They start from the filtered fields. The path knows what chance did next, so whatever is
        computed from it would seem to explain that.
        """
        return np.nan_to_num(
            self.effects(path._replace(fields=path.filtered))[1].fields, posinf=0, neginf=0
        )

    def onward(self, path: Path, free: Bool[np.ndarray, " step"], *, held: bool = False) -> Effect:
        """A rollout across the `free` steps. `held` edges keep their last value before those."""
        if held:
            last = np.maximum.accumulate(np.where(free, 0, np.arange(len(free))))
            edges = np.where(free[:, None, None], path.edges[last] * [1, 0, 0], path.edges)
            path = path._replace(edges=edges)
        arguments = path.z[:GRID], self.origins(path), self.clocks(self.fine), free
        return jax.device_get(flows.onward(self.flow(self.fine), *arguments))

    def linearised(self, path: Path, noise: Noise) -> Linearised:
        readings, origins, count = self.readings, self.origins(path), len(path.z[:GRID])
        reached, slopes = self.effects(path)
        arguments = path.z[:GRID], origins, path.fields, self.clocks(self.rough)
        jacobians, bends = flows.jacobians(self.flow(self.rough), *arguments)

        grid = self.grid_error or jax.tree.map(np.zeros_like, reached)
        wanted = "process" in self.findings or np.any(self.amendment.shape)
        responses = self.responses(path) if wanted else slopes.fields
        amendment = self.amendment.effect(responses, path.gain)
        fields, signal = (
            own + path.z[GRID] * error + path.z[AMENDMENT] * change
            for own, error, change in zip(reached, grid, amendment)
        )
        columns = (
            np.concatenate([own[:, :count], error[:, None], change[:, None]], axis=1)
            for own, error, change in zip(slopes, grid, amendment)
        )
        prior, segments, scale = self._prior, readings.places[1], self.setup.record.scale[:, None]
        lit = path.gain * signal
        steps = Steps(
            span=readings.spans / readings.unit,
            age=readings.ages,
            mean=prior.mean[segments] / scale - path.starts,
            amplitude=prior.amplitude[segments] / scale,
            edges=path.edges,
            misses=Effect(fields - path.fields, lit * (1 - np.log(path.gain)) - noise.targets),
            jacobians=jacobians,
            gain=path.gain,
            freedom=path.freedom,
            carriers=self._carriers(path, lit, responses[:, count : count + 2]),
        )
        names = tuple(edge.name for edge in self.setup.edges)
        groups = _neighbours(path.gain.shape[2])
        given = names, self.parts, self._spectrum, noise, groups
        return Linearised(*given, steps, Effect(*columns), bends)

    def _carriers(
        self, path: Path, signal: Values, paces: Float[np.ndarray, "step 2 field point"]
    ) -> dict[str, Any]:
        readings = self.readings
        span = (readings.spans / readings.unit)[:, None, None] * self._free
        sizes = np.abs(np.roll(path.filtered, 1, axis=0))
        carriers = {
            "span": span,
            "chance": np.sqrt(span),
            "population": np.sqrt(span * sizes / (sizes.mean((0, 2), keepdims=True) + 1e-30)),
            "reaction": paces[:, 0],
            "transport": paces[:, 1],
            "aged signal": signal * readings.ages[:, None, None],
            "one": np.ones((*signal.shape[:2], 1)),
        }
        return {part.carrier: carriers.get(part.carrier) for part in self.parts} | {
            "signal": signal
        }

    @cached_property
    def _free(self) -> Float[np.ndarray, "field point"]:
        """Zero where a wall holds the field, or outside its region."""
        ones = jax.device_put(np.ones((len(self.pde.fields), *self.setup.grid.shape)))
        return np.array(self.pde._pin(tuple(ones), rate=True))

    @cached_property
    def _prior(self) -> Any:
        return jax.device_get(self.start.prior)

    @cached_property
    def _spectrum(self) -> Spectrum:
        lattice = self.setup.fine
        numbers, waves = wavenumbers(lattice)[0], transform(np.eye(lattice.shape[0]), lattice).T
        return Spectrum(
            self._prior.deviation[0].clip(max=_VAGUE * len(waves) ** 0.5),
            numbers / numbers.max(),
            waves,
        )


def _neighbours(sensors: int) -> Float[np.ndarray, "sensor group"]:
    """Takes the means over a few runs of sensors."""
    count = min(sensors, _GROUPS)
    members = np.eye(count)[np.arange(sensors) * count // sensors]
    return members / members.sum(axis=0)
