"""What a method is given, and what it hands back."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import percnn_jax as pj
from experiments.baselines.training import Budget, Cost
from experiments.support.scoring import Scores


class Case(NamedTuple):
    name: str
    setup: pj.System
    """For scoring. A learner is passed only what its task states."""
    data: pj.Data
    budget: Budget
    seed: int


class Entry(NamedTuple):
    scores: Scores
    curves: Mapping[str, Sequence[float]] = {}
    """The accumulative RMSE, for each figure."""
    details: Any = None


Method = Callable[[Case], Entry]


def timed(learn: Callable[[], pj.Result]) -> tuple[pj.Result, Cost]:
    """PeRCNN stops by itself. Unlike a baseline's, its time includes compiling."""
    started = time.process_time()
    result = learn()
    seconds = time.process_time() - started
    size = len(result.coefficients) or sum(map(len, result.terms.values()))
    return result, Cost(size, result.metrics["gradients"], seconds)


def costs(cost: Cost) -> Scores:
    return {
        "parameters": cost.parameters,
        "steps": cost.steps,
        "CPU s a step": cost.seconds / max(cost.steps, 1),
    }
