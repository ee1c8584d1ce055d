"""A row of the board: a task on some measurements, and how its result is scored."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

import percnn_jax as pj
from experiments.support.metrics import Terms, discovery_scores, mare, rmse

SHARED = Path(__file__).parents[3] / "shared"


class Score(NamedTuple):
    error: float
    covered: tuple[int, int] = (0, 0)
    """How many of how many intervals hold the truth."""
    distance: float = 0.0
    """Of the truth from the middle of its interval, in half widths: the largest."""


class Trial(NamedTuple):
    learn: Callable[[], pj.Result]
    """It sees the measurements alone."""
    score: Callable[[pj.Result], Score]


class Row(NamedTuple):
    trial: Callable[[int], Trial]
    """From the seed of the noise."""
    quick: bool = True
    seeded: bool = True
    parts: Collection[str] | None = ()
    """The errors that are really there. `None` where nobody knows."""
    wrong: bool | None = False
    """Whether it needs a warning. `None` where one is neither needed nor false."""


def coefficients(truth: Mapping[str, float]) -> Callable[[pj.Result], Score]:
    """The mean relative error of the coefficients."""

    def score(result: pj.Result) -> Score:
        low, high = np.transpose([result.intervals[name] for name in truth])
        distances = np.abs(2 * np.array([*truth.values()]) - low - high) / (high - low + 1e-300)
        covered = int(np.sum(distances <= 1)), len(truth)
        return Score(mare(result.coefficients, truth), covered, float(distances.max()))

    return score


def function(name: str, at: np.ndarray, truth: np.ndarray) -> Callable[[pj.Result], Score]:
    """The mean relative error of an unknown function, and where its band holds the truth."""

    def score(result: pj.Result) -> Score:
        found = result.functions[name]
        low, high = (np.interp(at, found.points[0], end) for end in (found.low, found.high))
        held = int(np.sum((low <= truth) & (truth <= high)))
        return Score(float(np.mean(np.abs(found(at) / truth - 1))), (held, len(at)))

    return score


def terms(truth: Terms) -> Callable[[pj.Result], Score]:
    """The mean relative error of the true terms, plus 1 if the set of terms is wrong."""

    def score(result: pj.Result) -> Score:
        scores = discovery_scores(result.terms, truth)
        spans = [
            (result.term_intervals[field].get(term, (np.nan, np.nan)), value)
            for field, of_field in truth.items()
            for term, value in of_field.items()
        ]
        held = sum(low <= value <= high for (low, high), value in spans)
        wrong = scores["precision"] * scores["recall"] < 1
        return Score(scores["mare"] + wrong, (int(held), len(spans)))

    return score


def forecast(times: np.ndarray, frames: np.ndarray) -> Callable[[pj.Result], Score]:
    """The RMSE at these times, as a share of the deviation of the true frames."""
    return lambda result: Score(rmse(result.predict(times), frames) / frames.std())
