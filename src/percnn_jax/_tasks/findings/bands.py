"""The estimated functions with their 95% bands, from draws of the posterior."""

from dataclasses import replace

import jax
import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import stdtrit

from percnn_jax._posterior.programs import program
from percnn_jax._posterior.unknowns import Latent, Unknowns
from percnn_jax._search.estimate import Estimate
from percnn_jax._solver.derivatives import jacobian
from percnn_jax._solver.minimise import minimise
from percnn_jax._solver.monitor import Monitor
from percnn_jax._tasks.results.functions import Function

_DRAWS, _REFITS = 1000, 8
_tabulate = program(jax.vmap(Unknowns.tabulate, (None, 0)))


def bands(fit: Estimate, monitor: Monitor) -> dict[str, Function]:
    setup = fit.problem.setup
    priors = {n: f for n, f in fit.problem.functions.items() if f.arguments}
    if not priors:
        return {}
    asked = priors.keys() - {edge.name for edge in setup.edges}
    z = setup.devices.get(fit.z)
    draws = _refits(fit, monitor) if asked and not fit.dense else []
    if fit.dense:
        draws = [jax.tree.map(np.add, z, step) for step in gaussian_draws(fit, _DRAWS)]
    stacked = jax.tree.map(lambda *each: np.stack(each), z, *draws)
    tables = setup.devices.get(_tabulate(fit.problem.unknowns, stacked))
    quantile = stdtrit(min(len(draws), fit.independent), 0.975) if draws else 0.0
    quantile *= np.sqrt(fit.inflation)
    functions = {}
    for name, prior in priors.items():
        value, *others = np.nan_to_num(tables[name].astype(float))
        low = high = None
        if draws:
            reach = quantile * np.sqrt(np.mean((others - value) ** 2, axis=0))
            low, high = np.clip([value - reach, value + reach], *prior.bounds)
        seen = tuple(map(setup.reach, prior.arguments))
        functions[name] = Function(prior.arguments, tuple(prior.points), value, low, high, seen)
    return functions


def gaussian_draws(fit: Estimate, count: int) -> list[Latent]:
    """Steps away from a small problem's fit, by Laplace's approximation."""
    z = jax.device_get(fit.z)
    rows = np.asarray(jacobian(fit.posterior.forward_only, fit.z).derivative, float)
    root = np.linalg.qr(np.vstack([rows.T, np.eye(len(rows))]), mode="r")
    steps = solve_triangular(root, np.random.default_rng(0).standard_normal((len(rows), count)))
    leaves, structure = jax.tree.flatten(z)
    parts = np.split(steps.T, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    moved = [part.reshape(count, *leaf.shape) for leaf, part in zip(leaves, parts)]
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
        draws.append(found._replace(fields=jax.tree.map(np.add, found.fields, shifts)))
    return draws
