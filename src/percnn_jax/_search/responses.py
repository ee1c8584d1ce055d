"""How a fit's signal responds to its unknowns, to a ripple, and to a change of the equation."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._guess.frames import Frames as States
from percnn_jax._inference.images.frames import Frames
from percnn_jax._inference.images.scene import Response
from percnn_jax._model.amendments import amended
from percnn_jax._model.noise import Values
from percnn_jax._numerics.rhs import RightHandSide, summands, total
from percnn_jax._posterior.dynamics import simulate
from percnn_jax._posterior.posterior import Posterior
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.tables import for_trajectory
from percnn_jax._posterior.unknowns import START, Latent, Unknowns
from percnn_jax._posterior.waves import transform
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.forcing import Forcing
from percnn_jax._solver.derivatives import along_weights, jacobian, tangents
from percnn_jax._symbolic.pde import PDE

_DIRECTIONS, _SHELLS = 32, 16
_MOST_GROWTH = 4.0  # As a logarithm. Beyond that, no push stays small.
_RIPPLE = 0.01  # Of each field's deviation.


@dataclass(frozen=True, eq=False)
class Responses:
    fit: Estimate
    frames: Frames

    @cached_property
    def changes(self) -> Float[np.ndarray, "direction step field sensor"]:
        """Along the weights, and then the other unknowns that matter most."""
        fit, raw = self.fit, self._unweighted
        devices, z = fit.problem.setup.devices, fit.z
        if fit.dense:
            rows = np.asarray(jacobian(raw.forward_only, z).derivative, float)
            weights, others = np.split(np.nan_to_num(rows), [min(z.weights.size, _DIRECTIONS)])
            vectors = np.linalg.eigh(others @ others.T)[1]
            rows = np.vstack([weights, vectors[:, ::-1][:, :_DIRECTIONS].T @ others])
            return np.array([self.frames.of_signal(row.reshape(raw.defect.shape)) for row in rows])
        still = jax.tree.map(lambda leaf: np.zeros(leaf.shape), z)
        means = np.zeros(z.fields[START].shape)
        means.reshape(*means.shape[:2], -1)[..., 0] = 1.0
        start, states = fit.problem.start, devices.get(fit.problem.quantities(z)[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = start.latent(states) - start.latent(0 * states)
        starts = [Latent(still.weights, still.fields | {START: s}) for s in (means, scale)]
        steps = along_weights(raw, z, np.eye(min(z.weights.size, _DIRECTIONS), z.weights.size))
        rows = devices.get(tangents(raw, z, [*steps, *devices.put(starts)]))
        return np.nan_to_num([*map(self.frames.of_signal, rows)], posinf=0, neginf=0)

    @cached_property
    def ripples(self) -> Response:
        """From rollouts whose start has white noise, a constant or a draw of its prior added."""
        fit, frames, setup = self.fit, self.frames, self.fit.problem.setup
        record, random, count = setup.record, np.random.default_rng(0), len(frames.order)
        params, states = fit.problem.quantities(fit.z)
        dynamics = fit.problem.dynamics(fit.plan.fine, fit.horizon)
        states = setup.devices.get(states)
        edges = np.unique(np.geomspace(3, count + 3, _SHELLS).round().astype(int) - 3)[:-1]
        widths = np.diff(edges, append=count)
        firsts = frames.firsts

        def waves(change: np.ndarray | float) -> Values:
            start = setup.devices.put(states + _RIPPLE * change)
            signal = setup.devices.get(simulate(dynamics, params, start, setup.sensors)[0])
            return frames.waves(np.nan_to_num(frames.of_signal(signal), posinf=0, neginf=0))

        def by_shell(values: Values) -> Values:
            return np.add.reduceat(values, edges, axis=2) / widths

        still, scale = waves(0.0), record.per_field(record.scale)
        # Few waves need more draws.
        whites = random.standard_normal((1 + 256 // (count + 63), *record.lattice.shape[1:]))
        ripples = [waves(scale * setup.refined(white)) - still for white in whites]
        shared = by_shell(np.sum([own * own[firsts] for own in ripples], axis=0))
        growth = np.log(np.sum((waves(scale) - still) ** 2, axis=2, keepdims=True) + 1e-300) / 2

        prior = setup.devices.get(fit.problem.start.prior)
        modes = prior.deviation * random.standard_normal(states.shape)
        drawn = waves(prior.amplitude * transform(modes, setup.fine, inverse=True)) - still
        variances = by_shell(drawn**2 / _RIPPLE**2)
        variances = np.maximum(variances, (variances > 0) * by_shell(still**2))
        return Response(
            ranks=edges + (widths - 1) / 2,
            remains=shared / (shared[firsts] + 1e-300),
            growth=(growth - growth[firsts]).clip(-_MOST_GROWTH, _MOST_GROWTH),
            deviations=np.sqrt(variances[firsts]),
        )

    @property
    def pde(self) -> PDE | None:
        return next((p for p in summands(self.fit.problem.ansatz.rhs) if isinstance(p, PDE)), None)

    @property
    def amended(self) -> tuple[RightHandSide, tuple[str, ...]]:
        """The model with the amendments, and their names."""
        assert self.pde is not None
        wider, names = amended(self.pde)
        parts = summands(self.fit.problem.ansatz.rhs)
        return total([wider if part is self.pde else part for part in parts]), names

    @property
    def count(self) -> int:
        """Of the weights whose own effect is measured."""
        size = self.fit.z.weights.size
        return size * (size <= _DIRECTIONS // 4)

    @property
    def states(self) -> States:
        return self._forcing.frames

    @property
    def ages(self) -> Float[np.ndarray, "knot 1 *ones"]:
        record, states = self.fit.record, self.states
        firsts = record.times[0, np.searchsorted(record.trajectories, states.trajectories)]
        ages = states.times - firsts
        return (ages / ages.max()).reshape(-1, *[1] * (states.states.ndim - 1))

    def to(self, column: int, shapes: list[Any]) -> list[Values]:
        """To one of the weights and then the amendments, times each shape over the `states`."""
        rates, shape = self._rates(column), self.fit.record.values.shape
        totals = np.zeros((len(shapes), *shape))
        forced = np.abs(rates).reshape(*rates.shape[:2], -1).max((0, 2)) > 0
        for f in np.flatnonzero(forced).tolist():
            forcings = ((own * rates)[:, f] for own in shapes)
            totals += np.reshape([*self._forcing.responses(f, forcings)], totals.shape)
        return [self.frames.of_signal(own) for own in np.nan_to_num(totals, posinf=0, neginf=0)]

    def _rates(self, column: int) -> Float[np.ndarray, "knot field *space"]:
        fit, (rhs, names) = self.fit, self.amended
        along = np.eye(self.count + len(names))[column]
        weights = np.pad(along[: self.count], (0, fit.z.weights.size - self.count))
        devices = fit.problem.setup.devices
        given = devices.put((weights, dict(zip(names, along[self.count :])), self.states))
        return np.nan_to_num(devices.get(_rates(rhs, fit.problem.unknowns, fit.z, *given)))

    @cached_property
    def _forcing(self) -> Forcing:
        return Forcing(self.fit, self._unweighted)

    @cached_property
    def _unweighted(self) -> Posterior:
        """One whose residuals are plain differences, everywhere."""
        fit, setup = self.fit, self.fit.problem.setup
        present = setup.devices.put(np.ones(fit.record.values.shape, bool))
        noise = setup.devices.put(np.ones(fit.record.per_field(fit.noise).shape))
        everything = replace(setup.measurements, present=present)
        # Long steps barely damp pixel-sized detail, so their tangents would mimic a fixed pattern.
        dynamics = fit.problem.dynamics(fit.plan.cheap if fit.dense else fit.plan.fine, fit.horizon)
        parts = fit.problem.unknowns, dynamics, setup.sensors, everything, noise, fit.plan.defect
        return Posterior(*parts)


@partial(program, static_argnums=0)
def _rates(
    rhs: RightHandSide,
    unknowns: Unknowns,
    z: Latent,
    weights: Array,
    amendments: dict[str, Array],
    states: States,
) -> Float[Array, "knot field *space"]:
    def rates(weights: Array, amendments: dict[str, Array]) -> Array:
        params = unknowns(z._replace(weights=weights))[0] | amendments

        def at(u: Any, t: Any, trajectory: Any) -> Array:
            return jnp.stack(rhs._bind(for_trajectory(params, trajectory))(tuple(u), t))

        return jax.vmap(at)(*states)

    zeros = jax.tree.map(jnp.zeros_like, amendments)
    return jax.jvp(rates, (z.weights, zeros), (weights, amendments))[1]
