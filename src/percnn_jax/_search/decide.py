"""The one test that accepts or rejects a change, and writes it in the log."""

import math

from percnn_jax._solver.monitor import Monitor

SIMPLER = 1.1  # A simpler model is kept if its error is less than this many times the other's.


def decide(
    monitor: Monitor, rule: str, proposal: str, before: float, after: float, allowance: float
) -> bool:
    """Accept if the error `after` the change is below `allowance` times that `before` it."""
    accepted = bool(after < allowance * before or after < before == math.inf)
    errors = {"before": before, "after": after, "needed": allowance * before}
    figures = {name: float(x) if math.isfinite(x) else None for name, x in errors.items()}
    entry = {"rule": rule, "proposal": proposal, "accepted": accepted, "figures": figures}
    monitor.decisions.append(entry)
    return accepted
