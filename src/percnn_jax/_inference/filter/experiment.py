"""An equation, its measurements and their latent parts; and their expansion about a path."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from percnn_jax._inference.filter import flow as flows
from percnn_jax._inference.filter.amplitudes import Amplitudes
from percnn_jax._inference.filter.blocks import Repeated, blocks, blockwise, taken
from percnn_jax._inference.filter.flow import Clock, Effect, Flow, Jacobians, Origin
from percnn_jax._inference.filter.linearised import Linearised, Steps, sizes_of
from percnn_jax._inference.filter.start import Spectrum
from percnn_jax._model.amendments import Amendment, absent_paces, amended
from percnn_jax._model.instrument import instrument_parts
from percnn_jax._model.noise import Noise, Values
from percnn_jax._model.parts import Part
from percnn_jax._model.process import process_parts
from percnn_jax._model.readings import Readings
from percnn_jax._model.sizes import Size
from percnn_jax._numerics.integrators import chebyshev
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.priors import Start
from percnn_jax._posterior.record import PerField
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Field, Params, Vector, Weights
from percnn_jax._posterior.waves import transform, wavenumbers
from percnn_jax._symbolic.pde import PDE

States = Float[np.ndarray, "step field point"]

_GROUPS = 8  # Of neighbouring sensors, each of which has one residual for its gain.
_KINDS = 4  # Of steps, up to which those that are alike share their Jacobians.
_DIRECTIONS = 2  # In which one program takes derivatives.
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


@dataclass(frozen=True, eq=False)
class Experiment:
    pde: PDE
    weights: Weights
    known: Params
    start: Start
    readings: Readings
    levels: PerField
    """About which the open edges wander."""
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
            if f"{field}_t" not in setup.fields and field not in setup.spare:
                parts += process_parts(f, setup.record.intervals, lumped=setup.lumped[f])
        for f in range(readings.sensors.shape[1]):
            parts += instrument_parts(f, readings, lamp="flicker" in self.named)
        idle = absent_paces(self.pde)
        return tuple(p for p in parts if p.finding in self.findings and p.carrier not in idle)

    @cached_property
    def amplitudes(self) -> tuple[Amplitudes, ...]:
        setup = self.setup
        pixels = setup.coarse._replace(shape=self.readings.sensors.shape[2:])
        return tuple(Amplitudes.of(p, setup.fine if p.on_sample else pixels) for p in self.parts)

    def with_steps(self, rough: Scheme, fine: Scheme) -> "Experiment":
        return replace(self, rough=rough, fine=fine)

    def sizes(self, noise: Noise) -> list[Size]:
        return sizes_of(noise, self._spectrum, (e.name for e in self.setup.edges), self.parts)

    def flow(self, scheme: Scheme, *, amend: bool = False) -> Flow:
        setup, record = self.setup, self.setup.record
        rhs, amendments = amended(self.pde) if amend else (self.pde, ())
        edges = tuple((edge.name, setup.fields.index(edge.field)) for edge in setup.edges)
        given = self.weights, self.known, self.start.stated(self.pde), chebyshev(scheme.stages)
        units = record.scale[:, None], self.levels[:, None], np.array(self.readings.unit)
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

    def effects(self, path: Path) -> tuple[Effect, Effect]:
        """Of each step from the path, and their derivatives as `flows.effects` gives them."""
        program = partial(flows.effects, self.flow(self.fine), path.z[:GRID])
        return blockwise(program, self.origins(path), path.fields, self.clocks(self.fine))

    def responses(self, path: Path, directions: Float[np.ndarray, "row z"] | None = None) -> States:
        """Of each step to the weights and the amendments, or to these mixtures, on axis 1.

        They start from the filtered fields. The path knows what chance did next, so whatever is
        computed from it would seem to explain that.
        """
        flow = self.flow(self.rough, amend=True)
        z = np.append(path.z[:GRID], np.zeros(len(flow.amendments)))
        directions = np.eye(len(z)) if directions is None else directions
        padded = np.pad(directions, [(0, -len(directions) % _DIRECTIONS), (0, 0)])

        def block(*arrays: Any) -> States:
            groups = padded.reshape(-1, _DIRECTIONS, len(z))
            found = np.hstack([flows.responses(flow, z, group, *arrays) for group in groups])
            return np.nan_to_num(found[:, : len(directions)], posinf=0, neginf=0)

        origins = self.origins(path._replace(fields=path.filtered))
        return blockwise(block, origins, self.clocks(self.rough))

    def _paces(self, path: Path) -> tuple[Float[np.ndarray, "step 2 field point"], Effect]:
        """What the reaction and the transport do in each step; and what the amendment does."""
        column, shape, less = self.amendment
        count = len(path.z[:GRID])
        units = np.eye(count + len(amended(self.pde)[1]))
        paces = pair = np.zeros((len(path.fields), 2, *path.fields.shape[1:]))
        if "process" in self.findings:
            paces = self.responses(path, units[count : count + 2])
        if np.any(shape):
            pair = self.responses(path, np.array([units[column], less @ units[: len(less)]]))
        return paces, Effect(shape * pair[:, 0] - pair[:, 1], np.zeros(path.gain.shape))

    def _jacobians(self, path: Path, marks: Effect) -> tuple[Jacobians, Jacobians]:
        """And their bends. Steps with the same `marks` share them, as those of a linear law do.

        Exact ones bring the path to its mode in far fewer steps of the search. They are taken where
        sharing pays for them, and for a long record, where each of those steps is costly.
        """
        kinds = _kinds(np.hstack([own.reshape(len(own), -1) for own in marks]))
        # A weight of zero may hide a term that is not linear, which the bends would show.
        kinds = kinds if path.z[:GRID].all() else None
        long = len(blocks(len(path.fields))) > 1
        exact = long or (kinds is not None and _KINDS * self.fine.split <= len(kinds))
        scheme = self.fine if exact else self.rough
        program = partial(flows.jacobians, self.flow(scheme), path.z[:GRID])
        arrays = self.origins(path), path.fields, self.clocks(scheme)
        if kinds is None:
            return blockwise(program, *arrays)
        examples = np.resize(np.unique(kinds, return_index=True)[1], _KINDS)
        tables = jax.device_get(program(*taken(arrays, examples)))
        return jax.tree.map(lambda a: Repeated(a, kinds) if long else a[kinds], tables)

    def onward(self, path: Path, free: Bool[np.ndarray, " step"], *, held: bool = False) -> Effect:
        """A rollout across the `free` steps. `held` edges keep their last value before those."""
        if held:
            last = np.maximum.accumulate(np.where(free, 0, np.arange(len(free))))
            edges = np.where(free[:, None, None], path.edges[last] * [1, 0, 0], path.edges)
            path = path._replace(edges=edges)
        arguments = path.z[:GRID], self.origins(path), self.clocks(self.fine), free
        return jax.device_get(flows.onward(self.flow(self.fine), *arguments))

    def linearised(self, path: Path, noise: Noise) -> Linearised:
        readings, (reached, slopes) = self.readings, self.effects(path)
        jacobians, bends = self._jacobians(path, Effect(*(own[:, -1] for own in slopes)))
        grid = self.grid_error or jax.tree.map(np.zeros_like, reached)
        paces, amendment = self._paces(path)
        fields, signal = (
            own + path.z[GRID] * error + path.z[AMENDMENT] * change
            for own, error, change in zip(reached, grid, amendment)
        )
        columns = (
            np.concatenate([own[:, :-1], error[:, None], change[:, None]], axis=1)
            for own, error, change in zip(slopes, grid, amendment)
        )
        prior, segments, scale = self._prior, readings.places[1], self.setup.record.scale[:, None]
        lit = path.gain * signal
        steps = Steps(
            span=readings.spans / readings.unit,
            first=np.arange(len(lit)) == 0,
            age=readings.ages,
            mean=prior.mean[segments] / scale - path.starts,
            amplitude=prior.amplitude[segments] / scale,
            edges=self.origins(path).edges,
            misses=Effect(fields - path.fields, lit * (1 - np.log(path.gain)) - noise.targets),
            jacobians=jacobians,
            gain=path.gain,
            freedom=path.freedom,
            carriers=self._carriers(path, lit, paces),
            levels=noise.levels(lit, np),
        )
        names = tuple(edge.name for edge in self.setup.edges)
        groups = _neighbours(path.gain.shape[2])
        given = names, self.amplitudes, self._spectrum, noise, groups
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
            **dict.fromkeys(("one", "noise"), np.ones((*signal.shape[:2], 1))),
        }
        needed = {part.carrier: carriers.get(part.carrier) for part in self.parts}
        return needed | {"signal": signal}

    @cached_property
    def _free(self) -> Float[np.ndarray, "field point"]:
        """Zero where a wall holds the field, or outside its region."""
        ones = jax.device_put(np.ones((len(self.pde.fields), *self.setup.grid.shape)))
        return np.array(self.pde._pin(tuple(ones), rate=True))

    @cached_property
    def _prior(self) -> Field:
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


def _kinds(marks: Float[np.ndarray, "step entry"]) -> Int[np.ndarray, " step"] | None:
    """Numbers the rows that differ by more than rounding. `None` if there are too many."""
    if not np.isfinite(marks).all():
        return None
    kinds = np.full(len(marks), -1)
    for kind in range(_KINDS):
        example = marks[np.argmin(kinds)]
        alike = np.abs(marks - example).max(axis=1) <= 1e-9 * np.abs(example).max()
        kinds[alike & (kinds < 0)] = kind
        if kinds.min() >= 0:
            return kinds
    return None


def _neighbours(sensors: int) -> Float[np.ndarray, "sensor group"]:
    """Takes the means over a few runs of sensors."""
    count = min(sensors, _GROUPS)
    members = np.eye(count)[np.arange(sensors) * count // sensors]
    return members / members.sum(axis=0)
