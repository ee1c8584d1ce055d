"""Where `identify` begins, also when some fields were never measured."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks.guess import Bounds, Guesser
from percnn_jax._tasks.job import Job
from percnn_jax._training.calibrate import Estimate, train
from percnn_jax._training.problem import Problem
from percnn_jax._training.windows import contest, standing


def starting_points(
    job: Job,
    pde: PDE,
    guess: Mapping[str, float],
    bounds: Bounds,
    varying: Sequence[str],
    pinned: Mapping[int, np.ndarray],
) -> tuple[Problem, list[np.ndarray]]:
    """Starts from regression. For unmeasured fields, a short training picks among stand-ins."""
    options = []
    for stand_in in _stand_ins(job):
        weights, thetas = Guesser(job, pde, stand_in).starts(guess, bounds)
        problem = replace(job.problem(pde, weights, varying=varying), pinned=pinned)
        options.append((problem, [problem.start(theta, stand_in[:, 0]) for theta in thetas]))
    if len(options) == 1:
        return options[0]
    trials: list[Estimate] = []
    for problem, starts in options:
        if trial := contest(problem, starts, math.ceil(job.record.intervals / 2), job.monitor):
            steps = trial.afford(25)
            trials.append(train(trial, job.monitor, hold_out=True, steps=steps, tolerance=1.0))
    if not trials:
        return options[0]
    best = min(trials, key=standing)
    return best.problem, [best.x]


def _stand_ins(job: Job) -> Iterator[np.ndarray]:
    """Complete values, in which unmeasured fields follow or mirror the first measured one."""
    record = job.record
    if record.measured.all():
        yield record.filled
        return
    first = record.filled[:, :, [int(record.measured.argmax())]]
    centred = first - first.mean()
    for hidden in (
        0.01 * centred,
        first - first.min(),
        first.max() - first,
        0.3 * centred,
        first.mean() + 0.01 * centred,
    ):
        yield np.where(record.per_field(record.measured), record.filled, hidden)
