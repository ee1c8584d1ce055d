"""From a fit of the filter and its review to a result."""

import math
from itertools import compress

import numpy as np

from percnn_jax._checks.account import Account, account
from percnn_jax._checks.coefficients import Determinacy
from percnn_jax._checks.forecast import Forecast
from percnn_jax._checks.review import Review, beside
from percnn_jax._inference.filter import intervals
from percnn_jax._inference.filter.discretisation import step_error
from percnn_jax._inference.filter.experiment import GRID
from percnn_jax._inference.filter.maximise import Fit
from percnn_jax._results import paths
from percnn_jax._results.corrections import corrections_of
from percnn_jax._results.result import Result
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rules.fronts import find_fronts
from percnn_jax._solver.monitor import Monitor
from percnn_jax._tasks.findings.assembly import Figures, Finished, assembled
from percnn_jax._tasks.findings.numerics import blurring
from percnn_jax._tasks.stated.statement import Statement

_BLURRED = 0.25  # A share of an interval's reach at which the grid's error is worth a word.


def summarised(
    start: Estimate,
    fit: Fit,
    plain: Fit,
    review: Review,
    ahead: Forecast | None,
    statement: Statement,
    monitor: Monitor,
) -> Result:
    experiment, setup, weights = fit.experiment, fit.experiment.setup, fit.experiment.weights
    unit, covariance = weights.sizes * weights.spread, intervals.covariance(fit)
    values, block = fit.values, covariance[:GRID, :GRID]
    sides = None
    if not review.failed:
        sides = review.attempt("profiling", lambda: intervals.reaches(fit, monitor))
    gaussian = intervals.reaches(fit)
    sides = gaussian if sides is None else sides
    below, above = unit * sides
    centre, reach = np.array([*values.values()]), np.maximum(below, above)
    ends = np.clip([centre - below, centre + above], *np.transpose(weights.limits))

    errors = account(fit, fit.explanation, review.found) | _grid_finding(fit, reach)
    moves = np.abs(centre - [*plain.values.values()]) / (unit * intervals.reaches(plain)[0])
    if moves.max() > 1 and (moved := [own for own in review.found if own in errors]):
        errors[moved[-1]]["text"] += f" {beside(plain.values)}"

    anchors = paths.anchors_of(fit)
    ensemble = paths.ensemble_of(fit, covariance, anchors)
    model, fronts = ensemble.models[0], find_fronts(start) if start.complete else None
    if fronts:
        empty = (fronts.states == 0) & fronts.fields[:, None]
        model = paths.with_empty_space(model, fit, empty)
    determinacy = Determinacy(weights, centre, block, reach)
    white = np.where(plain.noise.used, plain.found.residuals, np.nan)
    white = experiment.readings.as_data(white).swapaxes(0, 1)
    used, scatter = fit.noise.used, fit.explanation.scatter
    squares = np.sum(scatter**2, (0, 2), where=used) / np.maximum(used.sum((0, 2)), 1)
    rmse = experiment.readings.scale[:, 0] * np.sqrt(squares)
    made = setup, model, fronts, experiment.rough, _figures(fit, ahead), rmse, white
    return assembled(
        "identify",
        Finished("filter", *made),
        review,
        statement.settings,
        monitor,
        determinacy.doubts(statement.bounds),
        coefficients=values | statement.fixed,
        intervals={name: (low, high) for name, (low, high) in zip(values, ends.T.tolist())},
        functions=paths.edges_of(experiment, ensemble),
        errors=errors,
        plain=plain.values,
        correlations=determinacy.correlations,
        _profiled=tuple(compress(values, (sides != gaussian).any(axis=0))),
        _standard_errors=determinacy.standard_errors,
        _corrections=corrections_of(fit.explanation),
        _forecast=ahead and _as_data(fit, ahead),
        _ensemble=ensemble,
    )


def _grid_finding(fit: Fit, reach: np.ndarray) -> Account:
    """For the coefficients whose intervals are mostly the grid's error, or that it has moved."""
    weights, values = fit.experiment.weights, fit.values
    moves = weights.sizes * weights.spread * np.abs(intervals.grid_moves(fit)[:GRID])
    shares = zip(values, moves / np.maximum(np.abs([*values.values()]), reach), moves / reach)
    return blurring({name: float(share) for name, share, part in shares if part > _BLURRED})


def _figures(fit: Fit, ahead: Forecast | None) -> Figures:
    experiment, noise, found = fit.experiment, fit.noise, fit.found
    units = np.abs(experiment.setup.readings.slopes) * experiment.readings.scale[:, 0]
    counts = noise.present.sum((0, 2))
    # The coefficients pay the price of Schwarz (1978), since their own priors are arbitrary.
    price = len(fit.path.z[:GRID]) * math.log(counts.sum()) / 2 - found.occam
    return Figures(
        misfit=fit.misfit,
        validation_misfit=np.sqrt(np.mean((found.predicted - noise.values)[noise.used] ** 2)),
        forecast_misfit=ahead.misfit if ahead else math.nan,
        step_error=step_error(experiment, fit.mode, experiment.fine),
        log_evidence=-(fit.loss + price + counts @ np.log(math.sqrt(2 * math.pi) * units)),
    )


def _as_data(fit: Fit, ahead: Forecast) -> np.ndarray:
    """The last times of the data, as forecast. NaN marks those that were fitted."""
    readings = fit.experiment.readings
    units = readings.scale * fit.experiment.setup.readings.slopes[:, None]
    values = readings.as_data(np.where(ahead.ahead[:, None, None], units * ahead.expected, np.nan))
    first = np.isfinite(values).any(axis=(0, 2, 3)).argmax()
    return values[:, first:].astype(np.float32)
