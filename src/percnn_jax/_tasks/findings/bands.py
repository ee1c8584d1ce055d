"""The estimated functions with their 95% bands, from draws of the posterior."""

from collections.abc import Sequence

import jax
import numpy as np
from scipy.special import stdtrit

from percnn_jax._posterior.programs import program
from percnn_jax._posterior.unknowns import Latent, Unknowns
from percnn_jax._results.functions import Function
from percnn_jax._search.estimate import Estimate

_tabulate = program(jax.vmap(Unknowns.tabulate, (None, 0)))


def bands(fit: Estimate, steps: Sequence[Latent]) -> dict[str, Function]:
    setup = fit.problem.setup
    priors = {n: f for n, f in fit.problem.functions.items() if f.arguments}
    if not priors:
        return {}
    z = setup.devices.get(fit.z)
    draws = [jax.tree.map(np.add, z, step) for step in steps]
    stacked = jax.tree.map(lambda *each: np.stack(each), z, *draws)
    tables = setup.devices.get(_tabulate(fit.problem.unknowns, stacked))
    quantile = stdtrit(min(len(draws), fit.independent), 0.975) if draws else 0.0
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
