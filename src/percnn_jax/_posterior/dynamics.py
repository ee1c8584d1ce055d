"""A right-hand side with its time steps."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from percnn_jax._numerics.integrators import Chebyshev, chebyshev
from percnn_jax._numerics.rhs import Fields, RightHandSide
from percnn_jax._numerics.rollout import Method, march
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.devices import Devices, pytree, static
from percnn_jax._posterior.measurements import Signal
from percnn_jax._posterior.programs import looping_program, program
from percnn_jax._posterior.sensor_list import SensorList
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._posterior.tables import for_trajectory
from percnn_jax._posterior.unknowns import Params, States

_POWER_ITERATIONS = 24


class Loops(NamedTuple):
    """The lengths of the time loops, which reverse mode must know as it compiles."""

    pieces: tuple[int, ...]
    """Of each interval. All pieces have the same number of steps."""
    steps: int
    stages: int


@pytree
class Dynamics:
    """Crosses each interval of each segment, from its start, in `steps` of the length `dts`."""

    rhs: RightHandSide = static()
    method: Method = static()
    starts: Float[Any, "interval segment"]
    dts: Float[Any, "interval segment"]
    steps: Int[Any, " interval"]
    table: Chebyshev
    trajectories: Int[Any, " segment"]
    horizon: Int[Any, ""]
    """How many intervals are crossed. The state then stands still."""
    devices: Devices
    loops: Loops | None = static()
    """Without them, one program serves every step size, but in forward mode only."""

    @classmethod
    def of(
        cls,
        rhs: RightHandSide,
        scheme: Scheme,
        times: Float[np.ndarray, "frame segment"],
        trajectories: Int[np.ndarray, " segment"],
        horizon: int,
        devices: Devices,
        *,
        reversible: bool = False,
    ) -> "Dynamics":
        spans = np.diff(times, axis=0)
        needed = scheme.steps(spans.max(axis=1))
        # The piece that wastes the fewest steps, where starting a piece costs a third of one.
        options = np.unique([*needed, *range(1, min(needed.max(), 32))])[::-1]
        common = int(min(options, key=lambda n: np.ceil(needed / n).sum() * (n + 0.3)))
        pieces = np.ceil(needed / common).astype(int)
        loops = Loops(tuple(pieces.tolist()), common, scheme.stages) if reversible else None
        steps, table = common * pieces, chebyshev(scheme.stages)
        starts, dts = times[:-1], spans / steps[:, None]
        return devices.put(
            cls(
                rhs, scheme.method, starts, dts, steps, table, trajectories, horizon, devices, loops
            )
        )

    def rollout(
        self, params: Params, states: States, observe: Callable[[Fields], Array] | SensorList
    ) -> tuple[Signal, States]:
        """What is observed at each frame, and the last states."""
        starts, dts, table, active = self.starts, self.dts, self.table, self.horizon
        steps: Any = self.steps
        frames: Any = slice(None)
        reached = np.arange(len(dts) + 1)  # The frame that each piece leads to, after the start.
        if self.loops is not None:
            pieces, steps, stages = self.loops
            ends, table = np.cumsum([0, *pieces]), chebyshev(stages)
            active = jnp.asarray(ends)[active]
            if ends[-1] > len(pieces):
                frames = ends
                owner = np.repeat(np.arange(len(pieces)), pieces)
                reached = np.append(0, owner + 1)
                done = steps * (np.arange(len(owner)) - ends[owner])
                starts = starts[owner] + done[:, None] * dts[owner]
                dts = dts[owner]

        def run(state: Array, segment: Any, starts: Array, dts: Array) -> tuple[Fields, Array]:
            clock = (starts, dts, steps, self.method, table)
            known = for_trajectory(params, jnp.asarray(self.trajectories)[segment])

            def read(u: Fields, t: Array, crossed: Any) -> Array:
                if isinstance(observe, SensorList):
                    return observe(u, t, known, jnp.asarray(reached)[crossed], segment)
                return observe(u, t, known) if isinstance(observe, Sensors) else observe(u)

            return march(self.rhs, known, state, *clock, observe=read, active=active)

        states = self.devices.shard(states, evenly=False)
        if len(states) == 1:  # A batch takes longer to trace, and its extra axis costs copies.
            fields, signal = run(states[0], 0, starts[:, 0], dts[:, 0])
            return self.devices.shard((signal[frames, None], jnp.stack(fields)[None]))
        segments = jnp.arange(len(states))
        last, signal = jax.vmap(run, (0, 0, 1, 1), (0, 1))(states, segments, starts, dts)
        return self.devices.shard((signal[frames], jnp.stack(last, axis=1)))


simulate = looping_program(Dynamics.rollout)


@partial(program, static_argnums=0)
def with_walls(
    rhs: RightHandSide, params: Params, states: States, times: Any, trajectories: Any
) -> States:
    """As a rollout begins: a point on a Dirichlet wall has the wall's value, whatever it held."""

    def held(state: Array, t: Array, trajectory: Array) -> Array:
        drive = rhs._drive(for_trajectory(params, trajectory))
        return jnp.stack(drive(rhs._pin(rhs._unstack(state), rate=False), t))

    return jax.vmap(held)(states, times, trajectories)


@partial(looping_program, narrow=math.inf, static_argnums=(0, 4))
def spectral_radius(
    rhs: RightHandSide, params: Params, states: States, t: Any, remainder: bool, owners: Any = None
) -> Float[Array, ""]:
    """Of the Jacobian, or of its `remainder` beside the linear terms, by power iteration.

    `owners` are the states' trajectories, unless those simply count up.
    """
    if rhs._steady:
        return jnp.zeros((), states.dtype)
    owners = jnp.arange(len(states)) if owners is None else owners

    def apply(u: Array, v: Array, owner: Array) -> Array:
        known = for_trajectory(params, owner)  # With time windows it is another's, which serves.
        rates = rhs._split(known)[1] if remainder else rhs._bind(known)
        return jax.jvp(lambda w: jnp.stack(rates(tuple(w), t)), (u,), (v,))[1]

    def iterate(v: States, _: None) -> tuple[States, Array]:
        image = jax.vmap(apply)(states, v, owners)
        growth = jnp.abs(image).max()
        return image / jnp.where(growth > 0, growth, 1), growth

    # A chirp holds every wavelength, and compiles far faster than random numbers.
    index = jnp.arange(states.size, dtype=states.dtype).reshape(states.shape) % 4093
    _, growths = lax.scan(iterate, jnp.sin(index**2), length=_POWER_ITERATIONS)
    # The geometric mean, because the growth swings where eigenvalues are complex.
    radius = jnp.exp(jnp.log(growths[_POWER_ITERATIONS // 2 :]).mean())
    return jnp.nan_to_num(radius, posinf=0.0)
