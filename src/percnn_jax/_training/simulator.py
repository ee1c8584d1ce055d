"""The compiled programs of training: a prediction, its gradient and its tangents."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.integrators import chebyshev
from percnn_jax._numerics.rhs import Fields, RightHandSide
from percnn_jax._numerics.rollout import Method, march
from percnn_jax._numerics.scheme import Clock, Scheme
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._training.threads import concurrently
from percnn_jax._training.weights import Layout, by_name

Point = tuple[Any, Any]
"""A flat vector of weights, and arrays on the grid: initial states, then varying coefficients."""

_POWER_ITERATIONS = 24
_TINY = 100  # Points.


@dataclass(frozen=True)
class Simulator:
    """From a point to what it predicts at the measured places. NumPy goes in and comes out.

    It is hashable, so equal models share their compiled programs.
    """

    rhs: RightHandSide
    layout: Layout
    varying: tuple[str, ...]
    sampler: Sensors | None
    double: bool
    mesh: Mesh | None = None

    def predict(
        self, point: Point, times: np.ndarray, scheme: Scheme, horizon: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The frames `(segment, frame, field, ...)`, and the whole state at the horizon."""
        return self._run(_predict, (scheme.method,), point, scheme.clock(times, horizon))

    def tangents(
        self,
        point: Point,
        directions: Sequence[Point],
        times: np.ndarray,
        scheme: Scheme,
        horizon: int,
    ) -> list[np.ndarray]:
        """The change in the frames along each direction."""
        run, clock = partial(self._run, _tangent, (scheme.method,)), scheme.clock(times, horizon)
        return concurrently(partial(run, point, each, clock) for each in directions)

    def differentiator(
        self, times: np.ndarray, scheme: Scheme, horizon: int
    ) -> Callable[..., tuple[np.ndarray, Point]]:
        """A function `(point, weight, target, pull) -> (frames, gradient)`.

        The gradient is that of `sum((weight * (frames - target))**2 / 2 + pull * frames)`.
        """
        clock, places = scheme.even_clock(times)
        static = (scheme.method, clock.steps, scheme.stages, tuple(places.tolist()))
        return partial(self._run, _gradient, static, clock[:2], places[horizon])

    def radius(self, point: Point, states: np.ndarray, t: float, remainder: bool = False) -> float:
        """The spectral radius of the Jacobian, or of its `remainder` beside the linear terms."""
        probe = np.random.default_rng(0).standard_normal(states.shape)
        return float(self._run(_radius, (remainder,), point, states, probe, t))

    def unpack(self, point: Point) -> tuple[dict[str, Any], Any]:
        """The parameters by name, and the initial states `(segment, field, *space)`."""
        flat, arrays = point
        params, states = by_name(self.layout, flat), len(arrays) - len(self.varying)
        for name, variation in zip(self.varying, arrays[states:]):
            params[name] = params[name] + variation
        return params, arrays[:states].reshape(-1, len(self.rhs.fields), *arrays.shape[1:])

    @property
    def dtype(self) -> type:
        return np.float64 if self.double else np.float32

    def _run(self, program: Callable[..., Any], static: tuple[Any, ...], *arguments: Any) -> Any:
        def cast(leaf: Any) -> np.ndarray:
            leaf = np.asarray(leaf)
            return leaf.astype(self.dtype if leaf.dtype.kind == "f" else np.int32, copy=False)

        with jax.enable_x64(self.double), np.errstate(over="ignore"):
            compiled = _compiled(program, self._tiny)
            return jax.tree.map(np.asarray, compiled(self, static, *jax.tree.map(cast, arguments)))

    @property
    def _tiny(self) -> bool:
        """Whether compiling takes far longer than all the running."""
        return self.rhs.grid is not None and math.prod(self.rhs.grid.shape) <= _TINY

    def _march(
        self, point: Point, clock: Clock, method: Method, active: Array | None = None
    ) -> tuple[Array, Array]:
        params, states = self.unpack(point)
        active = jnp.count_nonzero(clock.steps) if active is None else active

        def segment(state: Array, starts: Any, dts: Any) -> tuple[Array, Array]:
            last, frames = march(
                self.rhs,
                params,
                state,
                starts,
                dts,
                clock.steps,
                method,
                clock.table,
                observe=self.sampler or jnp.stack,
                active=active,
            )
            return frames, jnp.stack(last)

        return jax.vmap(segment)(self._spread(states), clock.starts, clock.dts)

    def _spread(self, states: Array) -> Array:
        """Split the states over the mesh, whose axes are named `trajectory`, `x`, `y` or `z`."""
        if self.mesh is None:
            return states
        names = ("trajectory", "field", *AXES[: states.ndim - 2])
        spec = PartitionSpec(*(name if name in self.mesh.axis_names else None for name in names))
        return lax.with_sharding_constraint(states, NamedSharding(self.mesh, spec))

    def _gathered(self, results: Any) -> Any:
        """Every process gets all of the results, and so takes the same decisions."""
        if self.mesh is None:
            return results
        return lax.with_sharding_constraint(results, NamedSharding(self.mesh, PartitionSpec()))


@cache
def _compiled(program: Callable[..., Any], hasty: bool) -> Callable[..., Any]:
    options = _hasty_options() if hasty else None
    return jax.jit(program, static_argnums=(0, 1), compiler_options=options)


@cache
def _hasty_options() -> dict[str, Any]:
    """Options that halve the CPU compiler's time, as far as this version of XLA knows them."""
    options: dict[str, Any] = {}
    wanted = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    for name, value in wanted.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(jnp.negative, compiler_options={name: value}).lower(0.0).compile()
            options[name] = value
    return options


def _predict(model: Simulator, static: tuple[Method], point: Point, clock: Clock) -> Any:
    return model._gathered(model._march(point, clock, *static))


def _tangent(
    model: Simulator, static: tuple[Method], point: Point, direction: Point, clock: Clock
) -> Array:
    _, change = jax.jvp(lambda p: model._march(p, clock, *static)[0], (point,), (direction,))
    return model._gathered(change)


def _gradient(
    model: Simulator,
    static: tuple[Method, int, int, tuple[int, ...]],
    ticks: tuple[np.ndarray, np.ndarray],
    active: Array,
    point: Point,
    weight: Array,
    target: Array,
    pull: Array,
) -> tuple[Array, Point]:
    method, steps, stages, places = static

    def predict(point: Point) -> Array:
        frames, _ = model._march(point, Clock(*ticks, steps, chebyshev(stages)), method, active)
        return frames if len(places) == frames.shape[1] else frames[:, np.array(places)]

    frames, pullback = jax.vjp(predict, point)
    return model._gathered((frames, *pullback(weight * (weight * (frames - target)) + pull)))


def _radius(
    model: Simulator, static: tuple[bool], point: Point, states: Array, probe: Array, t: Array
) -> Array:
    params, _ = model.unpack(point)
    rates = model.rhs._split(params)[1] if static[0] else model.rhs._bind(params)

    def apply(u: Fields, v: Fields) -> Fields:
        return jax.jvp(lambda w: rates(w, t), (u,), (v,))[1]

    def iterate(v: Array, _: None) -> tuple[Array, Array]:
        image = jnp.stack(jax.vmap(apply)(jnp.unstack(states, axis=1), jnp.unstack(v, axis=1)), 1)
        growth = jnp.abs(image).max()
        return image / jnp.where(growth > 0, growth, 1), growth

    _, growths = lax.scan(iterate, probe, length=_POWER_ITERATIONS)
    # The geometric mean, because the growth swings where eigenvalues are complex.
    return jnp.exp(jnp.log(growths[_POWER_ITERATIONS // 2 :]).mean())
