"""Falling back on time windows when one rollout cannot follow a record."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from percnn_jax._errors import FitError
from percnn_jax._training.calibrate import Estimate, begin, first_horizon, grow, train
from percnn_jax._training.monitor import Monitor
from percnn_jax._training.problem import Problem
from percnn_jax._training.record import Record

_SHORTEST = 6  # Snapshots in a window: with fewer, its free initial state explains anything.


def follow(
    problem: Problem, starts: Sequence[np.ndarray], cut: Callable[[int], Record], monitor: Monitor
) -> Estimate:
    """Fit the whole record from the best of `starts`: in one rollout if it can, else in windows.

    `cut(length)` gives the record in windows. They are kept only if they leave noise alone.
    """
    horizon = first_horizon(problem)
    short = max(_SHORTEST, problem.record.intervals // 16)
    estimate = _best(problem, starts, short if problem.record.intervals > 64 else horizon, monitor)
    followed, may_cut = None, problem.record.intervals >= 3 * _SHORTEST
    for estimate in grow(estimate, monitor):  # noqa: B020
        if estimate.follows:
            followed = estimate
        elif may_cut and followed and estimate.misfit > 2 * followed.misfit:
            may_cut = False
            windowed = replace(problem, record=cut(max(_SHORTEST, followed.horizon // 2 + 1)))
            start = windowed.start(problem.parts(followed.x)[0])
            *_, last = grow(_best(windowed, [start], _SHORTEST - 1, monitor), monitor)
            if last.complete and last.follows:
                return last
    if not estimate.complete:
        raise FitError(
            f"The model blows up after {estimate.horizon} of {problem.record.intervals} intervals, "
            "however it is trained. Check the boundary, refine the grid, or fit a shorter window."
        )
    return estimate


def contest(
    problem: Problem, starts: Sequence[np.ndarray], horizon: int, monitor: Monitor
) -> Estimate | None:
    """The best start, judged after a little training. If none survives, weaker ones are tried."""
    horizon = min(horizon, problem.record.intervals)
    for shrink in (1.0, 0.1, 0.0):
        alive: list[Estimate] = []
        for theta, modes in map(problem.parts, starts):
            entry = begin(problem, np.append(shrink * theta, modes), horizon, *alive[-1:])
            if entry.horizon:
                alive.append(entry)
        if len(alive) > 1:
            trained = (train(e, monitor, hold_out=True, steps=12, tolerance=5.0) for e in alive)
            alive = [begin(problem, entry.x, horizon, entry) for entry in trained]
        if alive:
            return min(alive, key=standing)
    return None


def standing(estimate: Estimate) -> tuple[int, float]:
    """Lower is better: first how far the rollout gets, then how well it fits."""
    return -estimate.horizon, estimate.misfit


def _best(
    problem: Problem, starts: Sequence[np.ndarray], horizon: int, monitor: Monitor
) -> Estimate:
    if estimate := contest(problem, starts, horizon, monitor):
        return estimate
    raise FitError(
        "The model blows up before the second snapshot from every start that was tried. Check "
        "the equation's signs and the boundary, or give guesses for the coefficients."
    )
