"""The ways in which a refit could change the signal."""

from dataclasses import replace

import jax
import numpy as np

from percnn_jax._posterior.posterior import Posterior
from percnn_jax._posterior.unknowns import START, Latent
from percnn_jax._search.errors.shared import Changes
from percnn_jax._search.estimate import Estimate
from percnn_jax._solver.derivatives import along_weights, jacobian, tangents

_DIRECTIONS = 32


def unweighted(fit: Estimate) -> Posterior:
    """One whose residuals are plain differences, everywhere."""
    devices, plain = fit.problem.setup.devices, fit.problem.setup.measurements
    everything = replace(plain, present=devices.put(np.ones(plain.present.shape, bool)))
    unit = devices.put(np.ones(fit.posterior.noise.shape))
    # Long steps barely damp pixel-sized detail, so their tangents would mimic a fixed pattern.
    dynamics = fit.problem.dynamics(fit.plan.cheap if fit.dense else fit.plan.fine, fit.horizon)
    return replace(fit.posterior, dynamics=dynamics, measurements=everything, noise=unit)


def changes_of(fit: Estimate) -> Changes:
    """Along the weights, and then the other unknowns that matter most."""
    devices, z, raw = fit.problem.setup.devices, fit.z, unweighted(fit)
    if fit.dense:
        rows = np.asarray(jacobian(raw.forward_only, z).derivative, float)
        sizes = np.where(np.arange(len(rows)) < z.weights.size, np.inf, (rows**2).sum(axis=1))
        return rows[np.argsort(-sizes, kind="stable")[:_DIRECTIONS]].reshape(-1, *raw.defect.shape)
    still = jax.tree.map(lambda leaf: np.zeros(leaf.shape), z)
    means = np.zeros(z.fields[START].shape)
    means.reshape(*means.shape[:2], -1)[..., 0] = 1.0
    contrast = devices.get(z.fields[START]) * (1 - means)
    start = fit.problem.start
    states = devices.get(fit.problem.quantities(z)[1])
    scale = start.latent(states) - start.latent(0 * states)
    starts = [Latent(still.weights, still.fields | {START: s}) for s in (means, contrast, scale)]
    weights = along_weights(raw, z, np.eye(min(z.weights.size, _DIRECTIONS), z.weights.size))
    return np.array(devices.get(tangents(raw, z, [*weights, *devices.put(starts)])), float)
