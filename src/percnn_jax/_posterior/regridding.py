"""Measurements interpolated onto a lattice over the domain, for priors and first guesses only."""

import numpy as np
from jaxtyping import Float
from scipy.interpolate import RBFInterpolator, make_interp_spline
from scipy.spatial import KDTree

from percnn_jax._data.measurements import Data, conditions_of, places_of
from percnn_jax._numerics.boundaries import AXES, MIN_POINTS, closed_or_periodic

_AT_ONCE, _NEAREST = 1000, 40  # Readings in a spline through all, and else in each local one.

Points = Float[np.ndarray, "point axis"]
PerPoint = Float[np.ndarray, " point"]


def regridded(data: Data) -> Data:
    present = np.isfinite(data.values).reshape(*data.values.shape[:3], -1).sum(axis=3)
    usual, run = np.median(present[present > 0]), 1
    if not data._stationary or (data._scattered and not data._listed):
        # A few sensors that move show a shape only over a run of frames. So share the readings out
        # about evenly between time and the axes of space.
        enough = present.sum(axis=1).max() ** (data.ndim / (data.ndim + 1)) / 2
        run = max(1, int(enough / usual))
    count = int(np.clip((run * usual) ** (1 / data.ndim), MIN_POINTS, 128))
    periodic, lengths = conditions_of(data).periodic, np.ptp(data.extent, axis=1)
    axes = [np.linspace(*ends, count, endpoint=not p) for ends, p in zip(data.extent, periodic)]
    lattice = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, data.ndim) / lengths
    interpolate = _splined if data._listed else _averaged
    values = np.full((*present.shape, len(lattice)), np.nan)
    for trajectory, field in zip(*np.nonzero(present.any(axis=1))):
        frames, places = np.flatnonzero(present[trajectory, :, field]), places_of(data, trajectory)
        if run > 1 and not data._listed:
            whole = _through_time(data, trajectory, field, lattice)
            values[trajectory, frames, field] = whole[frames]
            continue
        runs, shapes = np.array_split(frames, max(1, len(frames) // run)), []
        for part in runs:
            known = np.isfinite(readings := data.values[trajectory, part, field])
            sensors = np.column_stack([x[part][known] for x in places]) / lengths
            shapes.append(interpolate(sensors, readings[known], lattice))
        if run > 1:
            middles = [data.t[part].mean() for part in runs]
            shapes = make_interp_spline(middles, shapes, k=min(1, len(runs) - 1))(data.t[frames])
        values[trajectory, frames, field] = shapes
    plain = {"boundary": closed_or_periodic(periodic), "wall": "point", "extent": data.extent}
    values = values.reshape(*present.shape, *[count] * data.ndim)
    return Data(values, t=data.t, **dict(zip(AXES, axes)), fields=data.fields, **plain)  # type: ignore[arg-type]


def _through_time(
    data: Data, trajectory: int, field: int, lattice: Points
) -> Float[np.ndarray, "time point"]:
    """One spline in time and space, for readings that each have a place of their own."""
    known = np.isfinite(readings := data.values[trajectory, :, field])
    ages, lengths = (data.t - data.t[0]) / np.ptp(data.t), np.ptp(data.extent, axis=1)
    places = np.column_stack([x[known] for x in places_of(data, trajectory)]) / lengths
    sensors = np.column_stack([ages[np.nonzero(known)[0]], places])
    at = np.column_stack([ages.repeat(len(lattice)), np.tile(lattice, (len(ages), 1))])
    return _splined(sensors, readings[known], at).reshape(len(ages), -1)


def _averaged(sensors: Points, values: PerPoint, at: Points) -> PerPoint:
    if sensors.shape[1] == 1:
        return np.interp(at[:, 0], sensors[:, 0], values)
    distances, nearest = KDTree(sensors).query(at, k=np.arange(1, min(len(values), 6) + 1))
    return np.average(values[nearest], axis=-1, weights=1 / (distances**3 + 1e-12))


def _splined(sensors: Points, values: PerPoint, at: Points) -> PerPoint:
    """A thin-plate spline. The steps of an average would pass for detail in the start's prior."""
    spacing = len(values) ** (-1 / sensors.shape[1])
    nearest = _NEAREST if len(values) > _AT_ONCE else None
    try:
        spline = RBFInterpolator(sensors, values, nearest, smoothing=0.1 * spacing**2)
        return spline(at).clip(values.min(), values.max())
    except (ValueError, np.linalg.LinAlgError):  # Too few sensors, or all in a line or a plane.
        return _averaged(sensors, values, at)
