"""The choices that need a finished fit: the functions' smoothness, the errors and the grid."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from percnn_jax._checks.findings import FINDINGS, STRONG, lighting
from percnn_jax._checks.review import Review, equation_checks, left_out
from percnn_jax._inference.images.fit import ImageFit
from percnn_jax._model.wanted import PARTS, Wanted
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.probe import ImageProbe
from percnn_jax._search.rounds import refit
from percnn_jax._search.rules.refinement import refine_grid, with_grid_error
from percnn_jax._search.rules.smoothness import choose_smoothness
from percnn_jax._search.weighing import Weighing, settled
from percnn_jax._solver.monitor import Monitor


class Settled(NamedTuple):
    fit: Estimate
    plain: Estimate
    """Under white noise."""
    weighing: Weighing
    """Near the fit, with the grid's error added if that shows."""
    review: Review

    @property
    def sizes(self) -> ImageFit | None:
        """Of the errors, if they are more than white noise."""
        if self.fit.problem.instrument.errors is None:
            return None
        return self.review.attempt("sizing its errors", lambda: self.weighing.applied)


def settle(
    fit: Estimate, wanted: Wanted, monitor: Monitor, *, refine: bool, law: bool, judge: bool = False
) -> Settled:
    """For a stated `law`, the grid's error is measured for the intervals."""
    fit = choose_smoothness(fit, monitor)
    plain = fit = refine_grid(fit, monitor) if refine else fit
    review, first = Review(notes=monitor.notes), Weighing(fit, wanted, law)
    attempt = partial(review.attempt, "modelling its errors")
    # Where the equation is far off, parts would only hide that.
    near = wanted.required or not fit.far_off
    if near and not refine and (law or attempt(lambda: first.is_spoiled)):
        plain, _, corrected = with_grid_error(fit, monitor)
        # The grid's own error must not pass for the instrument's.
        gain = fit.independent * math.log(fit.misfit / corrected.misfit) if corrected else 0.0
        plain = replace(plain, corrected=corrected if gain > STRONG else None)
        first = Weighing(plain.corrected or plain, wanted, law)

    def weigh() -> Weighing:
        stale = first.estimate.problem.errors is not None
        return settled(first, monitor) if near and (stale or first.is_spoiled) else first

    weighing = attempt(weigh) or first
    if judge:
        review.attempt("checking it", lambda: examine(review, weighing, plain, monitor))
    settled_on_process = {*review.found} & {*FINDINGS} == {"process"}
    if review.failed and review.found and not (wanted.required or settled_on_process):
        # A lamp can pass for almost any smooth error, so it must not stand in for this one.
        lamp = ["flicker", "counts", *lighting(weighing.whole)]
        unlit = replace(first, excluded=lamp, log=Monitor())
        weighing = review.attempt("a last refit", lambda: settled(unlit, monitor)) or weighing
        review.found = ["process"]
    if weighing is first:
        return Settled(plain, plain, first, review)

    fit = choose_smoothness(weighing.estimate, monitor)
    corrected = None if fit.problem.correction is None else fit
    if corrected:
        fit = refit(replace(fit, problem=replace(fit.problem, correction=None)), monitor)
    if refine:
        fit = refine_grid(fit, monitor)
    elif law:
        fit = with_grid_error(fit, monitor)[0]
    return Settled(replace(fit, corrected=corrected), plain, weighing, review)


def examine(review: Review, weighing: Weighing, plain: Estimate, monitor: Monitor) -> None:
    """Where the user has named the errors, all others are fitted too, but only to judge that."""
    wanted, estimate = weighing.wanted, weighing.estimate
    review.found = sorted(estimate.problem.instrument.findings)
    doubted = weighing.law or not estimate.white
    if weighing.exact or (wanted == Wanted() and not doubted):
        return
    if wanted != Wanted():
        weighing = replace(weighing, wanted=Wanted(PARTS, wanted.required), sizes={}, log=Monitor())
    found, fit = weighing.chosen
    if stale := {*review.found} & {*FINDINGS} - {*found, *fit.named}:
        # The estimate still rests on these, so they must stand the checks.
        found, fit = sorted({*found, *stale}), weighing.only([*found, *fit.named, *stale])
    probe = ImageProbe(weighing.responses, plain)
    if doubted:
        review.equation += equation_checks(fit, weighing.plain, found, probe, monitor)
    if wanted != Wanted():
        review.others.append(left_out(found, fit, wanted, review))


def examined(fit: Estimate, wanted: Wanted, monitor: Monitor) -> Settled:
    """A fit that is no stated law as it stands, with its checks."""
    review, weighing = Review(notes=monitor.notes), Weighing(fit.corrected or fit, wanted, False)
    review.attempt("checking it", lambda: examine(review, weighing, fit, monitor))
    return Settled(fit, fit, weighing, review)
