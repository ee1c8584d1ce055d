"""From a finished fit to a result: its model, its metrics, and the reasons to doubt it."""

import math
from collections.abc import Collection, Sequence
from itertools import compress
from typing import Any

import jax
import numpy as np

from percnn_jax._numerics.rhs import Sum, summands
from percnn_jax._posterior.devices import in_double
from percnn_jax._posterior.dynamics import simulate
from percnn_jax._posterior.record import PerField
from percnn_jax._search.estimate import NEGLIGIBLE, Estimate
from percnn_jax._search.residuals import summarise
from percnn_jax._search.rules.fronts import Fronts, find_fronts
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks.bands import bands
from percnn_jax._tasks.model import Model, filled_in
from percnn_jax._tasks.result import Result
from percnn_jax._tasks.run import Settings
from percnn_jax._tasks.walls import wall_doubts

UNEXPLAINED = 0.9  # Residuals this large, relative to the fields, leave no dynamics to speak of.
_WILD_KURTOSIS = 20.0  # Gaussian noise has 3, and with one value in 100 at ten deviations 27.


def outcome(
    task: str,
    fit: Estimate,
    settings: Settings,
    monitor: Monitor,
    *,
    warnings: Sequence[str] = (),
    **findings: Any,
) -> Result:
    setup, record, fronts = fit.problem.setup, fit.record, find_fronts(fit)
    params = setup.devices.get(fit.problem.quantities(fit.z)[0])
    numbers = {
        name: float(params[name]) for name, f in fit.problem.functions.items() if not f.arguments
    }
    findings["coefficients"] = findings.get("coefficients", {}) | numbers
    model, functions = trained_model(fit, findings["coefficients"], fronts), bands(fit, monitor)
    names = setup.names

    def per_field(vector: PerField) -> dict[str, float]:
        return dict(compress(zip(names, vector.tolist()), record.measured))

    summary, step_error = fit.plan.summary, _step_error(fit)
    sizes = {"misfit": fit.misfit, "validation_misfit": fit.validation, "step_error": step_error}
    metrics = {
        "rmse": per_field(record.scale * np.sqrt(summary.squares / np.maximum(summary.counts, 1))),
        "noise": per_field(record.noise),
        **{name: value if math.isfinite(value) else None for name, value in sizes.items()},
        "gradients": len(monitor.curve),
        "seconds": monitor.seconds,
    }
    derived = {
        "boundary": setup.data.boundary,
        "wall": setup.data.wall,
        "method": model.scheme.method,
        "dt": model.scheme.step,
        "precision": "float64" if model.double else "float32",
        "segments": len(record.trajectories),
        "fronts": list(compress(names, fronts.fields)) if fronts else [],
        "devices": setup.devices.mesh.size if setup.devices.mesh else 1,
    }
    return Result(
        task=task,
        fields=names,
        data=setup.data,
        metrics=metrics,
        settings=settings | derived,
        warnings=(*wall_doubts(fit), *_doubts(fit, step_error, monitor), *warnings),
        history=np.reshape(monitor.curve, (-1, 3)),
        decisions=monitor.decisions,
        functions=functions,
        _model=model,
        **findings,
    )


def trained_model(
    fit: Estimate, named: Collection[str] = (), fronts: Fronts | None = None
) -> Model:
    """Coefficients other than the `named` ones are written into the equations as numbers."""
    record, quantities = fit.record, fit.problem.setup.devices.get(fit.problem.quantities(fit.z))
    params, states = jax.tree.map(lambda array: np.asarray(array, float), quantities)
    parts, written = list(summands(fit.problem.ansatz.rhs)), set()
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
    rhs = Sum(parts) if len(parts) > 1 else parts[0]
    return Model(rhs, params, fit.plan.fine, in_double(), *starts)


def _step_error(fit: Estimate) -> float:
    problem, dynamics = fit.problem, fit.problem.dynamics(fit.plan.fine.finer(2), fit.horizon)
    halved, _ = simulate(dynamics, *problem.quantities(fit.z), problem.setup.sensors)
    return float(summarise(problem.setup.measurements, fit.plan.signal, halved)[0].defect)


def _doubts(fit: Estimate, step_error: float, monitor: Monitor) -> list[str]:
    record = fit.record
    doubts = []
    if fit.misfit > UNEXPLAINED:
        doubts.append(
            "The fit is poor: the model explains almost none of the measurements, which look like "
            "noise. Do not rely on the equation."
        )
    elif not fit.white:
        doubts.append(
            f"The fit is poor: the residuals, {fit.misfit:.1%} of the fields' deviation, form "
            "a pattern and are not just noise. The model may lack a term or a field, the grid may "
            "need refining, the boundary may be wrong, or the noise may be correlated."
        )
    if (fit.plan.summary.kurtosis > _WILD_KURTOSIS)[fit.noise > NEGLIGIBLE * record.scale].any():
        doubts.append(
            "A few measurements lie far from the fit, and may have pulled it away from the rest. "
            "If they are faults, mark them as missing and fit again."
        )
    if not step_error <= max(0.2 * fit.misfit, 1e-3):
        doubts.append(
            f"Halving the time step moves the prediction by {step_error:.1%} of the fields' "
            "deviation, so the coefficients depend on the step."
        )
    checks = [each["accepted"] for each in monitor.decisions if each["rule"] == "grid"]
    if checks and not checks[-1]:
        doubts.append(
            "The answer had not stopped moving when refining the grid reached its limit. Give "
            "--points to go further."
        )
    if (windows := len(record.trajectories)) > len(set(record.trajectories)):
        doubts.append(
            f"One rollout could not follow the whole record, so it was fitted in {windows} time "
            f"windows. The system may be chaotic: trust a prediction for about "
            f"{np.ptp(record.times, axis=0).max():.3g} time units."
        )
    return doubts
