"""From a fit of the engine for images to a result."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from percnn_jax._checks.account import Account, account
from percnn_jax._checks.review import beside
from percnn_jax._numerics.rhs import summands, total
from percnn_jax._results.corrections import corrections_of, forecast_of
from percnn_jax._results.ensemble import ensemble_of
from percnn_jax._results.model import Model, filled_in, model_at
from percnn_jax._results.result import Result
from percnn_jax._search.draws import draws, shows_functions
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.forecast import Forecast, forecast
from percnn_jax._search.rules.fronts import Fronts, find_fronts
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks.findings.assembly import Figures, Finished, assembled
from percnn_jax._tasks.findings.bands import bands
from percnn_jax._tasks.findings.intervals import Intervals
from percnn_jax._tasks.findings.numerics import blurring, step_error, window_doubts
from percnn_jax._tasks.findings.unpooling import unpooled
from percnn_jax._tasks.settle import Settled
from percnn_jax._tasks.stated.run import Settings

_EXACT = 1e-3  # A misfit that no task tries to better by its choice of terms.


def outcome(
    task: str,
    settled: Settled,
    settings: Settings,
    monitor: Monitor,
    *,
    warnings: Sequence[str] = (),
    spread: Intervals | None = None,
    validated: bool = True,
    **findings: Any,
) -> Result:
    """`spread` are a stated equation's intervals. Unless `validated`, nothing is refitted."""
    fit, plain, _, review = settled
    setup, record, fronts = fit.problem.setup, fit.record, find_fronts(fit)
    params = setup.devices.get(fit.problem.quantities(fit.z)[0])
    numbers = {
        name: float(params[name]) for name, f in fit.problem.functions.items() if not f.arguments
    }
    findings["coefficients"] = findings.get("coefficients", {}) | numbers
    model = _trained_model(fit, findings["coefficients"], fronts)
    ahead, steps, minimum = None, [], fit.biased or fit
    if validated:
        tolerance = max(0.5, 4e-5 * record.counts.sum()) if task == "fit" else 0.5
        ahead = review.attempt("its forecast", lambda: forecast(minimum, monitor, tolerance))
        steps = (
            review.attempt("its bands", lambda: draws(minimum, monitor, law=task != "fit")) or []
        )
    functions = bands(fit, steps if shows_functions(fit) else [])

    errors, corrections = Account(), {}
    if (sizes := settled.sizes) and fit.calibration:
        explanation = fit.calibration.explanation(sizes.amplitudes)
        errors, corrections = account(sizes, explanation, review.found), corrections_of(explanation)
    if spread:
        findings |= {"plain": plain.values, "correlations": spread.correlations}
        findings |= {"_standard_errors": spread.determinacy.standard_errors}
        if errors and fit is not plain and Intervals(plain).excludes(minimum):
            errors[[*errors][-1]]["text"] += f" {beside(plain.values)}"
    rmse = np.sqrt(
        record.total(np.nan_to_num(fit.residuals) ** 2)
        / np.maximum(record.total(np.isfinite(fit.residuals)), 1)
    )
    white = (plain.corrected or plain).residuals[:, :, : len(setup.readings.slopes)]
    made = setup, model, fronts, fit.plan.cheap, _figures(fit, ahead), rmse, white, fit.far_off
    result = assembled(
        task,
        Finished("images", *made),
        review,
        settings,
        monitor,
        [*window_doubts(record), *warnings],
        functions=functions,
        errors=errors | _grid_finding(fit, spread),
        _corrections=corrections,
        _forecast=ahead and forecast_of(fit, ahead),
        _ensemble=ensemble_of(fit, steps) if steps else None,
        **findings,
    )
    return result if setup.readings.pixels is None else unpooled(result, setup.readings.pixels)


def _figures(fit: Estimate, ahead: Forecast | None) -> Figures:
    return Figures(
        misfit=fit.misfit,
        validation_misfit=fit.validation,
        forecast_misfit=ahead.misfit if ahead else math.nan,
        step_error=step_error(fit),
        log_evidence=_evidence(fit),
        # A large problem's Occam factor comes from one random probe, which errs by about this.
        evidence_error=0.0 if fit.dense else math.sqrt(np.sum(fit.freedom)),
        inflation=fit.inflation,
    )


def _evidence(fit: Estimate) -> float:
    """Each task has its own least noise. Evidences compare only if that is the same for all."""
    summary, noise = fit.plan.summary, fit.noise / fit.record.scale
    left = np.maximum(summary.counts - fit.freedom, 1)
    common = np.maximum(np.sqrt(summary.squares / left), _EXACT)
    gains = left * np.log(noise / common) + summary.squares * (noise**-2 - common**-2) / 2
    floored = fit.record.measured & (noise < 1.01 * max(fit.record.finest, _EXACT))
    return fit.evidence + float(gains[floored].sum())


def _grid_finding(fit: Estimate, intervals: Intervals | None) -> Account:
    if not (fit.corrected and not fit.white and fit.corrected.white):
        return blurring(intervals.blurred) if intervals else {}
    size = float(np.sqrt(max(fit.misfit**2 - fit.corrected.misfit**2, 0)))
    text = (
        f"The model's grid errs by {size:.2%} of the fields' deviation, which shows beside the "
        "noise. Any intervals allow for it, and a higher --refine would narrow them."
    )
    return {"grid": {"size": size, "text": text}}


def _trained_model(fit: Estimate, named: Collection[str], fronts: Fronts | None) -> Model:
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
