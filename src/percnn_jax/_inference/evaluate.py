"""The marginal likelihood of a linearised experiment, and what is needed to raise it.

The coefficients enter linearly here, so they are integrated out too. That is the restricted
likelihood of Patterson and Thompson (1971), which does not let them shrink the sizes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from percnn_jax._inference import filter as kalman
from percnn_jax._model.chain import Chain, Diagonals
from percnn_jax._model.linearised import Linearised
from percnn_jax._model.noise import Values
from percnn_jax._model.sizes import Sizes
from percnn_jax._posterior.programs import brief_program

Coefficients = Float[Any, " coefficient"]
Logs = Float[Any, " size"]
"""The logarithm of each size. Minus infinity turns a part off."""


class Limits(NamedTuple):
    """On the coefficients' latents."""

    lower: Coefficients
    upper: Coefficients
    stride: Coefficients
    """Where the data say little, a step is no longer than about this."""


class Evaluation(NamedTuple):
    loss: Float[Any, ""]
    """-log p(readings), but for constants and the priors of the sizes."""
    occam: Float[Any, ""]
    """The coefficients' part in that."""
    step: Coefficients
    root: Float[Any, "coefficient coefficient"]
    """Of the coefficients' precision."""
    traces: Logs
    squares: Logs
    """The loss has the gradient `traces - squares`. For a scale, they are the degrees of freedom
    that its part takes, and the sum of its squared amplitudes."""
    information: Float[Any, "size size"]
    """The average information (Gilmour, Thompson and Cullis, 1995)."""
    coupling: Float[Any, "coefficient size"]
    """The loss's mixed derivative."""
    shares: Float[Any, "coefficient size"]
    """The derivative of the logarithm of each coefficient's standard error."""
    starts: Float[Any, "step field point"]
    fields: Float[Any, "step field point"]
    edges: Float[Any, "step edge 3"]
    """These three are most probable after the step, as distances from the path."""
    filtered: Float[Any, "step field point"]
    gain: Values
    freedom: Values
    patterns: dict[str, Values]
    innovations: Values
    residuals: Values
    """The readings less their most probable value without noise."""
    predicted: Values
    spreads: Values
    """The mean and variance of each reading, given all others."""


def named(model: Linearised, logs: Logs) -> Sizes:
    return dict(zip((size.name for size in model.sizes), jnp.exp(logs)))


def _evaluate(model: Linearised, logs: Logs, z: Coefficients, limits: Limits) -> Evaluation:
    def diagonals(logs: Logs) -> tuple[Diagonals, Diagonals]:
        return (model.diagonals(named(model, logs)),) * 2

    # The derivatives of the diagonals have the axes (step, entry, size).
    slopes, own = jax.jacfwd(diagonals, has_aux=True)(logs)
    matrices, pull_back = jax.vjp(model.matrices, model.steps.jacobians)
    chain = Chain(matrices, own)
    factors = kalman.factorise(chain)
    determinant = kalman.determinant_gradient(chain, factors)
    traces = sum(map(partial(jnp.einsum, "ke,kes->s"), determinant.diagonals, slopes))
    (on_jacobians,) = pull_back(determinant.matrices)
    bent = jax.tree.leaves(jax.tree.map(_contracted, on_jacobians, model.bends))
    force = jnp.pad(jnp.stack(bent).sum(axis=0), (0, len(z) - len(bent[0])))

    # The first row is the misfit, and each other is the effect of one coefficient.
    whitened = kalman.whiten(chain, factors, model.forcing())
    rows, identity = kalman.flat(whitened[0]), jnp.eye(len(z), dtype=z.dtype)
    system = jnp.hstack([rows, jnp.vstack([z, identity])])
    factor = jnp.linalg.qr(jnp.roll(system, -1, axis=0).T, mode="r")
    root, target = factor[:-1, :-1], factor[:-1, -1]
    inverse = solve_triangular(root, identity)
    step = _bounded_step(root, target + force @ inverse, z, limits)

    # Beside the misfit after that step, the directions in which the coefficients are uncertain.
    errors = inverse @ inverse.T / jnp.linalg.norm(inverse, axis=1, keepdims=True)
    mixtures = jnp.pad(jnp.vstack([step, inverse.T, errors]), [(0, 0), (1, 0)]).at[0, 0].set(1)
    innovations, filtered = (mixtures @ array for array in whitened)
    states, pulls = kalman.smooth(chain, factors, innovations, filtered)
    kicks, renewals, noise, before = kalman.pulls_on_sources(chain, states, pulls)
    falls = Diagonals(kicks**2 / 2, renewals**2 / 2, noise**2 / 2, -renewals * before)
    by_size = jnp.stack([*map(partial(jnp.einsum, "kre,kes->rs"), falls, slopes)]).sum(axis=0)
    squares, restricted, shares = jnp.split(by_size, [1, 1 + len(z)])

    # What each size does to the readings, if the standardised amplitudes stay as they are.
    moves = [-pull[:, :1] * slope.mT / 2 for pull, slope in zip((kicks, renewals, noise), slopes)]
    moves[1] += before[:, :1] * slopes.persistence.mT
    columns = kalman.flat(kalman.whiten(chain, factors, kalman.forced(chain, *moves))[0])
    coupling = rows[1:] @ columns.T
    undone = inverse.T @ coupling

    weights, precisions = model.values(noise[:, 0]), 2 * model.values(determinant.diagonals.noise)
    occam = jnp.log(jnp.abs(jnp.diag(root))).sum() + jnp.sum((z + step) ** 2) / 2
    fields, edges = model.sample(states[:, 0])
    return Evaluation(
        loss=factors.half_log_determinant
        + occam
        + jnp.sum(innovations[:, 0] ** 2) / 2
        - model.constant,
        occam=occam,
        step=step,
        root=root,
        traces=traces - restricted.sum(axis=0),
        squares=squares[0],
        information=2 * (columns @ columns.T - undone.T @ undone),
        coupling=2 * coupling,
        shares=shares,
        starts=model.starts(-own.kicks * kicks[:, 0]),
        fields=fields,
        edges=edges,
        filtered=model.sample(filtered[:, 0])[0],
        gain=model.gain(states[:, 0]),
        freedom=(on_jacobians.reading * model.steps.jacobians.reading).sum(axis=(1, 2)),
        patterns=model.patterns(states[:, 0]),
        innovations=-model.values(innovations[:, 0]),
        residuals=-model.values(own.noise) * weights,
        predicted=model.noise.targets + weights / precisions,
        spreads=1 / precisions - model.noise.doubts,
    )


evaluate = brief_program(_evaluate)


def _contracted(gradient: Array, bends: Array) -> Array:
    return jnp.tensordot(jnp.moveaxis(bends, 1, 0), gradient, gradient.ndim)


def _bounded_step(
    root: Float[Array, "coefficient coefficient"], target: Array, z: Array, limits: Limits
) -> Coefficients:
    """The least `|root @ step + target|` within the limits. What would cross one is held on it."""

    def solved(_: int, carry: tuple[Array, Bool[Array, " coefficient"]]) -> tuple[Array, Array]:
        step, held = carry
        fixed = jnp.where(held, step, 0)
        brake = jnp.eye(len(z), len(z) + 1, dtype=z.dtype) / limits.stride[:, None]
        rows = jnp.column_stack([jnp.where(held, 0, root), target + root @ fixed])
        factor = jnp.linalg.qr(jnp.vstack([rows, brake]), mode="r")[:-1]
        free = fixed - solve_triangular(factor[:, :-1], factor[:, -1])
        step = jnp.clip(free, limits.lower - z, limits.upper - z)
        return step, held | (step != free)

    return jax.lax.fori_loop(0, 3, solved, (jnp.zeros_like(z), jnp.zeros(len(z), bool)))[0]
