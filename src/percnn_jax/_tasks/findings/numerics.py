"""Reasons to doubt the time step, the grid and the rollout."""

from collections.abc import Mapping

import numpy as np

from percnn_jax._checks.account import Account
from percnn_jax._posterior.dynamics import simulate
from percnn_jax._posterior.record import Record
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.residuals import summarise
from percnn_jax._solver.monitor import Monitor


def step_error(fit: Estimate) -> float:
    problem = fit.problem
    dynamics = fit.problem.dynamics(fit.plan.fine.finer(2), fit.horizon)
    halved, _ = simulate(dynamics, *problem.quantities(fit.z), problem.setup.sensors)
    return float(summarise(problem.setup.measurements, fit.plan.signal, halved)[0].defect)


def step_doubts(error: float, misfit: float) -> list[str]:
    if error <= max(0.2 * misfit, 1e-3):
        return []
    return [
        f"Halving the time step moves the prediction by {error:.1%} of the fields' "
        "deviation, so the coefficients depend on the step."
    ]


def grid_doubts(monitor: Monitor) -> list[str]:
    checks = [each["accepted"] for each in monitor.decisions if each["rule"] == "grid"]
    if not checks or checks[-1]:
        return []
    return [
        "The answer had not stopped moving when refining the grid reached its limit. Give "
        "--points to go further."
    ]


def window_doubts(record: Record) -> list[str]:
    if (windows := len(record.trajectories)) == len(set(record.trajectories)):
        return []
    return [
        f"One rollout could not follow the whole record, so it was fitted in {windows} time "
        f"windows. The system may be chaotic: trust a prediction for about "
        f"{np.ptp(record.times, axis=0).max():.3g} time units."
    ]


def blurring(shares: Mapping[str, float]) -> Account:
    """For the coefficients whose intervals are much the grid's error, and the share that it is."""
    if not shares:
        return {}
    size = max(shares.values())
    text = (
        f"A grid twice as fine would move {', '.join(shares)} by up to {size:.2%}. The "
        "intervals allow for that, and a higher --refine would narrow them."
    )
    return {"grid": {"size": size, "text": text}}
