"""Beside the mode: draws of the path, and what other terms would do to the innovations."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._inference.filter import kalman
from percnn_jax._inference.filter.blocks import block_program, blocks, joined, taken
from percnn_jax._inference.filter.chain import Forcing
from percnn_jax._inference.filter.evaluate import Logs, chain_of, named
from percnn_jax._inference.filter.flow import Effect
from percnn_jax._inference.filter.kalman import Seam
from percnn_jax._inference.filter.linearised import Linearised
from percnn_jax._inference.filter.maximise import Fit


class Draws(NamedTuple):
    """Distances from the mode."""

    z: Float[Any, "draw coefficient"]
    fields: Float[Any, "draw step field point"]
    edges: Float[Any, "draw step edge 3"]


def draws(fit: Fit, covariance: Float[np.ndarray, "coefficient coefficient"], count: int) -> Draws:
    """The mode of the same experiment with random kicks and noise (Durbin and Koopman, 2002)."""
    random = np.random.default_rng(0)
    deviations = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    root = deviations[:, None] * vectors * np.sqrt(values.clip(min=0))
    z = random.standard_normal((count, len(root)))
    if count > len(root):  # Orthogonal draws have this very covariance.
        z = np.sqrt(count) * np.linalg.qr(z)[0]
    z = z @ root.T
    model, logs, steps = fit.model, fit.prior.applied(fit.logs), len(fit.path.fields)
    cut = blocks(steps)
    shapes = jax.eval_shape(lambda m: m.diagonals(named(m, logs)), model.block(cut[0]))[:3]
    chance = [random.standard_normal((steps, count, own.shape[1])) for own in shapes]
    after = np.zeros((count, model.states))
    seams, pieces = [Seam.empty(count, model.states)], list[tuple[Array, Array]]()
    for block in cut[:-1]:
        arguments = model.block(block), logs, z, taken(chance, block)
        seams.append(_perturbed(*arguments, seams[-1], after)[1])
    for block, before in zip(cut[::-1], seams[::-1]):
        arguments = model.block(block), logs, z, taken(chance, block)
        piece, _, after = _perturbed(*arguments, before, after)
        pieces.insert(0, jax.device_get(piece))
    fields, edges = joined(pieces, steps)
    return Draws(z, fields.swapaxes(0, 1), edges.swapaxes(0, 1))


@block_program
def _perturbed(
    model: Linearised, logs: Logs, z: Array, chance: list[Array], before: Seam, after: Array
) -> tuple[tuple[Array, Array], Seam, Any]:
    """One block's fields and edges, and where its two passes end."""
    chain = chain_of(model, logs)
    factors = kalman.factorise(chain, before.square)
    scaled = (jnp.sqrt(own)[:, None] * draw for own, draw in zip(chain.diagonals, chance))
    pairs = zip(kalman.forced(chain, *scaled), model.forcing_of(model.slopes))
    forcing = Forcing(*(drawn + z @ slopes for drawn, slopes in pairs))
    innovations, filtered = kalman.whiten(chain, factors, forcing, before.rows)
    states, _, first = kalman.smooth(chain, factors, innovations, filtered, after)
    return model.sample(states), Seam(factors.covariances[-1], filtered[-1]), first


def whitened(fit: Fit, effects: Effect) -> tuple[np.ndarray, np.ndarray]:
    """The innovations that each effect along axis 1 would cause, and those of the fit itself."""
    model, logs, (steps, count) = fit.model, fit.prior.applied(fit.logs), effects.fields.shape[:2]

    def pieces() -> Iterator[Array]:
        seam = Seam.empty(count, model.states)
        for block in blocks(steps):
            piece, seam = _whitened(model.block(block), logs, taken(effects, block), seam)
            yield piece

    rows = np.asarray(joined(pieces(), steps), float).swapaxes(0, 1).reshape(count, -1)
    return np.nan_to_num(rows, copy=False), fit.found.innovations.ravel()


@block_program
def _whitened(
    model: Linearised, logs: Logs, effects: Effect, before: Seam
) -> tuple[Float[Array, "step row measured reading"], Seam]:
    chain = chain_of(model, logs)
    factors = kalman.factorise(chain, before.square)
    innovations, filtered = kalman.whiten(chain, factors, model.forcing_of(effects), before.rows)
    return jax.vmap(model.values, 1, 1)(innovations), Seam(factors.covariances[-1], filtered[-1])
