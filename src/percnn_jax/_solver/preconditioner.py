"""An approximate inverse square root of the Hessian, for problems too large to have it whole.

The weights get their exact Gauss–Newton matrix, from one tangent each. A field gets a spectrum,
from one random probe of the transposed Jacobian (Hutchinson, 1989).

Where each frame has a gain or an offset, the initial state's scale and level are far less certain
than any spectrum says. So they join the weights, as the coarse space of Nicolaides (1987).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from percnn_jax._posterior.devices import Devices
from percnn_jax._posterior.measurements import Signal
from percnn_jax._posterior.posterior import Posterior
from percnn_jax._posterior.programs import brief_program, concurrently, program
from percnn_jax._posterior.unknowns import START, Field, Latent, States, Unknowns
from percnn_jax._solver.derivatives import Evaluation, along_weights, gradient, tangents

MAX_WEIGHTS = 400  # Beyond this many, they share one curvature.


class Preconditioner(NamedTuple):
    matrix: Float[Array, "weight weight"] | Float[Array, " weight"]
    diagonals: dict[str, States]
    curvature: dict[str, States]
    """The data's share of the Hessian's diagonal."""
    coarse: Sequence[States] = ()
    """Changes of the initial state's latent, each with a coordinate after those of the weights."""

    def __call__(self, w: Latent) -> Latent:
        weights = self.matrix @ w.weights if self.matrix.ndim == 2 else self.matrix * w.weights
        fields = jax.tree.map(jnp.multiply, self.diagonals, w.fields)
        count = len(weights) - len(self.coarse)
        for index, change in enumerate(self.coarse, count):
            fields[START] += weights[index] * change
        return Latent(weights[:count], fields)

    def transposed(self, slope: Latent) -> Latent:
        along = (jnp.sum(change * slope.fields[START]) for change in self.coarse)
        weights = jnp.hstack([slope.weights, *along])
        weights = weights @ self.matrix if self.matrix.ndim == 2 else weights * self.matrix
        return Latent(weights, jax.tree.map(jnp.multiply, self.diagonals, slope.fields))

    def inverse(self, z: Latent) -> Latent:
        """Only where there is no coarse space."""
        dense = self.matrix.ndim == 2
        weights = solve_triangular(self.matrix, z.weights) if dense else z.weights / self.matrix
        return Latent(weights, jax.tree.map(jnp.divide, z.fields, self.diagonals))

    @property
    def freedom(self) -> Float[Array, " field"]:
        """How many degrees of freedom each field's initial states take from the data."""
        shares = jnp.moveaxis(self.curvature[START] / (1 + self.curvature[START]), 1, 0)
        return shares.sum(axis=tuple(range(1, shares.ndim)))


def precondition(
    posterior: Posterior, z: Latent
) -> tuple[Preconditioner, Evaluation, list[Signal]]:
    """Also the gradient at z, and the Jacobian's columns for the weights and the coarse space."""
    put, shape, count = posterior.devices.put, posterior.defect.shape, z.weights.size
    signs = put((0.0, np.random.default_rng(0).choice([-1.0, 1.0], shape)))
    directions = along_weights(posterior, z, np.eye(count if count <= MAX_WEIGHTS else 0))
    whitening = posterior.measurements.whitening
    shared = directions and whitening and whitening.filters.shared
    loose = tuple(range(len(whitening.units))) if whitening and shared else ()
    coarse = _coarse(posterior.unknowns.fields[START], z.fields[START], loose) if loose else []
    still = along_weights(posterior, z, np.zeros((len(coarse), count)))
    directions += [Latent(s.weights, s.fields | {START: c}) for s, c in zip(still, coarse)]
    # The two programs compile side by side.
    both: list[partial[Any]] = [partial(gradient, posterior, z, *signs)]
    probe, columns = concurrently([*both, partial(tangents, posterior, z, directions)])
    first = gradient(posterior, z, *put((1.0, np.zeros(shape))))
    parts = (posterior.unknowns, posterior.devices, first.z, first.derivative, probe.derivative)
    return _assemble(*parts, columns)._replace(coarse=coarse), first, columns


@partial(program, static_argnums=2)
def _coarse(start: Field, z: States, fields: Sequence[int]) -> list[States]:
    """Unit changes of the latent that scale each of these fields, and that raise it."""
    state, changes = start(z), []
    for field in fields:
        chosen = (jnp.arange(z.shape[1]) == field).reshape(-1, *[1] * (z.ndim - 2))
        changes += [start.steer(chosen * state), start.steer(chosen * jnp.ones_like(state))]
    changes = [change / (jnp.abs(change).max() + 1e-30) for change in changes]
    return [change / jnp.maximum(jnp.sqrt(jnp.sum(change**2)), 1) for change in changes]


@brief_program
def _assemble(
    unknowns: Unknowns,
    devices: Devices,
    z: Latent,
    slope: Latent,
    probe: Latent,
    columns: Sequence[Signal],
) -> Preconditioner:
    diagonals, curvature = {}, {}
    for name, field in unknowns.fields.items():
        modes = probe.fields[name] / field.deviation
        spectrum = field.waves.smooth((modes**2).mean(axis=0)) * field.deviation**2
        curvature[name] = jnp.broadcast_to(spectrum, modes.shape)
        # The data are most sensitive where the pattern is, and steps must be short enough there.
        energy = field.waves.synthesise(modes) ** 2
        others = (0, *range(2, modes.ndim))
        energy /= energy.mean(others, keepdims=True) + 1e-30
        peakedness = (energy**2).mean(others, keepdims=True)
        diagonals[name] = (1 + curvature[name] * peakedness / 2) ** -0.5

    weights = unknowns.weights
    free = ~weights.blocked(z.weights, slope.weights)
    if not columns:
        squares = jnp.mean((probe.weights / weights.spread) ** 2)
        matrix = free * (1 + squares * weights.spread**2) ** -0.5
    else:
        extra = jnp.ones(len(columns) - len(free))
        free, spread = jnp.append(free, extra), jnp.append(weights.spread, extra)
        rows = jnp.stack([column.ravel() for column in columns]) * free[:, None]
        # Even a weight that the data barely touch should move by no more than its own size.
        damping = jnp.sqrt(spread**2 + 1e-9 * (rows**2).sum(axis=1))
        root = jnp.linalg.qr(jnp.hstack([rows, jnp.diag(damping)]).T, mode="r")
        matrix = solve_triangular(root, jnp.eye(len(root))) * free[:, None]
    return devices.shard(Preconditioner(matrix, diagonals, curvature))
