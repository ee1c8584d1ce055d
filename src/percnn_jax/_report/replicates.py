"""Every trajectory of a run that has several."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from percnn_jax._data.measurements import Data
from percnn_jax._errors import FitError
from percnn_jax._report.comparison import compare
from percnn_jax._report.coverage import spread
from percnn_jax._report.fields import DOTS_AND_LINES, at_a_glance
from percnn_jax._report.markup import Part, note
from percnn_jax._results.result import Result

_MOST_CHARTS, _MOST_MAPS, _MOST_TRAINED = 100, 24, 6


def drawn(result: Result, data: Data) -> Int[np.ndarray, " trajectory"]:
    """All, within what a page can hold. Those of `train` are samples, and no replicates."""
    most = _MOST_CHARTS if data.ndim == 1 else _MOST_MAPS
    return spread(len(data.values), _MOST_TRAINED if result.task == "train" else most)


def label_of(data: Data, trajectory: int) -> str:
    """Counted as `--trajectory` does, and with its conditions."""
    cells = ((name, column[trajectory]) for name, column in data.conditions.items())
    known = [cell if isinstance(cell, str) else f"{name} = {cell:.6g}" for name, cell in cells]
    return f"Trajectory {trajectory}" + f" ({', '.join(filter(None, known))})" * any(known)


def replicate_figures(result: Result, data: Data) -> Iterator[Part]:
    count, shown = len(data.values), drawn(result, data)
    if count == 1 or set(data.fields) <= set(result._placeless):
        return
    some = f"These are {len(shown)} of the {count} trajectories. " * (len(shown) < count)
    yield note(some + DOTS_AND_LINES * (data.ndim == 1))
    for index in shown.tolist():
        try:
            fields = compare(result, data, index)
        except FitError as error:
            yield note(f"{label_of(data, index)}: {error}")
            continue
        for field in (field for field in fields if np.isfinite(field.measured).any()):
            name = f"{field.name} trajectory {index}"
            yield at_a_glance(field, data, result.grid, name, label_of(data, index))
