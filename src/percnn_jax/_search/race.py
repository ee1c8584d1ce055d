"""Many starts, of which the better ones get more steps (Jamieson and Talwalkar, 2016).

Only the weights move, and the level and contrast of any initial state that was never measured.
So a step costs a few rollouts, and a batch of starts runs as one program.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from percnn_jax._data.pooling import cells_needed
from percnn_jax._guess.ansatz import VAGUE
from percnn_jax._guess.scales import Scales
from percnn_jax._numerics import steady
from percnn_jax._numerics.rhs import RightHandSide
from percnn_jax._numerics.rollout import Method
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.devices import pytree, static
from percnn_jax._posterior.dynamics import Dynamics, spectral_radius
from percnn_jax._posterior.functions import edge_functions
from percnn_jax._posterior.inversion import Inversion
from percnn_jax._posterior.measurements import Signal
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.unknowns import START, Latent, Params, States, Unknowns, Vector, Weights
from percnn_jax._search.problem import Problem
from percnn_jax._search.rounds import Guess
from percnn_jax._search.stepping import stable_scheme
from percnn_jax._solver.descent import Chart, Points, Starts, descend
from percnn_jax._solver.monitor import Monitor

_BUDGET = 8e8  # Entries of the state times evaluations of the equation: a few seconds of one core.
_STARTS = 8, 32, 256  # The least, as many as are worth a shorter horizon, and the most.
_STEPS = 2, 5, 14  # In each heat, after which a quarter go on.
_STIFFEST = 40  # A start that takes so many times the least work is given up.
_BLURRED = 0.01  # The share of the signal's power that a coarse grid need not resolve.
_FEWEST = 32, 16, 12  # Its points along each axis, in 1D, 2D and 3D.
_RUNGS = 12
_SAME = 0.02  # The share of the loss by which two starts differ that lead to one minimum.


class Finalist(NamedTuple):
    misfit: float
    values: Vector
    sizes: Vector
    """The change in each weight that would alter the signal by the fields' own sizes."""
    amounts: Float[np.ndarray, " pattern"]
    horizon: int
    scheme: Scheme | None
    """Unless it is the usual kind, which a fit would choose by itself."""


@pytree
class Course:
    """A point holds the latents of the last weights, and then the amounts of the `patterns`."""

    unknowns: Unknowns
    z: Latent
    patterns: Float[Any, "pattern segment field *space"]
    inversion: Inversion
    known: Bool[Any, "segment field *ones"]
    """Where the start is stated, and so not implied by the readings."""
    time: Float[Any, ""]
    later: States
    """Measured states, at which the stiffness is judged too."""
    ladder: Float[Any, "rung field"]
    """Values that span those of the lattice."""
    edges: tuple[tuple[str, int], ...] = static()
    """The name and the field of each open one, if any field is observed."""

    def __call__(self, point: Float[Array, " unknown"]) -> tuple[Params, States]:
        params, states = self._weighted(point)
        segments = jnp.arange(len(states))
        implied = self.inversion(params, states, self.time + 0 * segments, segments)
        for name, f in self.edges:
            values = jnp.interp(params[name].values, self.ladder[:, f], self.rungs(point)[:, f])
            params[name] = replace(params[name], values=values)
        return params, jnp.where(self.known, states, implied)

    def rungs(self, point: Float[Array, " unknown"]) -> Float[Array, "rung field"]:
        """What the values of the ladder imply."""
        params, states = self._weighted(point)
        uniform = jnp.tensordot(self.ladder, jnp.ones(states.shape[2:]), 0)
        zeros = jnp.zeros(len(uniform), int)
        implied = self.inversion(params, uniform, self.time + zeros, zeros)
        return implied.reshape(*self.ladder.shape, -1).mean(axis=2)

    def _weighted(self, point: Float[Array, " unknown"]) -> tuple[Params, States]:
        weights, amounts = jnp.split(point, [len(point) - len(self.patterns)])
        held = self.z.weights[: len(self.z.weights) - len(weights)]
        params, states = self.unknowns(self.z._replace(weights=jnp.concatenate([held, weights])))
        return params, states + jnp.tensordot(amounts, self.patterns, 1)


_started, _rungs = program(Course.__call__), program(Course.rungs)


@partial(program, static_argnums=(0, 1))
def _radii(rhs: RightHandSide, remainder: bool, course: Course, points: Array) -> Array:
    def radius(point: Array) -> Array:
        params, states = course(point)
        states = jnp.concatenate([states, course.later])
        return spectral_radius(rhs, params, states, course.time, remainder)

    return jax.vmap(radius)(points)


@partial(program, small=0, narrow=math.inf)
def _squares(
    course: Course,
    dynamics: Dynamics,
    sensors: Any,
    values: Signal,
    weights: Signal,
    points: Float[Array, "start unknown"],
    units: Float[Array, "start unknown"],
) -> tuple[Array, Array, Array]:
    """As in `Points`."""

    def residuals(point: Array) -> Array:
        signal = dynamics.rollout(*course(point), sensors)[0]
        return jnp.where(weights > 0, weights * (signal - values), 0).ravel()

    def of(point: Array, units: Array) -> tuple[Array, Array, Array]:
        along = jax.vmap(lambda v: jax.jvp(residuals, (point,), (v,)), out_axes=(None, 0))
        errors, slopes = along(jnp.diag(units))
        return errors @ errors, slopes @ errors, slopes @ slopes.T

    return jax.vmap(of)(points, units)


def _varied(found: Points, chart: Chart) -> Starts:
    """The best first, but each counts as worse for every better one that has the same signs."""
    signs = (found.values > 0) | (chart.widths > 0)
    before = np.tril((signs[:, None] == signs).all(axis=2), -1).sum(axis=1)
    return found.values[np.argsort(found.loss * (1 + before) ** 2, kind="stable")]


@dataclass(frozen=True, eq=False)
class Race:
    problem: Problem
    z: Latent
    scales: Scales
    """Of the weights that move, which are the problem's last."""
    longest: float = math.inf
    """The most intervals that count."""
    coarsens: bool = False
    """Whether it may run on a coarser grid than the problem's."""

    @property
    def is_affordable(self) -> bool:
        """Whether the budget allows enough starts to be worth trying where a fit already exists."""
        return self._screen._count >= _STARTS[1]

    def run(self, seeds: Starts, monitor: Monitor, attempt: int = 0) -> list[Finalist]:
        """The distinct minima, the best first.

        `seeds` are values that deserve a start. NaN in them stands for any value.
        """
        monitor.stage, size = "trying starts", len(self._chart.widths)
        screen, empty = self._screen, np.zeros(0)
        label = f"{monitor.stage}: {screen._count} of {size}"
        if (found := monitor.recall(label, Points(empty, empty, empty, empty))) is None:
            found = screen._finalists(screen._starts(seeds, attempt), monitor)
            monitor.record(label, found)
        return [self._finalist(found, k) for k in range(len(found.loss))]

    @cached_property
    def _screen(self) -> "Race":
        """On as few points as show the signal, if the problem's own would cut the record short."""
        problem, data, shape = self.problem, self.problem.setup.data, self.problem.setup.grid.shape
        plain = problem.refinable and data.fills_domain and data.mask is None
        if not (self.coarsens and plain) or self._horizon == problem.setup.record.intervals:
            return self
        needed = (cells_needed(data, axis, _BLURRED, math.inf) for axis in range(data.ndim))
        points = [min(max(own, _FEWEST[data.ndim - 1]), most) for own, most in zip(needed, shape)]
        if 2 * math.prod(points) > math.prod(shape):
            return self
        coarse = problem.on(points)
        return Race(coarse, coarse.carried(self.z, problem), self.scales, self.longest)

    def _finalists(self, starts: Starts, monitor: Monitor) -> Points:
        """Half begin on a short horizon, where the minimum of an oscillator is wide.

        The others see all from the first, since what they must explain may happen late.
        """
        whole, chart, runners = self._horizon, self._chart, []

        def heat(values: Starts, horizon: int, steps: int) -> Points:
            if not len(values):
                return self._evaluate(values, horizon)
            found = descend(partial(self._evaluate, horizon=horizon), chart, values, steps)
            if len((found := found.distinct(chart, _SAME)).loss):
                misfit = math.sqrt(found.loss[0] / self._present[: horizon + 1].sum())
                records = len(values) * (steps + 1) * horizon / self.problem.setup.record.intervals
                monitor.step(misfit, detail=f"{len(values)} left", share=records)
            return found

        late = np.arange(len(starts)) % 4 < 2
        for values, shares in ((starts[late], (1, 1)), (starts[~late], (1 / 8, 1 / 3))):
            for share, steps, kept in zip(shares, _STEPS, (len(starts) // 8, self._batch // 2)):
                horizon = min(max(math.ceil(share * whole), 3), whole)
                values = _varied(heat(values, horizon, steps), chart)[: max(kept, 1)]
            runners.append(values)
        return heat(np.concatenate(runners), whole, _STEPS[-1])

    def _starts(self, seeds: Starts, attempt: int) -> Starts:
        """Up to a quarter take what they can from the seeds, and the rest are drawn."""
        draws, random = self.scales.draw(self._count, attempt), np.random.default_rng(attempt)
        if len(seeds):
            rows = seeds.repeat(4, axis=0)  # One for each kind of heat and of guess.
            rows = np.resize(rows, (max(len(draws) // 4, _STARTS[0]), draws.shape[1]))
            rows = np.where(
                (rows == 0) & (self.scales.chart.widths == 0), draws[: len(rows)] / 100, rows
            )
            draws[: len(rows)] = np.where(np.isnan(rows), draws[: len(rows)], rows)
        amounts, record = [], self.problem.setup.record
        for f in self._loose:
            contrast, level = random.standard_normal((2, len(draws)))
            scatter = (f not in record.rates) * (np.arange(len(draws)) >= 4)
            amounts += [scatter * contrast, scatter * level]
        return np.column_stack([draws, *amounts])

    def _evaluate(self, values: Starts, horizon: int) -> Points:
        """Starts of like stiffness share a batch, and so a time step."""
        setup, (count, size) = self.problem.setup, values.shape
        loss, slope, curvature = np.full(count, np.inf), 0 * values, np.zeros((count, size, size))
        radii = self._stiffness(values)
        usable = self.scales.resolves(values[:, : len(self.scales.names)])
        usable &= self._work(radii, horizon) <= _STIFFEST * self._work(np.zeros(1), horizon)
        order = np.flatnonzero(usable)[np.argsort(radii[usable], kind="stable")]
        record, frames = setup.record, slice(self._horizon + 1)
        weights = self._present / record.per_field(record.scale)
        weights[horizon + 1 :] = 0.0
        data = setup.devices.put((np.nan_to_num(record.values[frames]), weights))
        for first in range(0, len(order), self._batch):
            own = order[first : first + self._batch]
            scheme, rows = self._scheme(radii[own].max()), values[np.resize(own, self._batch)]
            dynamics = self.problem.dynamics(scheme, horizon, record.times[frames])
            points = setup.devices.put((rows, self._chart.units(rows)) / self._units, whole=True)
            found = _squares(self._course, dynamics, setup.sensors, *data, *points)
            for array, new in zip((loss, slope, curvature), setup.devices.get(found)):
                array[own] = new[: len(own)]
        return Points(values, loss, slope, curvature)

    def _stiffness(self, values: Starts) -> Float[np.ndarray, " start"]:
        devices, rhs = self.problem.setup.devices, self.problem.ansatz.rhs
        radii = [np.zeros(0)]
        for first in range(0, len(values), self._batch):
            rows = np.resize(values[first : first + self._batch], (self._batch, values.shape[1]))
            points = devices.put(rows / self._units, whole=True)
            radii.append(devices.get(_radii(rhs, self._method == "etdrk4", self._course, points)))
        return np.concatenate(radii)[: len(values)]

    def _finalist(self, found: Points, k: int) -> Finalist:
        point, count = found.values[k], len(self.scales.names)
        readings, horizon = self._screen._present.sum(), self._screen._horizon
        with np.errstate(divide="ignore"):
            changes = np.sqrt(readings / np.diag(found.curvature[k]))
        natural = np.abs(self._chart.units(point) * changes)[:count]
        natural = np.fmin(natural, self.problem.ansatz.weights.sizes[-count:])
        values = self.scales.canonical(point[:count])
        misfit = math.sqrt(found.loss[k] / readings)
        scheme = None if self._method == "rkc" else self._scheme(self._stiffness(point[None])[0])
        sizes = np.maximum(np.abs(values), natural)
        return Finalist(misfit, values, sizes, point[count:], horizon, scheme)

    def guess(self, finalist: Finalist) -> Guess:
        """If all the weights moved."""
        problem, devices, values = self.problem, self.problem.setup.devices, finalist.values
        names, limits = problem.ansatz.weights.names, problem.ansatz.weights.limits
        moved = Weights.scalars(dict(zip(names, finalist.sizes)), dict(zip(names, limits)), VAGUE)
        ansatz = problem.ansatz._replace(weights=moved, guess=moved.latent(values))
        start, fields, functions = problem.start, dict(self.z.fields), dict(problem.functions)
        if problem.setup.readings.observed:
            start = replace(start, ladder=self.ladder(values))
            edges = edge_functions(problem.setup, start.shown)
            functions |= edges
            fields |= {name: devices.put(edge.guess) for name, edge in edges.items()}
        if self._loose or problem.setup.readings.observed:
            point = devices.put(np.append(values, finalist.amounts) / self._units)
            latent = start.latent(devices.get(_started(self._course, point)[1]))
            latent[start.known] = 0.0
            fields[START] = devices.put(latent)
        problem = replace(problem, ansatz=ansatz, start=start, functions=functions)
        return problem, Latent(devices.put(ansatz.guess), fields)

    def ladder(self, values: Vector) -> Float[np.ndarray, "2 rung field"] | None:
        """As a `Start` takes it, if these values imply any fields."""
        devices, course = self.problem.setup.devices, self._course
        point = devices.put(np.pad(values, (0, len(self._patterns))) / self._units)
        ladder = np.array(devices.get((course.ladder, _rungs(course, point))))
        return ladder if np.isfinite(ladder).all() else None

    @cached_property
    def _loose(self) -> list[int]:
        """The fields whose initial state is neither stated nor measured."""
        known = self.problem.start.known.all(axis=0)
        return np.flatnonzero(~self.problem.setup.record.measured & ~known).tolist()

    @cached_property
    def _patterns(self) -> Float[np.ndarray, "pattern segment field *space"]:
        """A hidden field may follow or mirror a measured one."""
        record = self.problem.setup.record
        states = self.problem.setup.devices.get(self.problem.quantities(self.z)[1])
        patterns = np.zeros((len(self._loose), 2, *states.shape))
        for pair, f in zip(patterns, self._loose):
            like = f if f in record.rates else int(record.measured.argmax())
            pair[0, :, f], pair[1, :, f] = states[:, like] - record.mean[like], record.scale[f]
            pair[:, self.problem.start.known] = 0.0
        return patterns.reshape(-1, *states.shape)

    @cached_property
    def _course(self) -> Course:
        setup, record = self.problem.setup, self.problem.setup.record
        known, own = self.problem.start.known, record.filled.swapaxes(0, 2)
        ladder = np.linspace([*map(np.min, own)], [*map(np.max, own)], _RUNGS)
        edges = [(edge.name, setup.fields.index(edge.field)) for edge in setup.edges]
        course = Course(
            self.problem.unknowns,
            self.z,
            self._patterns,
            Inversion.of(setup),
            known.reshape(*known.shape, *[1] * setup.grid.ndim),
            record.times[0, 0],
            setup.refined(record.filled[[record.intervals // 2, -1], 0]),
            ladder,
            tuple(edges) if setup.readings.observed else (),
        )
        return setup.devices.put(course, whole=True)

    @cached_property
    def _chart(self) -> Chart:
        ones = np.ones(len(self._patterns))
        return Chart(*map(np.append, self.scales.chart, (ones, -np.inf * ones, np.inf * ones)))

    @cached_property
    def _units(self) -> Vector:
        """Of the latents in a point."""
        weights = self.problem.ansatz.weights
        units = (weights.sizes * weights.spread)[-len(self.scales.names) :]
        return np.append(units, np.ones(len(self._patterns)))

    @property
    def _method(self) -> Method:
        """Chebyshev steps would amplify waves."""
        setup = self.problem.setup
        if not (self.problem.start.undamped or setup.record.rates):
            return "rkc"
        spectral = all(setup.grid.periodic) and setup.grid.mask is None and not setup.record.rates
        return "etdrk4" if spectral else "rk4"

    def _scheme(self, radius: float) -> Scheme:
        record = self.problem.setup.record
        steps = max(2 if record.intervals > 64 else 4, 32 // record.intervals)
        return stable_scheme(self._method, record.span / steps, radius)

    def _work(
        self, radii: Float[np.ndarray, " start"], horizon: int
    ) -> Float[np.ndarray, " start"]:
        """Of one step of each start."""
        spans = self.problem.setup.record.spans[:horizon]
        entries = self.z.fields[START].size * (1 + len(self._units))
        if self.problem.setup.steady:
            shape, fields = self.problem.setup.grid.shape, len(self.problem.setup.fields)
            return np.full(len(radii), entries * len(spans) * steady.evaluations(shape, fields))
        return entries * np.array([self._scheme(radius).evaluations(spans) for radius in radii])

    @cached_property
    def _affordable(self) -> float:
        """Starts times intervals."""
        intervals = self.problem.setup.record.intervals
        some = self.scales.draw(_STARTS[2])[: self._batch]
        radii = self._stiffness(np.pad(some, [(0, 0), (0, len(self._patterns))]))
        return _BUDGET * intervals / (sum(_STEPS[:2]) * np.median(self._work(radii, intervals)))

    @cached_property
    def _horizon(self) -> int:
        intervals = self.problem.setup.record.intervals
        return int(np.clip(self._affordable / _STARTS[1], 1, min(intervals, self.longest)))

    @property
    def _count(self) -> int:
        most = np.clip(float(_STARTS[0]) ** len(self._units), *_STARTS[1:])  # As on a lattice.
        return int(np.clip(self._affordable / self._horizon, _STARTS[0], most))

    @property
    def _batch(self) -> int:
        """Large states gain nothing from one."""
        frame = self.problem.setup.record.values[0]
        return 16 if max(self.z.fields[START].size, frame.size) <= 256 else 4

    @cached_property
    def _present(self) -> Bool[np.ndarray, "frame segment field *sensor"]:
        return self.problem.setup.record.present[: self._horizon + 1]
