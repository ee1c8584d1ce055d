"""Beside the mode: draws of the path, and what other terms would do to the innovations."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._inference.filter import kalman
from percnn_jax._inference.filter.blocks import Block, block_program, blocks, joined
from percnn_jax._inference.filter.chain import Forcing
from percnn_jax._inference.filter.evaluate import chain_of, named
from percnn_jax._inference.filter.flow import Effect
from percnn_jax._inference.filter.kalman import Seam
from percnn_jax._inference.filter.linearised import Linearised
from percnn_jax._inference.filter.maximise import Fit
from percnn_jax._inference.sizing import Logs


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

    def perturbed(k: int, before: Seam, after: Any) -> tuple[tuple[Array, Array], Seam, Any]:
        """Both passes draw a block's chance anew, since that of a whole record is large."""
        normals = [np.random.default_rng(1 + step).standard_normal for step in cut[k]]
        chance = [np.stack([draw((count, own.shape[1])) for draw in normals]) for own in shapes]
        return _perturbed(model.block(cut[k]), logs, z, chance, before, after)

    after = np.zeros((count, model.states))
    seams, pieces = [Seam.empty(count, model.states)], list[tuple[Array, Array]]()
    for k in range(len(cut) - 1):
        seams.append(jax.device_get(perturbed(k, seams[-1], after)[1]))
    for k in reversed(range(len(cut))):
        piece, _, after = perturbed(k, seams[k], after)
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


def whitened(fit: Fit, pushes: Callable[[Block], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The innovations that each push on the fields would cause, and those of the fit itself.

    Those of a block have the axes `(step, push, field, point)`.
    """
    model, logs, steps = fit.model, fit.prior.applied(fit.logs), len(fit.path.fields)
    count = pushes(np.arange(1)).shape[1]

    def pieces() -> Iterator[Array]:
        seam = Seam.empty(count, model.states)
        for block in blocks(steps):
            signal = np.zeros((len(block), count, *fit.path.gain.shape[1:]))
            piece, seam = _whitened(model.block(block), logs, Effect(pushes(block), signal), seam)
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
