"""Removing the bias that comes of fitting an initial state to few or very noisy snapshots.

With many unknowns and little information, the fit favours slow dynamics, which let the initial
state explain later noise (Neyman and Scott, 1948). Refitting synthetic measurements of the fit
itself shows that bias. Row: paper/S2.
"""

from dataclasses import replace

import jax
import numpy as np

from percnn_jax._posterior.measurements import Signal
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.unknowns import Latent, Unknowns, Vector
from percnn_jax._search.decide import decide
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.weighing import tilted
from percnn_jax._solver.minimise import minimise
from percnn_jax._solver.monitor import Monitor

_CROWDED = 0.2  # Degrees of freedom for each measurement, above which the bias matters.


def is_biased(fit: Estimate, widths: Vector, noise_shares: Vector) -> bool:
    """Whether the bias may rival intervals of these relative half widths.

    It is about `freedom * width**2 / 25`, so more points narrow the intervals but leave the bias.
    Only the noise's share of each squared width counts.
    """
    widths = np.minimum(widths, 1.0) * noise_shares  # Beyond that, the value is merely near zero.
    width = np.quantile(widths, 0.5, method="lower") if widths.size else 0.0
    return np.sum(fit.freedom) >= min(_CROWDED * fit.record.counts.sum(), 25 / (width or 1e-9))


def debias(fit: Estimate, monitor: Monitor) -> Estimate:
    """A parametric bootstrap (Efron, 1979). In pairs of opposite noise, linear effects cancel."""
    if not fit.white:
        return fit
    monitor.stage = "measuring the bias"
    random, refits = np.random.default_rng(1), []
    for _ in range(fit.budget(0.5)):
        noise = fit.record.per_field(fit.noise) * random.standard_normal(fit.plan.signal.shape)
        for own in (noise, -noise):
            z = _refit(fit, own, fit.z, monitor)
            if "flicker" in fit.problem.instrument.findings:
                z = _refit(tilted(fit, z), own, z, monitor)
            refits.append(z)
    z = _reflect(fit.posterior.unknowns, fit.z, refits)
    plan = fit.plan_for(fit.problem, z)
    after = plan.misfit if plan else np.inf
    proposal = "Subtract the bias that the free initial state causes"
    if decide(monitor, "debias", proposal, fit.misfit, after, 1.2) and plan:
        return replace(fit, z=z, plan=plan, biased=fit)
    return fit


def _refit(fit: Estimate, noise: Signal, z: Latent, monitor: Monitor) -> Latent:
    posterior, devices = fit.posterior, fit.posterior.devices
    again = posterior.measurements.repeated(*devices.put((devices.get(fit.plan.signal), noise)))
    return minimise(fit.solver, replace(posterior, measurements=again), z, monitor, 50, 0.1).z


@program
def _reflect(unknowns: Unknowns, z: Latent, refits: list[Latent]) -> Latent:
    return unknowns.project(jax.tree.map(lambda a, *b: 2 * a - sum(b) / len(b), z, *refits))
