"""Laplace's approximation: the posterior of the weights as a Gaussian.

Much of what a weight does, a change of the initial state can undo, so only the rest counts. That
rest is orthogonal to the columns `[J v; v]` of the Jacobian, for changes v of the fields. A small
problem has all of them. A large one builds a basis by block conjugate gradients (O'Leary, 1980).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float
from scipy.linalg import solve_triangular

from percnn_jax._posterior.measurements import Signal
from percnn_jax._posterior.posterior import Posterior, squares
from percnn_jax._posterior.programs import brief_program, concurrently, program
from percnn_jax._posterior.unknowns import START, Latent, States
from percnn_jax._solver.derivatives import Evaluation, gradient, jacobian, tangents
from percnn_jax._solver.preconditioner import precondition

Rows = Float[Array, "row entry"]
"""The entries are those of the residuals, and then those of the fields' latents."""
Matrix = Float[np.ndarray, "row row"]

MOST_INTEGRATED = 1500  # Of the fields' unknowns in `marginal_loss`, which has their Jacobian.
_GAUSS_NEWTON_STEPS = 3
_SETTLED = 1.005  # Stop once no standard error grows by more than this factor in a sweep.


class Laplace(NamedTuple):
    covariance: Matrix
    """Of the weights' latents."""
    basis: Sequence[Rows]
    """Orthonormal blocks: what the fields can undo."""
    response: Float[Any, "weight entry"]
    """How the fields' latents follow a change of each weight."""


def exact(posterior: Posterior, z: Latent) -> Laplace:
    """From the whole Jacobian."""
    basis, root, response = _eliminate(jacobian(posterior.forward_only, z))
    return Laplace(_covariance(root), [basis], response)


def iterative(posterior: Posterior, z: Latent, products: int) -> Laplace:
    """`products` limits the Jacobian products. Stopping early makes the covariance too small."""
    preconditioner, first, columns = precondition(posterior, z)
    like, zero = (first.residuals, z.fields), posterior.devices.put(0.0)
    columns, images = columns[: z.weights.size], columns[z.weights.size :]
    still = posterior.devices.put({name: np.zeros(f.shape) for name, f in z.fields.items()})
    coarse = [(image, still | {START: c}) for image, c in zip(images, preconditioner.coarse)]
    basis = [_factor(_stack(coarse, like))[0]] if coarse else []
    rows = _without(_stack([(column, None) for column in columns], like), basis)
    covariance = _covariance(_factor(rows)[1])
    for _ in range(max(1, products // len(columns))):
        targets = _unstack(_factor(rows)[0], like)
        pulled = concurrently([partial(gradient, posterior, z, zero, r) for r, _ in targets])
        steps = [
            _descent(slope.derivative, fields, preconditioner.curvature)
            for slope, (_, fields) in zip(pulled, targets)
        ]
        block = _stack(list(zip(tangents(posterior, z, steps), (s.fields for s in steps))), like)
        basis.append(_factor(_without(block, basis))[0])
        rows = _without(rows, basis[-1:])
        before, covariance = covariance, _covariance(_factor(rows)[1])
        if np.all(np.diag(covariance) < _SETTLED**2 * np.diag(before)):
            break
    return Laplace(
        covariance, basis, np.asarray(posterior.devices.get(rows))[:, first.residuals.size :]
    )


def marginal_loss(posterior: Posterior, z: Latent) -> Float[Array, ""]:
    """With the fields integrated out, about the mode that Gauss–Newton steps from z reach."""
    first, unravel = ravel_pytree(z.fields)

    def residuals(fields: Array) -> tuple[Array, Array]:
        signal = posterior.signal(z._replace(fields=unravel(fields)))
        return (jnp.append(posterior.residuals(signal), fields),) * 2

    def step(fields: Array, _: None) -> tuple[Array, Array]:
        matrix, misses = jax.jacfwd(residuals, has_aux=True)(fields)
        basis, root = jnp.linalg.qr(matrix)
        undone = misses @ basis
        loss = squares(misses - basis @ undone) / 2 + jnp.log(jnp.abs(jnp.diag(root))).sum()
        return fields - jax.scipy.linalg.solve_triangular(root, undone), loss

    return jax.lax.scan(step, first, length=_GAUSS_NEWTON_STEPS)[1][-1] + squares(z.weights) / 2


@brief_program
def _eliminate(at: Evaluation) -> tuple[Rows, Array, Array]:
    """The fields' whole basis, the weights' factor, and the fields' response."""
    weights, fields = jnp.split(at.derivative, [at.z.weights.size])
    basis = _factor(jnp.hstack([fields, jnp.eye(len(fields))]))[0]
    rows = _without(jnp.pad(weights, [(0, 0), (0, len(fields))]), [basis])
    return basis, _factor(rows)[1], rows[:, at.residuals.size :]


@program
def _stack(pairs: Sequence[tuple[Signal, Any]], like: Any) -> Rows:
    still = jax.tree.map(jnp.zeros_like, like[1])
    return jnp.nan_to_num(
        jnp.stack([ravel_pytree((r, f or still))[0] for r, f in pairs]), posinf=0.0, neginf=0.0
    )


@brief_program
def _unstack(rows: Rows, like: Any) -> list[tuple[Signal, dict[str, States]]]:
    return [*map(ravel_pytree(like)[1], rows)]


@program
def _descent(slope: Latent, fields: dict[str, States], curvature: dict[str, States]) -> Latent:
    step = jax.tree.map(lambda g, f, c: (g + f) / (1 + c), slope.fields, fields, curvature)
    return Latent(jnp.zeros_like(slope.weights), step)


@program
def _factor(rows: Rows) -> tuple[Rows, Array]:
    q, r = jnp.linalg.qr(rows.T)
    return q.T, r


_subtract = program(lambda rows, block: rows - (rows @ block.T) @ block)


def _without(rows: Rows, basis: Sequence[Rows]) -> Rows:
    for block in basis:
        rows = _subtract(rows, block)
    return rows


def _covariance(root: Float[Array, "weight weight"]) -> Matrix:
    """From the factor of the data's curvature. The prior adds the identity."""
    identity = np.eye(root.shape[1])
    whole: Any = np.linalg.qr(np.vstack([np.nan_to_num(np.asarray(root)), identity]), mode="r")
    half = solve_triangular(whole, identity)
    return half @ half.T
