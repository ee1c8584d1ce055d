"""Fitting the default model, which is also the first stage of discovery."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from percnn_jax._errors import FitError, InputError
from percnn_jax._tasks import dense
from percnn_jax._tasks.dense import Dense
from percnn_jax._tasks.job import Job
from percnn_jax._tasks.parts import Part, follow_parts
from percnn_jax._training.calibrate import Estimate, polish
from percnn_jax._training.weak_form import TRUSTED

MAX_DEGREE = 6


def check_degree(degree: int) -> None:
    if not isinstance(degree, int) or not 1 <= degree <= MAX_DEGREE:
        raise InputError(f"Expected a degree from 1 to {MAX_DEGREE}, got {degree!r}.")


def fit_dense(
    job: Job, known: Sequence[Part], *, degree: int, diffusion: bool, derivatives: int = 2
) -> tuple[Estimate, Dense]:
    """Fit reaction and diffusion, with advection if regression or a poor fit calls for it."""
    build = partial(Dense.of, job, degree=degree, diffusion=diffusion, derivatives=derivatives)
    choices = (False, True) if derivatives and not known else (False,)
    models = [build(advection=on) for on in choices]
    regressions = [(1.0, models[0].plain_start)] if known else dense.regress(job, models)

    def attempt(index: int) -> tuple[Estimate, Dense]:
        model, (unexplained, theta) = models[index], regressions[index]
        # On snapshots too coarse for it, regression puts the diffusion far too low.
        resolved = unexplained < TRUSTED and dense.pattern_length(job) > max(job.data.spacing)
        start = theta if resolved or derivatives > 2 else model.plain_start
        return follow_parts(job, [*known, _as_part(job, model, start)]), model

    # On a coarse grid, advection also mimics a little of the stencils' own error.
    without, with_advection = regressions[0][0], regressions[-1][0]
    advects = with_advection < min(0.5 * without, without - 0.05)
    estimate, model = attempt(advects)
    if not estimate.follows and not advects and len(models) > 1:
        second = attempt(1)
        if _improves(second[0], estimate):
            estimate, model = second
    vanishing = set(estimate.problem.record.ceilings)
    if estimate.fronts:
        vanishing |= set(np.flatnonzero(estimate.fronts.fields).tolist())
    if vanishing:  # The least source term would fill the space ahead of a front.
        lean = build(advection=model.advection, vanishing=vanishing)
        with suppress(FitError):
            other = _refit(job, known, lean, estimate)
            if other.rivals(estimate):
                return other, lean
    return estimate, model


def fit_lasting(job: Job, known: Sequence[Part], degree: int, diffusion: bool) -> Estimate:
    """The dense fit, with wider diffusion if it fits poorly and a lower degree if it blows up."""
    estimate, model = fit_dense(job, known, degree=degree, diffusion=diffusion)
    build = partial(
        Dense.of, job, diffusion=diffusion, advection=model.advection, vanishing=model.vanishing
    )
    poor = diffusion and not known and not estimate.follows
    if poor and (wider := build(degree=degree, tensor=True)).terms != model.terms:
        with suppress(FitError):
            other = _refit(job, known, wider, estimate)
            if _improves(other, estimate):
                estimate, model = other, wider
    first = estimate = polished(job, estimate)
    while estimate.blow_up is not None:
        if (degree := degree - 1) == 0:
            return first
        model = build(degree=degree, tensor=model.tensor)
        estimate = polished(job, _refit(job, known, model, first))
        if estimate.misfit > 1.1 * first.misfit:
            return first
    return estimate


def polished(job: Job, estimate: Estimate) -> Estimate:
    tolerance = 4e-5 * job.data.values.size + 0.01
    return polish(estimate, job.monitor, tolerance=tolerance, rounds=2)


def _refit(job: Job, known: Sequence[Part], model: Dense, like: Estimate) -> Estimate:
    return follow_parts(job, [*known, _as_part(job, model, model.plain_start)], like)


def _improves(wider: Estimate, poor: Estimate) -> bool:
    """Under heavy noise, even the right terms lower the held-out misfit only a little."""
    return wider.validation < (1.0 if wider.follows else 0.8) * poor.validation


def _as_part(job: Job, model: Dense, start: np.ndarray) -> Part:
    return Part(dense.linear_pde(job.fields, job.grid, model.terms)[0], model.weights, start)
