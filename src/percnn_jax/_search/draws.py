"""Draws from an estimate's posterior, as steps away from it."""

from dataclasses import replace

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.linalg import solve_triangular

from percnn_jax._posterior.unknowns import Latent
from percnn_jax._search.estimate import Estimate
from percnn_jax._solver.derivatives import jacobian
from percnn_jax._solver.minimise import minimise
from percnn_jax._solver.monitor import Monitor
from percnn_jax._solver.preconditioner import MAX_WEIGHTS, precondition

_DENSE, _SEPARATE, _REFITS = 1000, 16, 8


def draws(fit: Estimate, monitor: Monitor, *, law: bool) -> list[Latent]:
    """By the cheapest way that serves. There are none for very many weights."""
    if fit.dense:
        return _dense(fit)
    if shows_functions(fit):
        return _refits(fit, monitor)
    return _separate(fit, law=law) if fit.z.weights.size <= MAX_WEIGHTS else []


def shows_functions(fit: Estimate) -> bool:
    """Whether the draws are good enough for their bands. Open edges alone are not worth refits."""
    edges = {edge.name for edge in fit.problem.setup.edges}
    return fit.dense or any(f.arguments for n, f in fit.problem.functions.items() if n not in edges)


def _dense(fit: Estimate) -> list[Latent]:
    """By Laplace's approximation."""
    z = jax.device_get(fit.z)
    rows = np.asarray(jacobian(fit.posterior.forward_only, fit.z).derivative, float)
    root = np.linalg.qr(np.vstack([rows.T, np.eye(len(rows))]), mode="r")
    steps = solve_triangular(root, np.random.default_rng(0).standard_normal((len(rows), _DENSE)))
    leaves, structure = jax.tree.flatten(z)
    parts = np.split(steps.T, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    moved = [part.reshape(_DENSE, *leaf.shape) for leaf, part in zip(leaves, parts)]
    return [jax.tree.unflatten(structure, draw) for draw in zip(*moved)]


def _refits(fit: Estimate, monitor: Monitor) -> list[Latent]:
    """Refits to noisier data, under priors about other means (Oliver, He and Reynolds, 1996)."""
    posterior, devices, random = fit.posterior, fit.posterior.devices, np.random.default_rng(2)
    z, draws = devices.get(fit.z), []
    monitor.stage = "measuring the bands"
    for _ in range(_REFITS):
        shifts = {name: random.standard_normal(own.shape) for name, own in z.fields.items()}
        noise = fit.record.per_field(fit.noise) * random.standard_normal(posterior.defect.shape)
        fields = {n: replace(f, centre=shifts[n]) for n, f in posterior.unknowns.fields.items()}
        twin = replace(
            posterior,
            unknowns=replace(posterior.unknowns, fields=fields),
            measurements=posterior.measurements.noisier(devices.put(noise)),
        )
        start = z._replace(fields=jax.tree.map(np.subtract, z.fields, shifts))
        twin, start = devices.put((twin, start))
        found = devices.get(minimise(fit.solver, twin, start, monitor, 80, 0.25).z)
        draws.append(jax.tree.map(np.subtract, found, devices.get(start)))
    return draws


def _separate(fit: Estimate, *, law: bool) -> list[Latent]:
    """The fields follow the weights, and beyond that each of their waves varies on its own.

    Unless the equation is a `law`, its many weights are drawn apart from the fields.
    """
    devices, random = fit.problem.setup.devices, np.random.default_rng(3)
    own = devices.get(precondition(fit.posterior, fit.z)[0])
    exact = law and fit.z.weights.size > 0
    root = np.linalg.cholesky(fit.laplace.covariance) if exact else own.matrix[: fit.z.weights.size]

    def draw() -> Latent:
        weights = root @ random.standard_normal(root.shape[-1])
        fields = {
            n: random.standard_normal(c.shape) / np.sqrt(1 + c) for n, c in own.curvature.items()
        }
        if exact:
            follow = ravel_pytree(own.curvature)[1](weights @ fit.laplace.response)
            fields = {name: fields[name] + np.asarray(follow[name]) for name in fields}
        return Latent(weights, fields)

    return [draw() for _ in range(_SEPARATE)]
