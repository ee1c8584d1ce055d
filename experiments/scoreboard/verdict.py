"""What counts against a run, and when a row is worse than the release's."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import percnn_jax as pj
from experiments.scoreboard.row import Row, Score

Run = dict[str, Any]

_OF_THE_METHOD = {"grid", "pooled", "sigma"}  # These findings accuse neither sample nor instrument.
_FAR = 2.0  # In half widths, and so about four standard errors.


def faults(row: Row, result: pj.Result | None, score: Score) -> list[str]:
    """Each way in which a run would mislead its user."""
    if result is None:
        return ["failed"]
    found = []
    if row.parts is not None:
        found += [
            f"false {part}" for part in sorted({*result.errors} - {*row.parts} - _OF_THE_METHOD)
        ]
    if not result.warnings and (row.wrong or score.distance > _FAR):
        found.append("silent")
    right = row.wrong is False and score.covered[0] == score.covered[1] > 0
    if result.warnings and right:
        found.append("false alarm")
    return found


def worse(runs: Sequence[Run], before: Sequence[Run], *, wrong: bool | None = False) -> bool:
    """On the seeds that both have: more faults, or an error beyond the release's own spread.

    Under a wrong equation the error means nothing.
    """
    new, old = runs[: len(before)], before[: len(runs)]
    if sum(len(run["faults"]) for run in new) > sum(len(run["faults"]) for run in old):
        return True
    errors = [run["error"] for run in before]
    if wrong or not math.isfinite(sum(errors)):
        return False
    # Of a row without seeds, a tenth stands in for the spread.
    spread = np.ptp(errors) if len(errors) > 1 else errors[0] / 10
    means = [np.mean([run["error"] for run in some]) for some in (new, old)]
    return bool(means[0] > means[1] + spread)
