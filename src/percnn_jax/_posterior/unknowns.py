"""Everything that is estimated, as a function of a latent `z` whose prior is N(0, I).

This is the non-centred form (Papaspiliopoulos, Roberts and Sköld, 2007): a prior is a map.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy.linalg import block_diag

from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.rhs import RightHandSide
from percnn_jax._numerics.steady import steady_state
from percnn_jax._posterior.devices import pytree, static
from percnn_jax._posterior.tables import TRAJECTORY, Table, for_trajectory
from percnn_jax._posterior.waves import Waves
from percnn_jax._symbolic.evaluate import Evaluator

Bounds = Mapping[str, tuple[float, float]]
Layout = tuple[tuple[str, tuple[int, ...]], ...]
"""The name and shape of each parameter, in the order of a flat vector."""
Params = dict[str, Any]
States = Float[Any, "segment field *space"]
Vector = Float[Any, " weight"]

START = "initial state"  # No coefficient can have this name.


class Latent(NamedTuple):
    weights: Vector
    fields: dict[str, States]


def by_name(layout: Layout, flat: Vector) -> Params:
    ends = np.cumsum([math.prod(shape) for _, shape in layout], dtype=int).tolist()
    return {n: flat[end - math.prod(s) : end].reshape(s) for (n, s), end in zip(layout, ends)}


@pytree
class Weights:
    """Numbers in the user's units: `centre + basis @ theta`, where `theta = spread * z`."""

    layout: Layout = static()
    basis: Float[Any, "weight weight"] | Vector
    """A vector stands for a diagonal matrix."""
    spread: Vector
    logarithmic: Bool[Any, " weight"]
    """Where `exp(theta)` takes the place of theta, so that the sign is fixed."""
    lower: Vector
    upper: Vector
    """Bounds on z. They are no part of the prior, so one that is not reached changes nothing."""
    centre: Vector
    members: tuple[tuple[str, tuple[str, ...]], ...] = static(default=())
    """For each coefficient that differs between trajectories, its weight in each of them."""

    @classmethod
    def of(cls, layout: Layout, basis: Any, spread: float, logarithmic: bool = False) -> "Weights":
        ones = np.ones(len(basis))
        logs = np.full(len(basis), logarithmic)
        ends = -np.inf * ones, np.inf * ones
        return cls(layout, np.array(basis, float), spread * ones, logs, *ends, 0 * ones)

    @classmethod
    def scalars(cls, sizes: Mapping[str, float], bounds: Bounds, spread: float) -> "Weights":
        """Independent coefficients, given their typical sizes. A size of zero turns one off."""
        free = cls.of(tuple((name, ()) for name in sizes), list(sizes.values()), spread)
        ends = np.reshape([bounds.get(name, (-np.inf, np.inf)) for name in sizes], (-1, 2))
        lower, upper = ends.T / (spread * np.where(free.basis, free.basis, 1.0))
        return replace(free, lower=lower, upper=upper)

    @classmethod
    def joined(cls, parts: Sequence["Weights"]) -> "Weights":
        bases = [part.basis for part in parts]
        if any(basis.ndim == 2 for basis in bases):
            basis = block_diag(*(np.diag(b) if b.ndim == 1 else b for b in bases))
        else:
            basis = np.concatenate(bases)
        vectors = zip(*((p.spread, p.logarithmic, p.lower, p.upper, p.centre) for p in parts))
        layout = tuple(entry for part in parts for entry in part.layout)
        spread, logarithmic, lower, upper, centre = map(np.concatenate, vectors)
        return cls(layout, basis, spread, logarithmic, lower, upper, centre)

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.layout]

    @property
    def sizes(self) -> Vector:
        """The typical size of each weight that is independent of the others."""
        return np.abs(self.basis if self.basis.ndim == 1 else np.diag(self.basis))

    @property
    def limits(self) -> list[tuple[float, float]]:
        """The bounds in the user's units."""
        unit = self.spread * np.where(self.sizes, self.sizes, 1.0)
        lower, upper = (self.centre + unit * np.array([self.lower, self.upper])).tolist()
        return list(zip(lower, upper))

    @property
    def owners(self) -> list[str]:
        """The coefficient that each weight stands for."""
        owners = {member: name for name, members in self.members for member in members}
        return [owners.get(name, name) for name in self.names]

    def values(self, z: Vector) -> Vector:
        """Of independent numbers, on the host."""
        return self.centre + self.sizes * self.spread * z

    def pooled(self, z: Vector) -> dict[str, float]:
        """Each coefficient, or the mean of its members."""
        values, owners = self.values(z), np.array(self.owners)
        return {name: float(values[owners == name].mean()) for name in self.owners}

    def informed(self, priors: Mapping[str, tuple[float, float]]) -> "Weights":
        """With a mean and a standard deviation for some, within the same bounds."""
        vague = zip(self.centre, self.sizes * self.spread)
        centre, unit = np.transpose([priors.get(*pair) for pair in zip(self.names, vague)])
        known = np.isin(self.names, [*priors])
        sizes = np.where(known, np.maximum(np.abs(centre), unit), self.sizes)
        lower, upper = (np.transpose(self.limits) - centre) / unit
        return replace(
            self, basis=sizes, spread=unit / sizes, lower=lower, upper=upper, centre=centre
        )

    def split(self, members: Mapping[str, Sequence[str]]) -> "Weights":
        """With copies of some, given the name of each trajectory's."""
        names = [dict.fromkeys(members.get(name, [name])) for name in self.names]
        copies = jax.tree.map(lambda vector: np.repeat(vector, [*map(len, names)]), self)
        layout: Layout = tuple((name, ()) for group in names for name in group)
        return replace(copies, layout=layout, members=tuple((n, (*m,)) for n, m in members.items()))

    def gathered(self, named: Params, xp: Any = jnp) -> Params:
        """With a table by trajectory in place of each coefficient's members."""
        params = {
            name: named[name] for name, owner in zip(self.names, self.owners) if name == owner
        }
        for name, members in self.members:
            ends = np.zeros(1), np.full(1, len(members) - 1.0)
            params[name] = Table((TRAJECTORY,), *ends, xp.stack([named[m] for m in members]))
        return params

    def __call__(self, z: Vector) -> Params:
        return self.gathered(self.named(z))

    def named(self, z: Vector) -> Params:
        theta = self.spread * z
        theta = jnp.where(self.logarithmic, jnp.exp(jnp.where(self.logarithmic, theta, 0)), theta)
        flat = self.basis * theta
        return by_name(self.layout, self.centre + (flat.sum(axis=1) if flat.ndim == 2 else flat))

    def latent(self, values: Vector) -> Vector:
        """The z of these values, or the nearest that is allowed. For setting up."""
        values = values - self.centre
        if self.basis.ndim == 1:
            theta = values / np.where(self.basis, self.basis, np.inf)
        else:  # Rows differ by many orders of magnitude, so balance them before solving.
            rows = np.abs(self.basis).max(axis=1)
            theta = np.linalg.solve(self.basis / rows[:, None], values / rows)
        theta = np.where(self.logarithmic, np.log(np.maximum(theta, 1e-3)), theta)
        return np.clip(theta / self.spread, self.lower, self.upper)

    def blocked(self, z: Vector, gradient: Vector) -> Bool[Array, " weight"]:
        """The weights that lie on a bound and would descend across it."""
        return ((z <= self.lower) & (gradient > 0)) | ((z >= self.upper) & (gradient < 0))


@pytree
class Field:
    """A Gaussian random field: a sum of waves, under an envelope, about a mean."""

    mean: Float[Any, "segment field *space"]
    amplitude: Float[Any, "segment field *space"]
    deviation: Float[Any, "1 field *space"]
    """Of each wave."""
    waves: Waves
    centre: States | float = 0.0
    """Of the latent. A draw of the posterior moves it."""

    def __call__(self, z: States) -> States:
        waves = self.waves.synthesise(self.deviation * (z + self.centre))
        return self.mean + self.amplitude * waves

    def steer(self, change: States) -> States:
        """The change of the latent that makes this one, but for where the field is held."""
        free = self.amplitude > 1e-4 * self.amplitude.max()
        waves = jnp.where(free, change / jnp.where(free, self.amplitude, 1), 0)
        return jax.vjp(self.waves.synthesise, waves)[1](waves)[0] / self.deviation


@pytree
class Link:
    """From a field, and perhaps a weight for its mean, to a function of the `arguments`."""

    arguments: tuple[str, ...] = static()
    positive: bool = static()
    grid_shape: tuple[int, ...] | None = static()
    """A function of position alone is an array on the grid."""
    lower: Float[Any, " argument"]
    upper: Float[Any, " argument"]
    bounds: Float[Any, " 2"]

    def tabulate(self, field: States, mean: Array | None) -> Float[Array, " *points"]:
        values = field[:, 0] if TRAJECTORY in self.arguments else field[0, 0]
        values = values.reshape(values.shape[: len(self.arguments)])
        if mean is not None and self.positive:
            values = mean * jax.nn.softmax(values, axis=None) * values.size
        elif mean is not None:
            values = mean + values - values.mean()
        low, high = self.bounds
        return jnp.where(values < low, low, jnp.where(values > high, high, values))

    def __call__(self, values: Float[Array, " *points"]) -> Array | Table:
        if self.grid_shape is None:
            return (
                Table(self.arguments, self.lower, self.upper, values) if self.arguments else values
            )
        shape = [n if axis in self.arguments else 1 for axis, n in zip(AXES, self.grid_shape)]
        values = values.transpose(np.argsort(self.arguments).tolist()).reshape(shape)
        return jnp.broadcast_to(values, self.grid_shape)


@pytree
class Stated:
    """Initial states that are expressions in position and the parameters, or steady states."""

    evaluator: Evaluator = static()
    expressions: tuple[sympy.Expr | None, ...] = static()
    known: Bool[Any, "segment field"]
    trajectories: Int[Any, " segment"]
    times: Float[Any, " segment"]
    steady: RightHandSide | None = static()
    """The equation that they leave at rest. The states that are given are then first guesses."""
    lead: Float[Any, ""]
    """By how long that rest precedes them, so that a switch at the start is still off."""

    def __call__(self, params: Params, states: States) -> States:
        def segment(state: Array, known: Array, trajectory: Array, t: Array) -> Array:
            given = for_trajectory(params, trajectory)
            if self.steady is not None:
                rest = jnp.stack(steady_state(self.steady, given, tuple(state), t - self.lead))
                return jnp.where(known.any(), rest, state)
            symbols = self.evaluator.symbols({**given, "t": t})
            for f, expression in enumerate(self.expressions):
                if expression is not None:
                    value = self.evaluator.value(
                        self.evaluator.resolved(expression, symbols), symbols
                    )
                    state = state.at[f].set(jnp.where(known[f], value, state[f]))
            return state

        return jax.vmap(segment)(states, self.known, self.trajectories, self.times)


@pytree
class Unknowns:
    weights: Weights
    fields: dict[str, Field]
    """The initial state, and one for each function."""
    links: dict[str, Link]
    known: Params
    """Measured inputs, and numbers that the user fixed."""
    stated: Stated | None
    known_start: bool = static(default=False)
    """Whether all of it is known, so that its latent has no effect."""

    def effective(self, z: Latent) -> Int[np.ndarray, " unknown"]:
        """The places of the latents that have an effect, in the flattened z."""
        marks = jax.tree.map(lambda leaf: np.ones(leaf.size), z)
        marks.fields[START] *= not self.known_start
        return np.flatnonzero(np.concatenate(jax.tree.leaves(marks)))

    def __call__(self, z: Latent) -> tuple[Params, States]:
        """The parameters of the right-hand side, and the initial states."""
        functions = {name: self.links[name](values) for name, values in self.tabulate(z).items()}
        params = self.weights(z.weights) | functions | self.known
        states = self.fields[START](z.fields[START])
        return params, self.stated(params, states) if self.stated else states

    def tabulate(self, z: Latent) -> dict[str, Float[Array, " *points"]]:
        means = self.weights(z.weights)
        return {
            name: link.tabulate(self.fields[name](z.fields[name]), means.get(name))
            for name, link in self.links.items()
        }

    def project(self, z: Latent) -> Latent:
        """The nearest point within the bounds."""
        return z._replace(weights=jnp.clip(z.weights, self.weights.lower, self.weights.upper))
