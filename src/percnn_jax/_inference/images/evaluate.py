"""The restricted likelihood of a `Sample`, and what is needed to raise it.

Its covariance is one small matrix for each band, plus a few effects that all waves share. Those
and the coefficients are integrated out by Woodbury's identity.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from percnn_jax._inference.images.sample import Columns, Sample
from percnn_jax._inference.images.spectra import Covariances, Spectra, deviations, is_shared
from percnn_jax._inference.sizing import Logs
from percnn_jax._model.sizes import Sizes
from percnn_jax._posterior.programs import brief_program, program

Scalar = Float[Any, ""]

_SMALL = 50_000  # Entries, beyond which optimising the program pays.
_ROUNDING = 16  # Units in the last place by which a variance is raised, so that it stays positive.


class Evaluation(NamedTuple):
    """As the filter's."""

    loss: Scalar
    step: Float[Any, " change"]
    errors: Float[Any, " change"]
    """The standard error of each."""
    traces: Logs
    squares: Logs
    information: Float[Any, "size size"]


class Variances(NamedTuple):
    """All that the sizes set, with the axes `(series, field)` first."""

    bands: Covariances
    shared: Float[Any, " effect"]


def _variances(sample: Sample, logs: Logs) -> Variances:
    def of(logs: Logs, spectra: Spectra, whites: Array, starts: Array) -> Variances:
        sizes = _named(sample, logs)
        bands = spectra.total([p for p in sample.parts if not is_shared(p)], sizes)
        bands += starts[:, :, None] * starts[:, None]
        white = whites @ _white(logs)
        bands += jnp.diag(jnp.where(white > 0, white, 1))
        pairs = zip(filter(is_shared, sample.parts), sample.wavenumbers)
        shared = [deviations(part, sizes, numbers, sample.steps) for part, numbers in pairs]
        return Variances(bands, jnp.concatenate([jnp.zeros(0), *shared]) ** 2)

    each = jax.vmap(jax.vmap(of), (None, 0, 0, 0))
    by_field = logs.reshape(sample.errors.shape[1], -1)
    return each(by_field, sample.spectra, sample.whites, sample.starts)


def _white(logs: Logs) -> Float[Array, " 4"]:
    """From one field's sizes, of which the noise's come first."""
    return jnp.append(jnp.exp(2 * logs[:3]), 1)


def _named(sample: Sample, logs: Logs) -> Sizes:
    return dict(zip(sample.names, jnp.exp(logs)))


class _Factors(NamedTuple):
    """Of the covariance K, without the changes."""

    whiteners: Float[Array, "series field band frame frame"]
    deflated: Columns
    """Their outer products are what the shared effects take from the precision."""
    shown: Float[Array, "series field effect"]
    """The precision with which the waves show each shared effect."""
    log_determinant: Scalar
    """Halved."""

    def solve(self, columns: Columns) -> Columns:
        """K⁻¹ times each."""
        precisions = self.whiteners.mT @ self.whiteners
        taken = _mixed(self.deflated, _dot(self.deflated, columns))
        return _in_time(precisions, columns) - taken


def _factorise(sample: Sample, variances: Variances) -> _Factors:
    whiteners, determinants = _inverse_root(variances.bands)
    solved = _in_time(whiteners.mT @ whiteners, sample.shared)
    gram, sizes = _dot(sample.shared, solved), jnp.sqrt(variances.shared)[:, :, None]
    inverse, shared = _inverse_root(jnp.eye(gram.shape[2]) + sizes.mT * gram * sizes)
    mixing = (inverse * sizes).mT
    shown = jnp.diagonal(gram, 0, 2, 3) - ((gram @ mixing) ** 2).sum(axis=3)
    total = sample.errors.shape[4] * determinants.sum() + shared.sum()
    return _Factors(whiteners, _mixed(solved, mixing), shown, total)


def _inverse_root(matrices: Float[Array, "*batch n n"]) -> tuple[Array, Float[Array, "*batch"]]:
    """Also half the log determinants."""
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    rounding = _ROUNDING * jnp.finfo(identity.dtype).eps
    root = jnp.linalg.cholesky(matrices * (1 + rounding * identity))
    inverse = solve_triangular(root, jnp.broadcast_to(identity, root.shape), lower=True)
    return inverse, jnp.log(jnp.diagonal(root, 0, -2, -1)).sum(-1)


def _in_time(matrices: Covariances, columns: Columns) -> Columns:
    return (matrices @ lax.collapse(columns, 4)).reshape(columns.shape)


def _dot(first: Columns, second: Columns) -> Float[Array, "series field column column"]:
    return lax.collapse(first, 2, 5).mT @ lax.collapse(second, 2, 5)


def _mixed(columns: Columns, mixing: Float[Array, "*batch column new"]) -> Columns:
    return (lax.collapse(columns, 2, 5) @ mixing).reshape(*columns.shape[:5], mixing.shape[-1])


def _outer(columns: Columns) -> Covariances:
    return lax.collapse(columns, 4) @ lax.collapse(columns, 4).mT


@partial(program, small=_SMALL, narrow=math.inf)
def evaluate(sample: Sample, logs: Logs) -> Evaluation:
    slopes, variances = jax.jacfwd(lambda x: (_variances(sample, x),) * 2, has_aux=True)(logs)
    factors = _factorise(sample, variances)
    known = jnp.concat([sample.errors, sample.changes], axis=5)
    solved = factors.solve(known)
    gram = _dot(known, solved).sum((0, 1))
    inverse, occam = _inverse_root(jnp.eye(len(gram) - 1) + gram[1:, 1:])
    step = inverse.T @ (inverse @ gram[0, 1:])
    # The weights of the misfit after that step, and of the directions that the changes take.
    weights = _mixed(solved, jnp.append(1, -step)[:, None])
    taken = _mixed(solved, jnp.pad(inverse.T, [(1, 0), (0, 0)]))

    def by_size(bands: Covariances, shared: Float[Array, "series field effect"]) -> Logs:
        return (jnp.tensordot(bands, slopes.bands, 5) + jnp.tensordot(shared, slopes.shared, 3)) / 2

    precisions = weights.shape[4] * factors.whiteners.mT @ factors.whiteners
    precisions -= _outer(factors.deflated) + _outer(taken)
    shown = factors.shown - (_dot(sample.shared, taken) ** 2).sum(axis=3)
    pulls = _dot(sample.shared, weights)
    # What each size does to the readings, if the standardised amplitudes stay as they are.
    moves = weights[..., 0].mT[:, :, :, None] @ slopes.bands
    moves += _mixed(sample.shared, slopes.shared * pulls)
    undone = _dot(taken, moves).sum((0, 1))
    information = (_dot(moves, factors.solve(moves)).sum((0, 1)) - undone.T @ undone) / 2

    squares, filled = gram[0, 0] - step @ gram[0, 1:], sample.filled
    loss, gradient, more = _heteroscedastic(sample, logs)
    return Evaluation(
        loss=filled * (squares / 2 + factors.log_determinant + occam) + loss,
        step=step,
        errors=jnp.linalg.norm(inverse, axis=0),
        traces=filled * by_size(precisions, shown) + jnp.maximum(gradient, 0),
        squares=filled * by_size(_outer(weights), pulls[..., 0] ** 2) - jnp.minimum(gradient, 0),
        information=filled * information + more,
    )


def _heteroscedastic(sample: Sample, logs: Logs) -> tuple[Scalar, Logs, Float[Array, "size size"]]:
    """What waves cannot show: how the noise differs within a frame. Its level is left to them."""
    scatter = sample.scatter
    counts = scatter.counts

    def mean(values: Array) -> Array:
        return (counts * values).sum(3, keepdims=True) / (counts.sum(3, keepdims=True) + 1e-30)

    def relative(logs: Logs) -> Array:
        white = jax.vmap(_white)(logs.reshape(counts.shape[1], -1))
        total = jnp.log(jnp.einsum("fk,ksftr->sftr", white, scatter.bases) + scatter.lasting)
        return total - mean(total)

    ratios = scatter.squares * jnp.exp(-relative(logs))
    level = mean(ratios) + 1e-30
    slopes = jax.jacfwd(relative)(logs)
    gradient = -jnp.tensordot(counts * ratios / level, slopes, 4) / 2
    information = jnp.einsum("sftr,sftri,sftrj->ij", counts, slopes, slopes) / 2
    return jnp.sum(counts * jnp.log(level)) / 2, gradient, information


@brief_program
def products(sample: Sample, logs: Logs, others: Columns) -> Float[Array, "column column"]:
    """Of the changes, the `others` and the errors, under K⁻¹."""
    columns = jnp.concat([sample.changes, others, sample.errors], axis=5)
    return _dot(columns, _factorise(sample, _variances(sample, logs)).solve(columns)).sum((0, 1))
