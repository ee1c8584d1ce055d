"""From a finished fit to a result: its model, its metrics, and the reasons to doubt it."""

import math
from collections.abc import Collection, Sequence
from itertools import compress
from typing import Any

import numpy as np

from percnn_jax._numerics.rhs import summands, total
from percnn_jax._posterior.record import PerField
from percnn_jax._posterior.setup import Setup
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.forecast import forecast
from percnn_jax._search.rules.fronts import Fronts, find_fronts
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks.findings.account import account
from percnn_jax._tasks.findings.bands import bands
from percnn_jax._tasks.findings.diagnosis import residual_doubts
from percnn_jax._tasks.findings.intervals import Intervals
from percnn_jax._tasks.findings.numerics import numerical_doubts, step_error
from percnn_jax._tasks.findings.unpooling import unpooled
from percnn_jax._tasks.findings.walls import wall_doubts
from percnn_jax._tasks.results.corrections import corrections_of, forecast_of
from percnn_jax._tasks.results.ensemble import ensemble_of
from percnn_jax._tasks.results.model import Model, filled_in, model_at
from percnn_jax._tasks.results.result import Result
from percnn_jax._tasks.stated.run import Settings


def outcome(
    task: str,
    fit: Estimate,
    settings: Settings,
    monitor: Monitor,
    *,
    warnings: Sequence[str] = (),
    spread: Intervals | None = None,
    validated: bool = True,
    **findings: Any,
) -> Result:
    """`spread` are a stated equation's intervals. Unless `validated`, nothing is refitted."""
    setup, record, fronts = fit.problem.setup, fit.record, find_fronts(fit)
    params = setup.devices.get(fit.problem.quantities(fit.z)[0])
    numbers = {
        name: float(params[name]) for name, f in fit.problem.functions.items() if not f.arguments
    }
    findings["coefficients"] = findings.get("coefficients", {}) | numbers
    model = trained_model(fit, findings["coefficients"], fronts)
    functions = bands(fit, monitor)
    names, readings = setup.names, setup.readings
    ahead = spread.shorter if spread else None
    if validated and not ahead:
        tolerance = max(0.5, 4e-5 * record.counts.sum()) if task == "fit" else 0.5
        ahead = forecast(fit.biased or fit, monitor, tolerance)

    def per_field(vector: PerField) -> dict[str, float]:
        measured = np.abs(readings.slopes) * vector[: len(readings.slopes)]
        return dict(zip(readings.data.fields, measured.tolist()))

    halved, residuals = step_error(fit), fit.residuals
    present = record.total(np.isfinite(residuals))
    sizes = {
        "misfit": fit.misfit,
        "validation_misfit": fit.validation,
        "forecast_misfit": ahead.misfit if ahead else math.nan,
        "step_error": halved,
        "log_evidence": fit.evidence,
        # A large problem's Occam factor comes from one random probe, which errs by about this.
        "evidence_error": 0.0 if fit.dense else math.sqrt(np.sum(fit.freedom)),
        "inflation": fit.inflation,
    }
    doubts = residual_doubts(fit, settings, spread, probe=validated and task != "discover")
    ensemble = ensemble_of(fit, exact=task != "fit") if validated else None
    metrics = {
        "rmse": per_field(
            np.sqrt(record.total(np.nan_to_num(residuals) ** 2) / np.maximum(present, 1))
        ),
        "noise": per_field(record.noise),
        **{name: value if math.isfinite(value) else None for name, value in sizes.items()},
        "gradients": monitor.gradients,
        "evaluations": round(fit.plan.cheap.evaluations(record.spans)),
        "seconds": monitor.seconds,
    }
    result = Result(
        task=task,
        fields=names,
        data=setup.readings.data,
        metrics=metrics,
        settings=settings | derived_settings(setup, model, fronts),
        warnings=(
            *wall_doubts(fit.corrected or fit),
            *doubts,
            *numerical_doubts(fit, halved, monitor),
            *warnings,
        ),
        history=monitor.history,
        decisions=monitor.decisions,
        functions=functions,
        errors=account(fit, spread),
        _model=model,
        _corrections=corrections_of(fit),
        _forecast=ahead and forecast_of(fit, ahead),
        _ensemble=ensemble,
        **findings,
    )
    return result if readings.pixels is None else unpooled(result, readings.pixels)


def derived_settings(setup: Setup, model: Model, fronts: Fronts | None) -> Settings:
    """What was chosen for the user."""
    return {
        "boundary": setup.data.boundary,
        "wall": setup.data.wall,
        "method": model.scheme.method,
        "dt": model.scheme.step,
        "precision": "float64" if model.double else "float32",
        "segments": len(setup.record.trajectories),
        "fronts": list(compress(setup.names, fronts.fields)) if fronts else [],
        "devices": setup.devices.mesh.size if setup.devices.mesh else 1,
    }


def trained_model(
    fit: Estimate, named: Collection[str] = (), fronts: Fronts | None = None
) -> Model:
    """Coefficients other than the `named` ones are written into the equations as numbers."""
    record, model = fit.record, model_at(fit, fit.z)
    params, states = model.params, model.states
    parts = list(summands(fit.problem.ansatz.rhs))
    written = set()
    for index, part in enumerate(parts):
        if isinstance(part, PDE):
            parts[index] = plain = filled_in(part, params, but=named)
            written |= set(part.coefficients) - set(plain.coefficients)
    params = {name: value for name, value in params.items() if name not in written}
    starts = [states, record.times[0], record.trajectories]
    if fronts:  # Beyond the record, each trajectory goes on from its emptied state.
        ends = (fronts.states, np.nextafter(record.times[-1], np.inf), record.trajectories)
        final = np.diff(record.trajectories, append=-1) != 0
        starts = [np.concatenate([start, end[final]]) for start, end in zip(starts, ends)]
    rhs = total(parts)
    states, times, owners = starts
    return Model(rhs, params, model.scheme, model.double, states, times, owners, model.observed)
