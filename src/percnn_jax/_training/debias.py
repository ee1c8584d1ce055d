"""Removing the bias that comes of fitting an initial state to few or very noisy snapshots.

With many unknowns and little information, the fit favours slow dynamics, which let the initial
state explain later noise. Refitting synthetic measurements of the fit itself shows that bias.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from percnn_jax._training.calibrate import Estimate
from percnn_jax._training.minimise import minimise
from percnn_jax._training.monitor import Monitor
from percnn_jax._training.stepping import plan_steps

_CROWDED = 0.2  # Degrees of freedom for each measurement, above which the bias matters.


def crowded(estimate: Estimate) -> bool:
    """Whether the initial states take up a large share of the measurements."""
    return estimate.freedom.sum() >= _CROWDED * estimate.problem.record.present.sum()


def outweighs(estimate: Estimate, widths: np.ndarray) -> bool:
    """Whether the bias may exceed intervals of these relative half widths, as on large grids.

    It is about `freedom * width**2 / 25`, so more points narrow the intervals but leave the bias.
    """
    width = min(np.median(widths), 0.1) if widths.size else 0.0  # Wider ones are undetermined.
    return estimate.freedom.sum() * width > 25


def debias(estimate: Estimate, monitor: Monitor) -> Estimate:
    """A parametric bootstrap, in pairs of opposite noise, whose linear effects cancel."""
    problem, record = estimate.problem, estimate.problem.record
    if not estimate.follows:
        return estimate
    objective, random, refits = estimate.objective(), np.random.default_rng(1), []
    monitor.stage = "measuring the bias"
    nothing_held = np.zeros_like(record.present)
    for _ in range(estimate.afford(0.5)):
        noise = record.per_field(estimate.noise) * random.standard_normal(record.values.shape)
        for twin in (objective.synthetic(noise), objective.synthetic(-noise)):
            refit = partial(minimise, twin, nothing_held, monitor, steps=50, tolerance=0.1)
            refits.append(monitor.once(monitor.stage, refit)["x"])
    x, scheme = 2 * estimate.x - np.mean(refits, axis=0), estimate.plan.cheap
    plan = plan_steps(problem, problem.point(x), estimate.horizon, scheme, estimate.accuracy)
    corrected = replace(estimate, x=x, plan=plan)
    return corrected if corrected.misfit < 1.2 * estimate.misfit else estimate
