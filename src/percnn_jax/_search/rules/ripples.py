"""Ripples in the initial state that are too faint to be seen, but fast enough to matter.

Short waves travel at a speed that is very sensitive to the dispersion. If they last, those that
were fitted to the noise hold its coefficient wherever it was, and make it seem exactly known.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from percnn_jax._posterior.dynamics import simulate
from percnn_jax._posterior.record import Values
from percnn_jax._posterior.waves import Lattice, transform, wavenumbers
from percnn_jax._search.decide import SIMPLER
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rules.fronts import ceiling
from percnn_jax._search.search import Proposal, whole
from percnn_jax._symbolic.pde import may_disperse

_PUSH = 0.01  # Of each field's deviation.
_LASTING = 0.01  # A tenth of the amplitude.


def ripples(fit: Estimate) -> Iterator[Proposal]:
    """Keep the start to the waves that the snapshots show, if shorter ones would last."""
    problem, setup = fit.problem, fit.problem.setup
    if problem.start.undamped or setup.lattice is not setup.data:
        return
    start = replace(whole(problem.start), undamped=True)
    possible = may_disperse(problem.ansatz.rhs) and start.limits
    if possible and _surviving(fit, start.limits) > _LASTING:
        problem = replace(problem, start=start)
        text = "Keep unseen ripples out of the initial state"
        yield Proposal(text, (problem, problem.guess(fit.z.weights)), lambda _: SIMPLER)


def _surviving(fit: Estimate, limits: Mapping[int, float]) -> float:
    """The share of their power that waves just beyond the limits keep, halfway through."""
    problem, setup, record = fit.problem, fit.problem.setup, fit.record
    params, states = problem.quantities(fit.z)
    limit = max(limits.values())

    def in_band(values: Values, on: Lattice) -> Values:
        k = np.linalg.norm(wavenumbers(on), axis=0)
        return transform(values, on) * (limit < k) * (k < 1.5 * limit)

    white = np.random.default_rng(0).standard_normal(states.shape)
    push = transform(in_band(white, setup.fine), setup.fine, inverse=True)
    scale, dynamics = record.per_field(record.scale), problem.dynamics(fit.plan.fine, fit.horizon)
    pushed = setup.devices.put(setup.devices.get(states) + _PUSH * scale * push)
    runs = [simulate(dynamics, params, own, setup.sensors)[0] for own in (pushed, states)]
    change = np.subtract(*setup.devices.get(runs))[[0, fit.horizon // 2 + 1]] / scale
    first, later = (np.sum(in_band(own, setup.coarse) ** 2) for own in change)
    return float(later / first) if first else 0.0


ON_THE_START = (ceiling, ripples)
"""The rules that every search begins with."""
