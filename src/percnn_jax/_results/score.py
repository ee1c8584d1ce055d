"""A model's errors on trajectories that it has not seen."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._numerics.grid import differences
from percnn_jax._posterior.domain import model_grid, open_edges
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._posterior.setup import spelled_as
from percnn_jax._results.model import Frames, Model
from percnn_jax._training.windows import as_states, first_snapshots, tables_of


def score(
    model: Model, fields: Sequence[str], seen: Data | None, data: Data
) -> Float[np.ndarray, " time"]:
    data = _checked(model, fields, seen, data)
    space, ratios = tuple(range(2, 2 + data.ndim)), []
    for predicted, measured in forecasts(model, data, len(data.values)):
        with np.errstate(over="ignore", invalid="ignore"):
            misses = np.where(np.isnan(predicted), np.inf, predicted - measured)
            error = np.sum(misses**2, space, where=np.isfinite(measured))
        size = np.nansum(measured**2, space)
        ratio = np.sqrt(error / np.where(size > 0, size, np.nan))
        ratios.append(
            np.pad(ratio, [(len(data.t) - len(ratio), 0), (0, 0)], constant_values=np.nan)
        )
    counts = (~np.isnan(ratios)).sum(axis=(0, 2))
    return np.nansum(ratios, axis=(0, 2)) / np.where(counts, counts, np.nan)


def forecasts(model: Model, data: Data, most: int) -> Iterator[tuple[Frames, Frames]]:
    """For at `most` so many trajectories, the prediction from the first snapshot, and the data.

    Both begin at that snapshot. The prediction is NaN once it has blown up.
    """
    grid, data_grid = model.grid, model_grid(data, 1, points=data.shape)
    sensors, firsts = Sensors.of(data, grid), first_snapshots(data)[:most]
    model = model.with_inputs(tables_of(data))
    # Trajectories that share their start time and their inputs are stepped as one batch.
    groups: dict[tuple[int, int], list[int]] = {}
    for trajectory, first in enumerate(firsts.tolist()):
        groups.setdefault((first, trajectory if data.inputs else 0), []).append(trajectory)
    for (first, driven), members in groups.items():
        starts = as_states(data.values[members, first], data_grid)
        starts = starts if data_grid.shape == grid.shape else sensors.refine(starts, grid)
        frames = model.attempt(starts, data.t[first], data.t[first:], driven)
        yield from zip(sensors.read(frames, np), data.values[members, first:])


def _checked(model: Model, fields: Sequence[str], seen: Data | None, data: Data) -> Data:
    """With the fields in the model's order."""
    data = spelled_as(data, fields)
    if model.observed or len(model.rhs.fields) > len(fields) or set(fields) - set(data.fields):
        raise InputError(
            f"A score starts from snapshots of the whole state, {', '.join(model.rhs.fields)}, "
            f"and the data have {', '.join(data.fields)}. Use predict for this model."
        )
    if not data.fills_domain or open_edges(data, fields):
        raise InputError(
            "A score starts from snapshots that are evenly spaced, fill the domain and have known "
            "walls. Use predict for these data."
        )
    grid = model.grid
    same = model_grid(data, 1, grid.order, grid.shape)
    unequal = [name for name in differences(grid, same, model.rhs.fields) if name != "mask"]
    if seen is not None and seen.inputs.keys() != data.inputs.keys():
        unequal.append("inputs")
    if unequal:
        raise InputError(
            f"These data and the model differ in their {' and '.join(unequal)}. Score it on "
            "trajectories of the set-up that it learned from."
        )
    order = [data.fields.index(name) for name in fields]
    sampling = data.sampling if seen is None else seen.sampling
    return data._with(values=data.values[:, :, order], fields=tuple(fields), sampling=sampling)
