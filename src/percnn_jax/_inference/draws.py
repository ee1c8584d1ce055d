"""Beside the mode: draws of the path, and what other terms would do to the innovations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._inference import filter as kalman
from percnn_jax._inference.evaluate import Logs, named
from percnn_jax._inference.maximise import Fit
from percnn_jax._model.chain import Chain, Forcing
from percnn_jax._model.flow import Effect
from percnn_jax._model.linearised import Linearised
from percnn_jax._posterior.programs import brief_program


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
    logs = fit.prior.applied(fit.logs)
    diagonals = jax.eval_shape(lambda m, logs: m.diagonals(named(m, logs)), fit.model, logs)
    chance = [random.standard_normal((len(own), count, own.shape[1])) for own in diagonals[:3]]
    fields, edges = jax.device_get(_perturbed(fit.model, logs, z, chance))
    return Draws(z, fields.swapaxes(0, 1), edges.swapaxes(0, 1))


@brief_program
def _perturbed(model: Linearised, logs: Logs, z: Array, chance: list[Array]) -> tuple[Array, Array]:
    chain = _chain(model, logs)
    factors = kalman.factorise(chain)
    scaled = (jnp.sqrt(own)[:, None] * draw for own, draw in zip(chain.diagonals, chance))
    pairs = zip(kalman.forced(chain, *scaled), model.forcing_of(model.slopes))
    forcing = Forcing(*(drawn + z @ slopes for drawn, slopes in pairs))
    return model.sample(kalman.smooth(chain, factors, *kalman.whiten(chain, factors, forcing))[0])


def whitened(fit: Fit, effects: Effect) -> tuple[np.ndarray, np.ndarray]:
    """The innovations that each effect along axis 1 would cause, and those of the fit itself."""
    rows = np.asarray(_whitened(fit.model, fit.prior.applied(fit.logs), effects), float)
    return np.nan_to_num(rows), fit.found.innovations.ravel()


@brief_program
def _whitened(model: Linearised, logs: Logs, effects: Effect) -> Float[Array, "row entry"]:
    chain = _chain(model, logs)
    innovations = kalman.whiten(chain, kalman.factorise(chain), model.forcing_of(effects))[0]
    return jax.vmap(model.values, 1)(innovations).reshape(innovations.shape[1], -1)


def _chain(model: Linearised, logs: Logs) -> Chain:
    return Chain(model.matrices(model.steps.jacobians), model.diagonals(named(model, logs)))
