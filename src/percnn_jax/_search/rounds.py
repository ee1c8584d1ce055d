"""Schedules of rounds. The loss is a log posterior, so tolerances are levels of significance.

Every loop here has a fixed count, and every round a fixed number of steps of bounded cost.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.unknowns import Latent, Vector
from percnn_jax._search.decide import decide
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.problem import Problem
from percnn_jax._solver.minimise import minimise
from percnn_jax._solver.monitor import Monitor

Guess = tuple[Problem, Latent]

_SHORTEST = 6  # Snapshots in a window: with fewer, its free initial state explains anything.


def surviving(
    guess: Guess, horizon: int, scheme: Scheme | None = None, *, whole: bool = False
) -> Estimate | None:
    """The guess, weakened if need be, such that it crosses part of the horizon or the `whole`."""
    for share in (1.0, 0.1, 0.0):
        fit = Estimate.at(guess[0], _weakened(*guess, share), horizon, scheme)
        if fit and (fit.horizon == horizon or not whole):
            return fit
    return None


def screen(
    guesses: Iterable[Guess], monitor: Monitor, horizon: int = 0, scheme: Scheme | None = None
) -> Estimate | None:
    """Train each guess a little on the start of the record, until one leaves noise or two agree."""
    best = None
    for count, (problem, z) in enumerate(guesses, 1):
        horizon = horizon or first_horizon(problem)
        scheme = best.plan.cheap if best else scheme
        if (fit := surviving((problem, z), horizon, scheme)) is None:
            continue
        fit = _with_reaction(fit, monitor)
        # A few steps end a dense round, as its tolerance follows a noise that is still too high.
        for _ in range(3 if fit.dense else 1):
            before = fit.misfit
            fit = fit.trained(monitor, 25, 5.0)
            if fit.white or fit.misfit > 0.7 * before:
                break
        fit = fit if fit.horizon == horizon else _extended(fit, horizon)
        before, after = (_shortfall(each, horizon) for each in (best, fit))
        if not best or decide(monitor, "restart", f"Start from guess {count}", before, after, 1.0):
            best = fit
        agree = abs(after - before) < 0.005 * after and problem.setup.record.measured.all()
        if best.horizon == horizon and (best.white or agree):
            break
    return best


def grow(fit: Estimate, monitor: Monitor) -> Estimate:
    """Double the horizon until it spans the record, with some measurements held out.

    If the rollout loses track of the record, as in chaos, it tries multiple shooting (Bock and
    Plitt, 1984): time windows with an initial state each. Row: identify/chaos.
    """
    intervals, tracked, before, repeats = fit.record.intervals, None, math.inf, 0
    may_cut = intervals >= 3 * _SHORTEST and not fit.problem.setup.window
    # A function of time is unknown beyond the horizon, so each longer one starts off badly.
    may_cut &= not any("t" in f.arguments for f in fit.problem.functions.values())
    for _ in range(8 * math.ceil(math.log2(intervals + 1)) + 8):
        gaining = max(fit.record.finest, 1e-3) < fit.misfit < 0.7 * before and repeats < 3
        stuck = not (gaining and fit.dense)
        if fit.white:
            tracked = fit
        elif may_cut and stuck and tracked and fit.misfit > 2 * tracked.misfit:
            may_cut = False
            length = max(_SHORTEST, tracked.horizon // 2 + 1)
            if cut := screen([_in_windows(tracked, length)], monitor):
                cut = grow(cut, monitor)
                error = cut.misfit if cut.complete and cut.white else math.inf
                proposal = f"Fit in time windows of {length} snapshots"
                if decide(monitor, "windows", proposal, fit.misfit, error, 1.0):
                    return cut
        if gaining and not (fit.white and before == math.inf):
            repeats += 1
        elif fit.complete:
            break
        else:
            last = 2.25 * fit.horizon >= intervals
            fit = _extended(fit, intervals if last else 2 * fit.horizon)
            repeats = 0
        before = fit.misfit
        fit = fit.trained(monitor, 25, 5.0)
    return fit


def completed(guess: Guess, monitor: Monitor) -> Estimate | None:
    """The guess, trained until it spans the record. `None` if it never does."""
    if (fit := screen([guess], monitor)) is None:
        return None
    fit = grow(fit, monitor)
    return fit if fit.complete else None


def polish(fit: Estimate, monitor: Monitor, tolerance: float, rounds: int) -> Estimate:
    """Train on all measurements, until a round gains next to nothing."""
    fit = replace(fit, validating=False)
    for _ in range(fit.budget(rounds)):
        fit = fit.trained(monitor, 50, tolerance)
        if fit.gain < 20 * tolerance or fit.misfit < 3e-5:
            break
    return fit


def refit(fit: Estimate, monitor: Monitor, rounds: int = 1) -> Estimate:
    """Train on all measurements, after a change to the problem or to z."""
    plan = fit.plan_for(fit.problem, fit.z)
    if not (plan and plan.summary.finite == fit.horizon):
        return replace(fit, gain=0.0, evidence=-math.inf)
    fit = replace(fit, plan=plan, validating=False)
    for _ in range(rounds):
        fit = fit.trained(monitor, 50, 0.25)
    return fit


def held_at(fit: Estimate, weights: Vector, monitor: Monitor) -> Estimate:
    """The best fit that has these latents for its weights."""
    z = fit.z._replace(weights=fit.problem.setup.devices.put(weights))
    other = refit(replace(fit, problem=holding(fit.problem, weights), z=z), monitor)
    return replace(other, problem=fit.problem) if math.isfinite(other.evidence) else fit


def holding(problem: Problem, z: Vector, held: Any = True) -> Problem:
    """With the `held` weights bounded to these latents."""
    weights = problem.ansatz.weights
    lower, upper = np.where(held, z, [weights.lower, weights.upper])
    bounded = replace(weights, lower=lower, upper=upper)
    return replace(problem, ansatz=problem.ansatz._replace(weights=bounded))


def _with_reaction(fit: Estimate, monitor: Monitor) -> Estimate:
    """A model that begins as pure diffusion learns its other terms first.

    Until they keep the pattern up, diffusion only harms. It would be driven towards zero, where its
    logarithm has no gradient, and a start that is free would hide the loss.
    """
    logarithmic = fit.problem.ansatz.weights.logarithmic
    z = fit.problem.setup.devices.get(fit.z.weights)
    if z.any() or logarithmic.all() or not logarithmic.any():
        return fit
    held = replace(fit, problem=holding(fit.problem, z, logarithmic))
    return fit.after(minimise(held.solver, held.posterior, fit.z, monitor, 25, 5.0))


def first_horizon(problem: Problem) -> int:
    record = problem.setup.record
    sparse = problem.setup.lattice is not problem.setup.data
    if sparse and problem.start.known.all():  # It may be long before anything reaches a sensor.
        return record.intervals
    if record.intervals > 64 or problem.setup.window:
        return min(record.intervals, max(_SHORTEST, record.intervals // 16))
    return min(record.intervals, max(3, math.ceil(record.intervals / 4)))


def _shortfall(fit: Estimate | None, horizon: int) -> float:
    """The misfit, plus more than any misfit for each interval that the rollout fails to cross."""
    return fit.misfit + 3 * (horizon - fit.horizon) if fit else math.inf


def _weakened(problem: Problem, z: Latent, share: float) -> Latent:
    weights, devices = problem.ansatz.weights, problem.setup.devices
    scaled = np.clip(share * devices.get(z.weights), weights.lower, weights.upper)
    return z._replace(weights=devices.put(scaled))


def _extended(fit: Estimate, horizon: int) -> Estimate:
    """If it blows up at once, weaker dynamics go further. Row: data/assay20-fit."""
    longer = Estimate.at(fit.problem, fit.z, horizon, fit.plan.cheap)
    if not longer or longer.horizon <= fit.horizon:
        weaker = _weakened(fit.problem, fit.z, 0.5)
        longer = Estimate.at(fit.problem, weaker, horizon, fit.plan.cheap)
    return replace(longer, freedom=fit.freedom) if longer else fit


def _in_windows(fit: Estimate, length: int) -> Guess:
    start = replace(fit.problem.start, setup=replace(fit.problem.setup, window=length), ceilings={})
    problem = replace(fit.problem, start=start)
    return problem, problem.guess(fit.z.weights)
