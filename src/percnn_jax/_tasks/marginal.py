"""`identify` by the marginal likelihood: fit every part, judge the fit, and tell the result."""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from percnn_jax._checks.findings import FINDINGS, granted, lighting, needed
from percnn_jax._checks.forecast import forecast
from percnn_jax._checks.review import Review, equation_checks, left_out
from percnn_jax._checks.steadiness import steadiness
from percnn_jax._errors import FitError
from percnn_jax._inference.filter.discretisation import discretised
from percnn_jax._inference.filter.experiment import GRID
from percnn_jax._inference.filter.maximise import Fit, smoothed
from percnn_jax._inference.filter.probe import FilterProbe
from percnn_jax._model.wanted import Wanted
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Vector
from percnn_jax._results.result import Result
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.handover import extended, first_fit, is_whole, with_parts
from percnn_jax._search.minima import Beginning, Rival
from percnn_jax._solver.monitor import Monitor
from percnn_jax._tasks.findings.summary import summarised
from percnn_jax._tasks.stated.statement import Statement

_MOST_STATES = 485  # A step of the filter costs their square times the readings.
_MOST_ENTRIES = 1.5e8  # Of the covariances that it computes in one pass.
_MOST_KEPT = 2.5e7  # Entries of the transitions, which it keeps for the whole record.
_COSTLY = 1.0  # The least gain that is worth another pass over a long record.


def suits_filter(setup: Setup) -> bool:
    """Whether it is a line with few enough points. Each sensor adds three faults to the state."""
    if setup.grid.ndim > 1 or setup.devices.mesh or setup.window or setup.readings.pixels:
        return False
    present = np.isfinite(setup.readings.values)
    readings = present.sum(axis=3).max() * present.shape[2]
    states = len(setup.fields) * (2 * setup.grid.shape[0] + 8) + 3 * readings
    steps, points = setup.record.times.size, len(setup.fields) * setup.grid.shape[0]
    # Least squares is no way out of a long record with open edges, so only memory limits that.
    fits = steps * states**2 <= _MOST_ENTRIES or (setup.edges and steps * points**2 <= _MOST_KEPT)
    return bool(states <= _MOST_STATES and fits)


def identified(start: Estimate, statement: Statement, monitor: Monitor) -> Result:
    wanted = statement.apparatus.instrument.wanted
    allowed, named = _findings(wanted.allowed), _findings(wanted.required)
    monitor.stage = "integrating"
    first = first_fit(start, (), (), robust=False)
    white = plain = fit = _fitted(first, monitor)
    review, robust = Review(), "outliers" in wanted.allowed
    if allowed or robust:
        monitor.stage = "modelling the errors"
        if start.complete:
            whole = with_parts(first, allowed, named, robust=robust)
            fit = _fitted(_tempered(whole, white), monitor)
        else:  # A mere guess is too far off to start from with all parts.
            noise = white.experiment.readings.noise(robust=robust)
            fit = _fitted(replace(white.with_findings(allowed, named), noise=noise), monitor)
        if any((own.noise.used != own.noise.present).any() for own in (fit, white)):
            plain = fit.with_findings(()).maximised(monitor)
    complete = _Completion(start, monitor, robust)
    judged = review.attempt("checking it", lambda: _judge(review, fit, plain, wanted, complete))
    fit = judged or complete(fit)
    white = complete(white, robust=False)
    if review.found:
        monitor.stage = "modelling the errors"
        again = granted(fit, review.found)
        tolerance = _COSTLY if complete.done else 0.1
        fit = review.attempt("a last refit", lambda: again.maximised(monitor, tolerance)) or fit
    ahead = review.attempt("its forecast", lambda: forecast(fit, monitor))
    return summarised(start, fit, white, review, ahead, statement, monitor)


def contest(
    starts: Sequence[Estimate], beginning: Beginning, monitor: Monitor
) -> tuple[Estimate, list[Rival]]:
    """The start that leads to the answer under white noise, and the rivals of that."""
    reached: dict[Estimate, Rival] = {}
    for start in starts if len(starts) > 1 else ():
        monitor.stage = "integrating"
        with suppress(FitError):
            pilot = _fitted(first_fit(start, (), (), robust=False), monitor)
            fit = _Completion(start, monitor, robust=False)(pilot)
            values = fit.experiment.weights.pooled(fit.mode.z[:GRID])
            reached[start] = Rival(values, fit.loss - fit.found.occam)
    if not reached:
        return starts[0], []
    answer, rivals = beginning.chosen([*reached.values()])
    return [*reached][answer], rivals


def integrated(start: Estimate, wanted: Wanted, monitor: Monitor) -> Vector:
    """The weights' latents, with the start and all parts that are allowed integrated out."""
    allowed, named = _findings(wanted.allowed), _findings(wanted.required)
    fit = first_fit(start, allowed, named, robust="outliers" in wanted.allowed)
    return _fitted(fit, monitor).mode.z[:GRID]


def _findings(parts: Collection[str]) -> list[str]:
    """Those of the user's parts that have sizes, in the order in which they are weighed."""
    return [finding for finding in FINDINGS if finding in parts]


def _fitted(fit: Fit, monitor: Monitor) -> Fit:
    """The time step and the grid's error are measured again once the path has settled."""
    fit = fit.maximised(monitor, tolerance=2.0)
    experiment = discretised(fit.experiment, fit.mode, fit.misfit)
    return replace(fit, experiment=experiment).maximised(monitor)


def _tempered(fit: Fit, white: Fit) -> Fit:
    """With first sizes that do not drown the readings, as a flux can magnify the sample's parts."""
    optional = fit.prior.scales & np.not_equal(fit.prior.findings, "")
    ceiling = white.loss + fit.noise.present.sum() / 2
    while fit.loss > ceiling and (less := fit.resized(-math.log(10) * optional)).loss < fit.loss:
        fit = less
    return fit


@dataclass
class _Completion:
    """Takes a fit of a long record's first block on to the whole, and no fit twice."""

    start: Estimate
    monitor: Monitor
    robust: bool
    done: dict[Fit, Fit] = field(default_factory=dict)

    def __call__(self, pilot: Fit, *, robust: bool = True) -> Fit:
        if is_whole(pilot):
            return pilot
        earlier = self.done.get(pilot)
        if earlier and (robust or not earlier.noise.wild.any()):
            return earlier
        self.monitor.stage = "following the whole record"
        fit = smoothed(extended(pilot, self.start, robust=robust and self.robust), self.monitor)
        fit = replace(fit, experiment=discretised(fit.experiment, fit.path, pilot.misfit))
        self.done[pilot] = fit.maximised(self.monitor, _COSTLY)
        return self.done[pilot]


def _judge(review: Review, fit: Fit, plain: Fit, wanted: Wanted, complete: _Completion) -> Fit:
    """The errors are weighed on the steps that `fit` has, and the checks see the whole record."""
    monitor = complete.monitor
    if wanted == Wanted():
        whole = fit
        review.found, fit = needed(whole, plain, monitor)
        fit, plain = complete(fit), complete(plain)
        review.equation += equation_checks(fit, plain, review.found, FilterProbe(), monitor)
        review.equation += steadiness(fit)
        if review.failed:
            # A lamp can pass for almost any smooth error, so it must not stand in for this one.
            review.found = ["process"] * (fit is not plain)
            lamp = ["flicker", *lighting(whole)]
            if fit is not plain:
                return complete(whole.without(lamp).maximised(monitor))
        return fit
    # The user has named the errors. All others are fitted as well, but only to judge that.
    review.found = named = list(fit.experiment.named)
    whole = fit.with_findings(FINDINGS, named)
    whole = replace(whole, noise=replace(whole.noise, robust=True)).maximised(monitor, 0.3)
    ignored, whole = needed(whole, fit, monitor)
    whole, fit = complete(whole), complete(fit)
    review.equation += equation_checks(whole, fit, ignored, FilterProbe(), monitor)
    review.equation += steadiness(whole)
    review.others.append(left_out(ignored, whole, wanted, review))
    return fit
