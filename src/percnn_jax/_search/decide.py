"""The one test that accepts or rejects a change, and writes it in the log."""

import math

from percnn_jax._search.estimate import Estimate
from percnn_jax._solver.monitor import Monitor

SIMPLER = 1.1  # A simpler model is kept if its error is less than this many times the other's.


def decide(
    monitor: Monitor, rule: str, proposal: str, before: float, after: float, allowance: float
) -> bool:
    """Accept if the error `after` the change is below `allowance` times that `before` it."""
    return monitor.decide(rule, proposal, before, after, allowance * before)


def decide_by_evidence(
    monitor: Monitor, rule: str, proposal: str, fit: Estimate, gain: float, needed: float
) -> bool:
    """A gain in the log evidence, as an error: the misfit that would make the data as probable."""
    after, allowance = (math.exp(min(-g / fit.independent, 50)) for g in (gain, needed))
    return decide(monitor, rule, proposal, fit.misfit, fit.misfit * after, allowance)
