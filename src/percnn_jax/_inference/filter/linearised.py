"""The experiment near one path of the sample, where it is a linear Gaussian `Chain`.

The sample's state is the distance of the fields and the edges from that path. One chain runs
through all trajectories in turn, so that they share the instrument.

The parts that the signal carries are the logarithm of a gain. A higher gain would let all of the
sample's amplitudes shrink. The determinant resists that with `freedom * log(gain)`, which a chain
cannot see. So each run of neighbouring sensors gets one more residual, whose square has that slope.
"""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float

from percnn_jax._inference.filter import edges
from percnn_jax._inference.filter.amplitudes import Amplitudes
from percnn_jax._inference.filter.blocks import Block, taken
from percnn_jax._inference.filter.chain import Diagonals, Forcing, Matrices
from percnn_jax._inference.filter.flow import Effect, Jacobians
from percnn_jax._inference.filter.start import Spectrum
from percnn_jax._model.noise import Noise, Values
from percnn_jax._model.parts import Part
from percnn_jax._model.sizes import Size, Sizes
from percnn_jax._posterior.devices import pytree, static

Fields = Float[Any, "step field point"]


class Steps(NamedTuple):
    span: Float[Any, " step"]
    """In units of the usual one. It is zero where a trajectory starts."""
    first: Bool[Any, " step"]
    """Of the whole record."""
    age: Float[Any, " step"]
    """The time since the trajectory began, as a share of the longest."""
    mean: Fields
    amplitude: Fields
    """Of the start's prior. The mean is relative to the path."""
    edges: Float[Any, "step 2 edge 3"]
    """On the path, before and after."""
    misses: Effect
    """The equation's end less the path's, and the path's signal less the targets."""
    jacobians: Jacobians
    gain: Values
    """Of the instrument, on the path."""
    freedom: Values
    """The degrees of freedom that the sample takes from each reading."""
    carriers: Mapping[str, Any]
    levels: tuple[Values, ...]
    """That the noise follows."""


@pytree
class Linearised:
    edge_names: tuple[str, ...] = static()
    amplitudes: tuple[Amplitudes, ...]
    spectrum: Spectrum
    noise: Noise
    groups: Float[Any, "reading group"]
    """Takes the means over the sensors that share a factor."""
    steps: Steps
    slopes: Effect
    """Of the misses in each coefficient, on axis 1."""
    bends: Jacobians
    """The same of the Jacobians, in the weights."""

    @property
    def sizes(self) -> list[Size]:
        parts = (amplitudes.part for amplitudes in self.amplitudes)
        return sizes_of(self.noise, self.spectrum, self.edge_names, parts)

    @property
    def states(self) -> int:
        return self._sample + sum(len(own.waves) for own in self._lasting)

    def block(self, block: Block) -> "Linearised":
        """A step that only fills it starts anew, and reads nothing."""
        real = np.diff(block, prepend=-1) > 0
        steps, slopes, bends = taken((self.steps, self.slopes, self.bends), block)
        steps = steps._replace(span=real * steps.span, freedom=real[:, None, None] * steps.freedom)
        noise = jax.tree.map(lambda a: a[block] if np.ndim(a) == 3 else a, self.noise)
        noise = replace(noise, present=real[:, None, None] & noise.present)
        return replace(self, noise=noise, steps=steps, slopes=slopes, bends=bends)

    def matrices(self, jacobians: Jacobians) -> Matrices:
        steps = self.steps._replace(jacobians=jacobians)
        weights = (
            own.reshape(len(own), -1) for own in (self.noise.present, jnp.sqrt(self._freedom))
        )
        transition, loadings, reading = jax.vmap(self._matrices)(steps)
        return Matrices(transition, loadings, jnp.hstack([*weights])[..., None] * reading)

    def _matrices(self, step: Steps) -> Matrices:
        """Of one step. The kicks are the start's, the edges', and those of the fleeting parts."""
        size, fresh = step.mean.size, step.span == 0
        carry, before, after = _split(step.jacobians)
        each = jnp.eye(len(self.edge_names))
        walk, wander = (jnp.kron(each, own) for own in edges.walk(step.span))
        after += fresh * before
        drawn = fresh * block_diag(*(self.spectrum.waves * own for own in step.amplitude))

        def rows(own: Amplitudes) -> Array:
            """The effect of each of its amplitudes on the fields, or on the residuals."""
            part = own.part
            effect = own.waves * step.carriers[part.carrier][part.field]
            if part.on_sample:
                return _for_field(effect, part.field, step.mean.shape)
            gain = _gain(part, step.age) * own.waves * jnp.ones(len(self.groups)) @ self.groups
            shapes = step.gain.shape, (len(step.gain), self.groups.shape[1])
            return jnp.hstack([*map(_for_field, (effect, gain), [part.field] * 2, shapes)])

        # Each row says where one entry of the state, or one kick, leads.
        strays = [rows(own) for own in self._lasting if own.part.on_sample]
        faults = [rows(own) for own in self._lasting if not own.part.on_sample]
        fleeting = [rows(own) for own in self.amplitudes if not own.lasts]
        on_fields = jnp.vstack([~fresh * carry, ~fresh * before + walk.T @ after, *strays])
        transition = jnp.pad(on_fields, [(0, sum(map(len, faults))), (0, len(walk))])
        transition = transition.at[size : size + len(walk), size:].set(walk.T)
        loadings = jnp.vstack([drawn @ carry, wander.T @ after, *fleeting])
        loadings = jnp.pad(loadings, [(0, 0), (0, len(walk))])
        loadings = loadings.at[size : size + wander.shape[1], size:].set(wander.T)
        seen = (step.jacobians.reading * step.gain).reshape(size, -1)
        pads = [(0, len(on_fields) - size), (0, len(step.gain) * self.groups.shape[1])]
        reading = jnp.vstack([jnp.pad(seen, pads), *faults])
        return Matrices(transition.T, loadings.T, reading.T)

    def diagonals(self, sizes: Sizes) -> Diagonals:
        spans, noise = self.steps.span, self.noise
        kicks = [self.spectrum.variances(sizes).ravel()]
        kicks += [edges.kick_variances(name, sizes) for name in self.edge_names]
        kicks += [own.variances(sizes) for own in self.amplitudes if not own.lasts]
        variances = noise.variances_at(sizes, self.steps.levels) + noise.doubts
        variances, ones = jnp.where(noise.present, variances, 1), jnp.ones_like(self._freedom)
        stationary, persistence = jnp.zeros(0), jnp.zeros((len(spans), 0))
        if lasting := self._lasting:
            stationary = jnp.concatenate([own.variances(sizes) for own in lasting])
            owners = [i for i, own in enumerate(lasting) for _ in own.waves]
            persistence = jnp.stack([own.persistence(sizes, spans) for own in lasting], axis=1)
            persistence = jnp.where(self.steps.first[:, None], 0, persistence)[:, owners]
        return Diagonals(
            kicks=jnp.tile(jnp.concatenate(kicks), (len(spans), 1)),
            renewals=stationary * (1 - persistence**2),
            noise=jnp.hstack([variances.reshape(len(spans), -1), ones.reshape(len(spans), -1)]),
            persistence=persistence,
        )

    def forcing(self) -> Forcing:
        """The misses, and then the effect of each coefficient."""

        def misses(step: Steps) -> Array:
            carry, early, late = _split(step.jacobians)
            fresh, (before, after) = step.span == 0, step.edges
            walked = (before @ edges.walk(step.span)[0].T - after).ravel()
            carried = fresh * step.mean.ravel() @ carry + walked @ (late + fresh * early)
            return jnp.append(step.misses.fields.ravel() + carried, walked)

        sample = jax.vmap(misses)(self.steps)
        factors = jnp.sqrt(self._freedom) * (1 - jnp.log(self.steps.gain) @ self.groups)
        factors = factors.reshape(len(sample), 1, -1)
        first = (
            self._padded(sample[:, None]),
            self._residuals(self.steps.misses.signal[:, None], factors),
        )
        others = self.forcing_of(self.slopes)
        return Forcing(*(jnp.concatenate(pair, axis=1) for pair in zip(first, others)))

    def forcing_of(self, effects: Effect) -> Forcing:
        """They lie along axis 1."""
        fields = effects.fields.reshape(*effects.fields.shape[:2], -1)
        return Forcing(
            self._padded(fields), self._residuals(self.steps.gain[:, None] * effects.signal)
        )

    def bent(
        self, starts: Fields, before: Float[Array, "step state"], after: Float[Array, "step state"]
    ) -> Forcing:
        """What the effect of each weight gains if the path moves by so much."""
        (fields, early), (ends, late) = self.sample(before), self.sample(after)
        fresh = (self.steps.span == 0)[:, None, None]
        origins = (
            jnp.where(fresh, starts, fields),
            jnp.stack([jnp.where(fresh, late, early), late], 1),
        )

        def along(move: Array, bends: Array) -> Array:
            by_weight = jax.vmap(lambda a, b: jnp.tensordot(a, b, a.ndim), (None, 0))
            return jax.vmap(by_weight)(move, bends)

        reached = jnp.add(*map(along, origins, self.bends.transition))
        return self.forcing_of(Effect(reached, along(ends, self.bends.reading)))

    def sample(self, states: Float[Array, "*batch state"]) -> tuple[Fields, Array]:
        """The fields and the edges."""
        batch, (_, *shape) = states.shape[:-1], self.steps.mean.shape
        fields, ends = jnp.split(states[..., : self._sample], [shape[0] * shape[1]], axis=-1)
        return fields.reshape(*batch, *shape), ends.reshape(*batch, *self.steps.edges.shape[2:])

    def patterns(self, states: Float[Array, "step state"]) -> dict[str, Values]:
        """Of each part of the instrument, before its carrier."""
        ends = itertools.accumulate((len(p.waves) for p in self._lasting), initial=self._sample)
        return {
            own.part.name: states[:, first : first + len(own.waves)] @ own.waves
            for own, first in zip(self._lasting, ends)
            if not own.part.on_sample
        }

    def gain(self, states: Float[Array, "step state"]) -> Values:
        """By which the instrument multiplies the signal."""
        rows, patterns = list(jnp.zeros_like(self.steps.gain).swapaxes(0, 1)), self.patterns(states)
        for part in (own.part for own in self.amplitudes):
            if not part.on_sample:
                rows[part.field] += _gain(part, self.steps.age[:, None]) * patterns[part.name]
        return jnp.exp(jnp.stack(rows, axis=1))

    def starts(self, kicks: Float[Array, "step kick"]) -> Fields:
        """Where a step is fresh, the distance of its origin from the prior's mean."""
        mean = self.steps.mean
        waves = kicks[:, : mean[0].size].reshape(mean.shape)
        return self.steps.amplitude * (waves @ self.spectrum.waves)

    @property
    def _lasting(self) -> list[Amplitudes]:
        """Those on the sample come first."""
        return sorted(
            (own for own in self.amplitudes if own.lasts), key=lambda p: not p.part.on_sample
        )

    @property
    def _sample(self) -> int:
        return (self.steps.mean.size + self.steps.edges.size // 2) // len(self.steps.span)

    def _padded(self, first: Float[Array, "step row entry"]) -> Float[Array, "step row state"]:
        return jnp.pad(first, [(0, 0), (0, 0), (0, self.states - first.shape[2])])

    def _residuals(self, signal: Array, factors: Array | float = 0.0) -> Array:
        """From `(step, row, measured, reading)`."""
        batch = signal.shape[:2]
        factors = jnp.broadcast_to(factors, (*batch, self._freedom[0].size))
        signal = jnp.where(self.noise.present[:, None], signal, 0).reshape(*batch, -1)
        return jnp.concatenate([signal, factors], axis=2)

    def values(self, residuals: Float[Array, "step entry"]) -> Values:
        """Those that belong to measurements."""
        return residuals[:, : self.noise.values[0].size].reshape(self.noise.values.shape)

    @property
    def constant(self) -> Float[Array, ""]:
        """What the gains' residuals add to the loss on the path itself."""
        return self._freedom.sum() / 2

    @property
    def _freedom(self) -> Float[Array, "step measured group"]:
        return jnp.maximum(self.steps.freedom @ jnp.sign(self.groups), 0)


def sizes_of(
    noise: Noise, spectrum: Spectrum, edge_names: Iterable[str], parts: Iterable[Part]
) -> list[Size]:
    sizes = noise.sizes + spectrum.sizes
    sizes += [size for name in edge_names for size in edges.edge_sizes(name)]
    return sizes + [size for part in parts for size in part.sizes]


def _gain(part: Part, age: Array) -> Array | float:
    """The logarithm of the gain that one unit of its pattern makes."""
    return age if part.carrier == "aged signal" else float(part.carrier == "signal")


def _for_field(rows: Array, field: int, shape: tuple[int, ...]) -> Array:
    """Rows for one field, as flat rows for all."""
    fields, points = shape
    pads = field * points, (fields - field - 1) * points
    return jnp.pad(jnp.broadcast_to(rows, (len(rows), points)), [(0, 0), pads])


def _split(jacobians: Jacobians) -> tuple[Array, Array, Array]:
    """Of one step, as matrices: in the fields, and in the edges before and after it."""
    fields, ends = jacobians.transition
    size = fields.shape[0] * fields.shape[1]
    before, after = ends.reshape(2, ends.shape[1] * edges.ORDER, size)
    return fields.reshape(size, size), before, after
