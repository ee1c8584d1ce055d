"""What every fit's result holds, whichever engine made it."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any, Literal, NamedTuple

import numpy as np

from percnn_jax._checks.coefficients import left_to_chance
from percnn_jax._checks.review import Review, equation_warning, explains
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.record import PerField, Values
from percnn_jax._posterior.setup import Setup
from percnn_jax._results.model import Model
from percnn_jax._results.result import Result
from percnn_jax._search.rules.fronts import Fronts
from percnn_jax._solver.monitor import Monitor
from percnn_jax._tasks.findings.numerics import grid_doubts, step_doubts
from percnn_jax._tasks.findings.walls import wall_doubts
from percnn_jax._tasks.stated.run import Settings


class Figures(NamedTuple):
    """The metrics of these names. NaN stands for one that could not be had."""

    misfit: float
    validation_misfit: float
    forecast_misfit: float
    step_error: float
    log_evidence: float
    evidence_error: float = 0.0
    inflation: float = 1.0


class Finished(NamedTuple):
    likelihood: Literal["filter", "images"]
    setup: Setup
    model: Model
    fronts: Fronts | None
    scheme: Scheme
    """With which the derivatives were taken."""
    figures: Figures
    rmse: PerField
    residuals: Values
    """Under white noise alone."""
    far_off: bool = False


def assembled(
    task: str,
    fit: Finished,
    review: Review,
    settings: Settings,
    monitor: Monitor,
    warnings: Sequence[str],
    **findings: Any,
) -> Result:
    setup, figures = fit.setup, fit.figures
    others = [explains(0.0 if fit.far_off else figures.misfit), *review.others]
    doubts = [check.warning for check in others if check.warning]
    if failed := review.failed:
        doubts.append(equation_warning(failed, findings.get("plain", {})))
    elif "process" in review.found:
        intervals = findings.get("intervals", {})
        doubts += left_to_chance(findings["coefficients"], intervals, settings.get("bounds", {}))
    return Result(
        task=task,
        fields=setup.names,
        data=setup.readings.data,
        metrics=_metrics(fit, monitor),
        settings=settings | _chosen(fit),
        warnings=(
            *doubts,
            *wall_doubts(setup, fit.residuals, review, far_off=fit.far_off),
            *step_doubts(figures.step_error, figures.misfit),
            *grid_doubts(monitor),
            *warnings,
            *dict.fromkeys(review.notes),
        ),
        history=monitor.history,
        decisions=monitor.decisions,
        checks={check.name: check.to_json() for check in (*review.equation, *others)},
        _model=fit.model,
        **findings,
    )


def _metrics(fit: Finished, monitor: Monitor) -> dict[str, Any]:
    record, readings = fit.setup.record, fit.setup.readings

    def as_read(vector: PerField) -> dict[str, float]:
        measured = np.abs(readings.slopes) * vector[: len(readings.slopes)]
        return dict(zip(readings.data.fields, measured.tolist()))

    figures = fit.figures._asdict()
    return {
        "rmse": as_read(fit.rmse),
        "noise": as_read(record.noise),
        **{name: float(own) if math.isfinite(own) else None for name, own in figures.items()},
        "gradients": monitor.gradients,
        "evaluations": round(fit.scheme.evaluations(record.spans)),
        "seconds": monitor.seconds,
    }


def _chosen(fit: Finished) -> Settings:
    """The settings that the fit chose for the user."""
    setup, model = fit.setup, fit.model
    return {
        "boundary": setup.data.boundary,
        "wall": setup.data.wall,
        "method": model.scheme.method,
        "dt": model.scheme.step,
        "precision": "float64" if model.double else "float32",
        "segments": len(setup.record.trajectories),
        "fronts": list(compress(setup.names, fit.fronts.fields)) if fit.fronts else [],
        "devices": setup.devices.mesh.size if setup.devices.mesh else 1,
        "likelihood": fit.likelihood,
    }
