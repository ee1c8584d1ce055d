"""How a fit's residuals respond to a small forcing.

To first order, adding a term to an equation is forcing it with that term's values along the fitted
trajectory. So one program gives the tangent of every term, and of every wave of a function.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from percnn_jax._guess.frames import Frames, Values
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.rhs import Fields, Rates, RightHandSide
from percnn_jax._posterior.dynamics import simulate
from percnn_jax._posterior.posterior import Posterior
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.tables import TRAJECTORY, Table
from percnn_jax._posterior.unknowns import Latent
from percnn_jax._search.estimate import Estimate

_KNOTS = 64  # In time, if the snapshots are fewer. The forcing is linear between them.
_BATCH, _MOST_AT_ONCE = 2**12, 16  # Entries of the state, and tangents, in one rollout.
_LARGEST_BATCH, _SHARING = 2**20, 4  # The same, where memory is the limit.


@dataclass(frozen=True)
class _Forced(RightHandSide):
    grid: Grid
    fields: tuple[str, ...]

    def _rates(self, params: Any) -> Rates:
        times, values = (params[name].values for name in ("forcing times", "forcing"))

        def rates(u: Fields, t: Any) -> Fields:
            below = jnp.clip(jnp.sum(times <= t) - 1, 0, len(times) - 2)
            (t0, t1), (a, b) = (
                lax.dynamic_slice_in_dim(each, below, 2) for each in (times, values)
            )
            value = a + (b - a) * jnp.clip((t - t0) / jnp.where(t1 > t0, t1 - t0, jnp.inf), 0, 1)
            return tuple(gain * value for gain in params["forcing gains"])

        return rates


@dataclass(frozen=True, eq=False)
class Forcing:
    fit: Estimate
    posterior: Posterior
    """Whose residuals respond."""
    many: bool = False
    """Whether so many are wanted that even large states should share their rollouts."""

    @cached_property
    def frames(self) -> Frames:
        """The fitted states at the knots. These avoid the start, which nothing has smoothed yet."""
        fit, record = self.fit, self.fit.record
        parts = int(np.clip(math.ceil(_KNOTS / record.intervals), 2, 16))
        shares = (np.arange(parts)[:, None] + 0.5) / parts
        spans = np.diff(record.times, axis=0)[:, None]
        knots = (record.times[:-1, None] + shares * spans).reshape(-1, spans.shape[-1])
        scheme = replace(fit.plan.cheap, dt=fit.plan.cheap.dt / 2)
        dynamics = fit.problem.dynamics(scheme, len(knots), np.vstack([record.times[:1], knots]))
        states = simulate(dynamics, *fit.problem.quantities(fit.z), _STACK)[0]
        states = fit.problem.setup.devices.get(states)[1:].swapaxes(0, 1)
        trajectories = np.repeat(record.trajectories, len(knots))
        return Frames(states.reshape(-1, *states.shape[2:]), knots.T.ravel(), trajectories)

    def responses(self, field: int, forcings: Iterable[Values]) -> Iterator[np.ndarray]:
        """The change in the flat residuals, for each forcing of this field at the `frames`."""
        setup, posterior, forcings = self.fit.problem.setup, self._posterior, iter(forcings)
        size = self.frames.states[0].size
        least = np.clip(_LARGEST_BATCH // size, 1, _SHARING if self.many else 1)
        count = int(np.clip(_BATCH // size, least, _MOST_AT_ONCE))
        fixed = setup.devices.put((self.frames.times[self._rows], np.eye(len(setup.fields))[field]))
        while batch := [values[self._rows] for values in islice(forcings, count)]:
            padded = setup.devices.put(np.array(batch + batch[:1] * (count - len(batch))))
            changes = setup.devices.get(_responses(posterior, self.fit.z, *fixed, padded))
            yield from changes.reshape(count, -1)[: len(batch)]

    @cached_property
    def _posterior(self) -> Posterior:
        setup, plain = self.fit.problem.setup, self.posterior
        forced = plain.dynamics.rhs + _Forced(setup.grid, setup.fields)
        return replace(plain, dynamics=replace(plain.dynamics, rhs=forced, loops=None))

    @cached_property
    def _rows(self) -> Int[np.ndarray, "trajectory knot"]:
        """The frames of each trajectory, of which the last is repeated to fill the row."""
        owners = self.frames.trajectories
        rows = [np.flatnonzero(owners == own) for own in np.unique(owners)]
        return np.array([np.pad(row, (0, max(map(len, rows)) - len(row)), "edge") for row in rows])


_STACK = jax.tree_util.Partial(jnp.stack)


@partial(program, size=lambda posterior, *_: _MOST_AT_ONCE * posterior.defect.size)
def _responses(
    posterior: Posterior,
    z: Latent,
    times: Float[Array, "trajectory knot"],
    gains: Float[Array, " field"],
    forcings: Float[Array, "batch trajectory knot *space"],
) -> Float[Array, "batch frame segment field *sensor"]:
    def by_trajectory(values: Array) -> Table:
        return Table((TRAJECTORY, "t"), jnp.zeros(2), jnp.ones(2), values)

    def residuals(values: Array) -> Array:
        tables = {"forcing times": by_trajectory(times), "forcing": by_trajectory(values)}
        known = posterior.unknowns.known | tables | {"forcing gains": gains}
        forced = replace(posterior, unknowns=replace(posterior.unknowns, known=known))
        return forced.residuals(forced.signal(z))

    zero = jnp.zeros_like(forcings[0])
    return jax.vmap(lambda values: jax.jvp(residuals, (zero,), (values,))[1])(forcings)
