"""`identify` by the marginal likelihood: fit every part, judge the fit, and tell the result."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from percnn_jax._checks.findings import FINDINGS, granted, lighting, needed, with_findings
from percnn_jax._checks.forecast import forecast
from percnn_jax._checks.review import Check, Review, equation_checks, steadiness
from percnn_jax._inference.maximise import Fit, maximise, smoothed
from percnn_jax._model.discretisation import discretised
from percnn_jax._posterior.setup import Setup
from percnn_jax._search.errors.significance import Wanted
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.handover import extended, first_fit, is_whole
from percnn_jax._solver.monitor import Monitor
from percnn_jax._tasks.findings.summary import summarised
from percnn_jax._tasks.results.result import Result
from percnn_jax._tasks.stated.statement import Statement

_MOST_STATES = 400  # A step of the filter costs their square times the readings.
_MOST_ENTRIES = 1e8  # Of the covariances that it keeps.


def suits_filter(setup: Setup) -> bool:
    """Whether it is a line with few enough points. Each sensor adds three faults to the state."""
    if setup.grid.ndim > 1 or setup.devices.mesh or setup.window or setup.readings.pixels:
        return False
    present = np.isfinite(setup.readings.values)
    readings = present.sum(axis=3).max() * present.shape[2]
    states = len(setup.fields) * (setup.grid.shape[0] + 20) + 3 * readings
    return bool(states <= _MOST_STATES and setup.record.times.size * states**2 <= _MOST_ENTRIES)


def identified(start: Estimate, statement: Statement, monitor: Monitor) -> Result:
    wanted = statement.apparatus.instrument.wanted
    allowed, named = ([own for own in FINDINGS if own in listed] for listed in wanted)
    monitor.stage = "integrating"
    white = plain = fit = _fitted(first_fit(start, (), (), robust=False), monitor)
    review, robust = Review(), "outliers" in wanted.allowed
    if allowed or robust:
        monitor.stage = "modelling the errors"
        if start.complete:
            fit = _fitted(first_fit(start, allowed, named, robust=robust), monitor)
        else:  # A mere guess is too far off to start from with all parts.
            noise = white.experiment.readings.noise(robust=robust)
            fit = _fitted(replace(with_findings(white, allowed, named), noise=noise), monitor)
        if any((own.noise.used != own.noise.present).any() for own in (fit, white)):
            plain = maximise(with_findings(fit, ()), monitor)

    @cache
    def complete(pilot: Fit, robust: bool = robust) -> Fit:
        if is_whole(pilot):
            return pilot
        monitor.stage = "following the whole record"
        return _followed(extended(pilot, start, robust=robust), monitor)

    judged = review.attempt(
        "checking it", lambda: _judge(review, fit, plain, wanted, complete, monitor)
    )
    fit = judged or complete(fit)
    if not is_whole(white):
        alike = not fit.experiment.findings and not fit.noise.wild.any()
        white = fit if alike else complete(white, robust=False)
    if review.found:
        monitor.stage = "modelling the errors"
        again = granted(fit, review.found)
        fit = review.attempt("a last refit", lambda: maximise(again, monitor)) or fit
    ahead = review.attempt("its forecast", lambda: forecast(fit, monitor))
    return summarised(start, fit, white, review, ahead, statement, monitor)


def _fitted(fit: Fit, monitor: Monitor) -> Fit:
    """The time step and the grid's error are measured again once the path has settled."""
    fit = maximise(fit, monitor, tolerance=2.0)
    experiment = discretised(fit.experiment, fit.mode, fit.misfit)
    return maximise(replace(fit, experiment=experiment), monitor)


def _followed(fit: Fit, monitor: Monitor) -> Fit:
    """As `_fitted`, from coefficients and sizes that are nearly right. Each step is costly."""
    fit = smoothed(fit, monitor)
    experiment = discretised(fit.experiment, fit.path, fit.sizes["noise 0"])
    return maximise(replace(fit, experiment=experiment), monitor, 1.0)


def _judge(
    review: Review,
    fit: Fit,
    plain: Fit,
    wanted: Wanted,
    complete: Callable[[Fit], Fit],
    monitor: Monitor,
) -> Fit:
    """The errors are weighed on the steps that `fit` has, and the checks see the `complete` one."""
    if wanted == Wanted():
        whole = fit
        review.found, fit = needed(whole, plain, monitor)
        fit, plain = complete(fit), complete(plain)
        review.equation += equation_checks(fit, plain, review.found, monitor)
        review.equation += steadiness(fit)
        if review.failed:
            # A lamp can pass for almost any smooth error, so it must not stand in for this one.
            review.found = ["process"] * (fit is not plain)
            lamp = ["flicker", *lighting(whole)]
            if fit is not plain:
                return complete(maximise(whole.without(lamp), monitor))
        return fit
    # The user has named the errors. All others are fitted as well, but only to judge that.
    review.found = named = list(fit.experiment.named)
    whole = with_findings(fit, FINDINGS, named)
    whole = maximise(replace(whole, noise=replace(whole.noise, robust=True)), monitor, 0.3)
    ignored, whole = needed(whole, fit, monitor)
    whole, fit = complete(whole), complete(fit)
    review.equation += equation_checks(whole, fit, ignored, monitor)
    review.equation += steadiness(whole)
    ignored += ["outliers"] * bool(whole.noise.wild.any() and "outliers" not in wanted.allowed)
    text = (
        f"The residuals show what --errors leaves out: {', '.join(sorted(ignored))}. They may have "
        "biased the answer. Add them, or use --errors auto."
    )
    failed = ignored and not review.failed
    review.others.append(Check("errors left out", len(ignored), text if failed else None))
    return fit
