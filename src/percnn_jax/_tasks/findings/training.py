"""How well a run of `train` did, and the reasons to doubt it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from percnn_jax._data.measurements import Data
from percnn_jax._results.result import Result
from percnn_jax._results.score import forecasts
from percnn_jax._solver.monitor import Monitor
from percnn_jax._training.objective import Objective
from percnn_jax._training.run import Stand
from percnn_jax._training.windows import deviations

_FORECASTS = 8  # Trajectories that are followed to their end.


def assess(
    objective: Objective, stand: Stand, sizes: Mapping[str, float], *, validated: bool
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The metrics and the warnings. `sizes` are those of the named coefficients."""
    misfit, change = objective.misfit(stand.best, stand.scheme), objective.change
    step_error, accurate = objective.step_error(stand.best, stand.scheme)
    errors = {"misfit": misfit, "validation_misfit": stand.best_misfit, "step_error": step_error}
    metrics = {name: error if math.isfinite(error) else None for name, error in errors.items()}
    metrics |= {"gradients": stand.step, "best_step": stand.best_step if validated else None}

    doubts = []
    if stand.best_step == 0:
        doubts.append(
            "No training did better on the validation data than the first guess, so this result is "
            "that guess. If it is a poor one, lower the learning rate."
        )
    elif misfit > max(2 * stand.first_misfit, 0.01 * change):
        doubts.append(
            f"Training raised the misfit from {stand.first_misfit:.3g} to {misfit:.3g}. Lower the "
            "learning rate."
        )
    elif misfit**2 > change**2 / 2 > 0:
        doubts.append(
            f"The model leaves {misfit / change:.0%} of the change between snapshots unexplained. "
            "Train for more steps, or add terms. If the snapshots are noisy, use fit."
        )
    elif stand.best_step == stand.step:  # Otherwise validation stopped it short, on purpose.
        doubts += islice(_unsettled(objective, stand, sizes, misfit), 1)
    if stand.skipped > stand.step / 20:
        doubts.append(
            f"{stand.skipped} of {stand.step} steps were skipped, since a window blew up. Lower "
            "the learning rate or unroll."
        )
    if not accurate:
        doubts.append(
            f"Halving the time step changes a window by {step_error:.3g}, beside a misfit of "
            f"{misfit:.3g}. So the model holds for this step alone. For the equation, shorten dt."
        )
    return metrics, tuple(doubts)


def _unsettled(
    objective: Objective, stand: Stand, sizes: Mapping[str, float], misfit: float
) -> Iterator[str]:
    """A decaying learning rate brings any run to rest. A parabola shows if it is at a minimum."""

    def moved(name: str, by: float) -> float:
        return objective.misfit({**stand.best, name: stand.best[name] + by}, stand.scheme)

    for name, size in sizes.items():
        step = 0.02 * size
        below, above = moved(name, -step) ** 2, moved(name, step) ** 2
        if not 0 < (curvature := below - 2 * misfit**2 + above) < math.inf:
            continue
        shift = step * (below - above) / (2 * curvature)
        if abs(shift) > step and (better := moved(name, shift)) < misfit / math.sqrt(2):
            yield (
                f"Training has not converged: with {name} = {float(stand.best[name]) + shift:.3g} "
                f"the misfit would fall from {misfit:.3g} to {better:.3g}. Train for more steps, "
                "or at a higher learning rate."
            )


def with_forecast(result: Result, data: Data, monitor: Monitor) -> Result:
    """Windows are short, so a model that fits them may still not last a whole trajectory."""
    scale, squares = deviations(data), []
    for predicted, measured in forecasts(result._model, data, _FORECASTS):
        with np.errstate(over="ignore"):
            squares.append((((predicted - measured) / scale) ** 2)[1:][np.isfinite(measured[1:])])
    misfit = math.sqrt(np.concatenate([*squares, [0.0]]).mean())
    doubt = (
        "From its first snapshot, a trajectory blows up before its last. Predict less far, or "
        "train with a longer unroll."
    )
    finite = math.isfinite(misfit)
    metrics = {"forecast_misfit": misfit if finite else None, "seconds": monitor.seconds}
    warnings = result.warnings if finite else (*result.warnings, doubt)
    return replace(result, metrics=result.metrics | metrics, warnings=warnings)
