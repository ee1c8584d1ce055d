"""The equation across one step, and its expansion about a path.

Each step starts from the path's own state, as in multiple shooting (Bock and Plitt, 1984). So all
steps are computed side by side, and chaos or a wrong coefficient spoils only one at a time.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int

from percnn_jax._inference.filter.edges import Bridge
from percnn_jax._numerics.grid import conditions
from percnn_jax._numerics.integrators import Chebyshev
from percnn_jax._numerics.rhs import RightHandSide
from percnn_jax._numerics.rollout import Method, march
from percnn_jax._posterior.devices import pytree, static
from percnn_jax._posterior.dynamics import spectral_radius
from percnn_jax._posterior.programs import looping_program, program
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._posterior.tables import for_trajectory
from percnn_jax._posterior.unknowns import Params, Stated, Vector, Weights

T = TypeVar("T")
Fields = Float[Any, "field point"]
"""In units of each field's deviation, as is all else here."""

_AT_ONCE = 64  # Steps. More would leave the cache.
_CACHED = 2**15  # The same for the entries of their Jacobians.
_USUAL_WORK = 60  # Evaluations of the equation and its derivatives, for one entry.
_FEW = 40  # Evaluations in a step, up to which the size alone says whether to optimise.
_HEAVY = 10**6  # So many weighted entries repay the best compiling in a few calls.


class Origin(NamedTuple):
    """All that a step depends on, beside the coefficients."""

    fields: Fields
    edges: Float[Any, "2 edge 3"]
    """Before and after."""


class Clock(NamedTuple):
    """One step. A trajectory's first takes no time."""

    start: Float[Any, ""]
    span: Float[Any, ""]
    substeps: Int[Any, ""]
    trajectory: Int[Any, ""]
    known: Bool[Any, " field"]
    """Whose start the user stated, if this is the first step."""
    sensors: Int[Any, "measured reading"]
    """Those that are read at its end."""


class Effect(NamedTuple):
    fields: Fields
    signal: Float[Any, "measured reading"]


@pytree
class Flow:
    rhs: RightHandSide = static()
    method: Method = static()
    edges: tuple[tuple[str, int], ...] = static()
    """The name of each, and its field."""
    amendments: tuple[str, ...] = static()
    """Coefficients of `rhs` that are zero, and whose derivatives are wanted."""
    sensors: Sensors
    weights: Weights
    known: Params
    stated: Stated | None
    table: Chebyshev
    scale: Float[Any, "field 1"]
    level: Float[Any, "field 1"]
    """Of each field, about which its edges lie."""
    unit: Float[Any, ""]
    """Of time."""

    def params(self, z: Vector, clock: Clock) -> Params:
        """The amendments follow the weights in z, or are left out."""
        count = len(self.weights.spread)
        amendments = dict.fromkeys(self.amendments, 0.0) | dict(zip(self.amendments, z[count:]))
        return for_trajectory(self.weights(z[:count]) | self.known | amendments, clock.trajectory)

    def advance(self, z: Vector, origin: Origin, clock: Clock) -> Fields:
        params, u = self.params(z, clock), self.scale * origin.fields
        for index, (name, f) in enumerate(self.edges):
            values, slopes, _ = self.scale[f] * origin.edges[:, index].T
            ends = self.level[f] + values, slopes / self.unit
            params[name] = Bridge(clock.start, clock.span, *ends)
        if self.stated is not None:
            known, trajectories, times = (
                clock.known[None],
                clock.trajectory[None],
                clock.start[None],
            )
            stated = replace(self.stated, known=known, trajectories=trajectories, times=times)
            u = stated(params, u[None])[0]
        dt = clock.span / jnp.maximum(clock.substeps, 1)
        schedule = clock.start[None], dt[None], clock.substeps[None]
        last = march(self.rhs, params, u, *schedule, self.method, self.table)[0]
        return jnp.stack(last) / self.scale

    def signal(self, z: Vector, fields: Fields, clock: Clock) -> Float[Array, "measured reading"]:
        u, end = tuple(self.scale * fields), clock.start + clock.span
        every = self.sensors(u, end, self.params(z, clock)) / self.scale
        return jnp.take_along_axis(every[: len(clock.sensors)], clock.sensors, axis=1)


def _work(flow: Flow, *arguments: Any) -> int:
    """The entries of the states, weighted by the evaluations for each."""
    origins = next(own for own in arguments if isinstance(own, Origin))
    clocks = next(own for own in arguments if isinstance(own, Clock))
    evaluations = flow.table.stages * int(clocks.substeps.max())
    return origins.fields.size * max(evaluations, _FEW) // _FEW


_stepping = partial(looping_program, size=_work, narrow=math.inf)


def _each_step(function: Callable[..., Any], *arrays: Any, at_once: int = _AT_ONCE) -> Any:
    """In equal batches, since a remainder would be compiled again."""
    count = len(jax.tree.leaves(arrays)[0])
    if count <= at_once:
        return jax.vmap(function)(*arrays)
    index = jnp.arange(count + -count % at_once).clip(max=count - 1).reshape(-1, at_once)

    def batch(own: Array) -> Any:
        return jax.vmap(function)(*jax.tree.map(lambda array: array[own], arrays))

    return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:count], lax.map(batch, index))


@_stepping
def effects(
    flow: Flow, z: Vector, origins: Origin, ends: Fields, clocks: Clock
) -> tuple[Effect, Effect]:
    """Where each step leads and what its end reads; and their derivatives, on axis 1.

    These are in each weight, and last along one arbitrary change of the state. Steps that agree in
    that one have the same Jacobians (Freivalds, 1977).
    """

    def step(origin: Origin, end: Fields, clock: Clock) -> tuple[Effect, Effect]:
        def effect(moves: Vector) -> Effect:
            start, last = jax.tree.map(lambda a: a + moves[-1] * _arbitrary(a), (origin, end))
            own = z + moves[:-1]
            return Effect(flow.advance(own, start, clock), flow.signal(own, last, clock))

        return _with_derivatives(effect, jnp.zeros(len(z) + 1, z.dtype))

    return _each_step(step, origins, ends, clocks)


def _arbitrary(like: Array) -> Array:
    return jnp.cos(jnp.arange(like.size, dtype=like.dtype) ** 2).reshape(like.shape)


@_stepping
def responses(
    flow: Flow, z: Vector, directions: Float[Any, "row z"], origins: Origin, clocks: Clock
) -> Float[Array, "step row field point"]:
    """The derivatives of where each step leads, along these directions of z."""

    def step(origin: Origin, clock: Clock) -> Array:
        def along(direction: Vector) -> Fields:
            return jax.jvp(lambda z: flow.advance(z, origin, clock), (z,), (direction,))[1]

        return jax.vmap(along)(directions)

    return _each_step(step, origins, clocks)


def _entries(flow: Flow, z: Vector, origins: Origin, ends: Fields, clocks: Clock) -> int:
    """Of the Jacobians, weighted by the work for each. Much work is worth optimising."""
    evaluations = flow.table.stages * int(clocks.substeps.max())
    return ends.size * ends[0].size * (1 + len(z)) * evaluations // _USUAL_WORK


class Jacobians(NamedTuple):
    transition: Origin
    """Each array has the axes `(field, point)` of the result last."""
    reading: Float[Any, "field point measured reading"]


@partial(program, size=_entries, narrow=_HEAVY)
def jacobians(
    flow: Flow, z: Vector, origins: Origin, ends: Fields, clocks: Clock
) -> tuple[Jacobians, Jacobians]:
    """Of each step with respect to the state; and their derivatives in z, on axis 1."""

    def step(origin: Origin, end: Fields, clock: Clock) -> tuple[Jacobians, Jacobians]:
        def both(z: Vector) -> Jacobians:
            transition = _transition(flow, z, origin, clock)
            reading = jax.jacfwd(flow.signal, 1)(z, end, clock)
            return Jacobians(transition, jnp.moveaxis(reading, (0, 1), (-2, -1)))

        return _with_derivatives(both, z)

    # A batch also waits for its longest step, so uneven steps gain twice from a small one.
    at_once = min(1 + _CACHED // (ends[0].size ** 2 * (1 + len(z))), _AT_ONCE)
    return _each_step(step, origins, ends, clocks, at_once=at_once)


def _transition(flow: Flow, z: Vector, origin: Origin, clock: Clock) -> Origin:
    """A step takes the mean of a lumped field, so one of its points stands for all."""
    grid, shape = flow.rhs.grid, origin.fields.shape
    assert grid is not None
    lumped = np.array([[conditions(grid).is_lumped(field)] for field in flow.rhs.fields])
    entries, largest = np.arange(origin.fields.size).reshape(shape), grid.volumes.argmax()
    sources = np.where(lumped, entries[:, [largest]], entries)
    sources = np.append(sources, entries.size + np.arange(origin.edges.size))
    moved, places = np.unique(sources, return_inverse=True)
    flat, unravel = ravel_pytree(origin)

    def along(direction: Array) -> Fields:
        return jax.jvp(lambda own: flow.advance(z, unravel(own), clock), (flat,), (direction,))[1]

    rows = jax.vmap(along)(jnp.eye(len(flat), dtype=flat.dtype)[moved])[places]
    fields, edges = jnp.split(rows, [entries.size])
    shares = np.where(lumped, grid.volumes / grid.volumes[largest], 1.0).astype(flat.dtype)
    fields = shares[..., None, None] * fields.reshape(*shape, *shape)
    return Origin(fields, edges.reshape(*origin.edges.shape, *shape))


def _with_derivatives(function: Callable[[Vector], T], z: Vector) -> tuple[T, T]:
    along = jnp.eye(len(z), dtype=z.dtype)
    return jax.vmap(lambda v: jax.jvp(function, (z,), (v,)), out_axes=(None, 0))(along)


@_stepping
def onward(
    flow: Flow, z: Vector, origins: Origin, clocks: Clock, free: Bool[Any, " step"]
) -> Effect:
    """A rollout: each `free` step starts where the one before it ended."""

    def step(fields: Fields, inputs: tuple[Origin, Clock, Array]) -> tuple[Fields, Effect]:
        origin, clock, free = inputs
        origin = origin._replace(fields=jnp.where(free, fields, origin.fields))
        fields = flow.advance(z, origin, clock)
        return fields, Effect(fields, flow.signal(z, fields, clock))

    return lax.scan(step, origins.fields[0], (origins, clocks, free))[1]


@partial(looping_program, narrow=math.inf)
def stiffness(
    flow: Flow,
    z: Vector,
    fields: Float[Any, "few field point"],
    t: Any,
    trajectories: Int[Any, " few"],
) -> Array:
    """The spectral radius of the equation's Jacobian at these states."""
    params = flow.weights(z) | flow.known | {name: flow.level[f, 0] for name, f in flow.edges}
    return spectral_radius(flow.rhs, params, flow.scale * fields, t, False, trajectories)


@_stepping
def finer_effects(
    fine: Flow,
    z: Vector,
    origins: Origin,
    ends: Fields,
    clocks: Clock,
    refine: Float[Array, "point fine"],
    coarsen: Float[Array, "fine point"],
) -> Effect:
    """The same on a finer grid. It follows the path, and keeps the detail that the path lacks.

    The steps have the axes `(block, step)`, and the blocks run side by side.
    """

    def step(detail: Fields, inputs: tuple[Origin, Fields, Clock]) -> tuple[Fields, Effect]:
        origin, end, clock = inputs
        fields = origin.fields @ refine + jnp.where(clock.substeps > 0, detail, 0)
        reached = fine.advance(z, origin._replace(fields=fields), clock)
        detail = reached - reached @ coarsen @ refine
        return detail, Effect(reached @ coarsen, fine.signal(z, end @ refine + detail, clock))

    def block(*inputs: Any) -> Effect:
        return lax.scan(step, jnp.zeros_like(ends[0, 0] @ refine), inputs)[1]

    return jax.vmap(block)(origins, ends, clocks)
