"""A lattice that is almost empty, as the list of its readings, and the way back."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from percnn_jax._data.measurements import Data

_SMALL = 2**12  # Points of a lattice that costs little, however empty it is.
_SPARSE = 32  # Points of the lattice for each reading of the fullest snapshot.
_PADDING = -1

Index = tuple[Int[np.ndarray, " reading"], ...]


def is_sparse(shape: Sequence[int], fullest: int) -> bool:
    """For a lattice of this shape, whose fullest snapshot has so many readings of one field."""
    return len(shape) > 1 and math.prod(shape) > max(_SMALL, _SPARSE * fullest)


def recur(sensors: int, fullest: int) -> bool:
    """Whether so many positions are few enough for each to keep a place in the list."""
    return sensors <= 2 * fullest


def listed(data: Data, *, in_place: bool = False) -> Data:
    """The data themselves, unless they are a sparse lattice that the model's grid doesn't follow.

    With `in_place`, each position keeps its index even if it is seldom read.
    """
    if data._listed or data.fills_domain or data.mask is not None or data.sampling == "mean":
        return data
    present = np.isfinite(data.values).reshape(*data.values.shape[:3], -1)
    if not is_sparse(data.shape, int(present.sum(axis=3).max())):
        return data
    rows = [_points(own, in_place) for own in present.any(axis=2)]
    points = np.full((*present.shape[:2], max(len(p) for own in rows for p in own)), _PADDING)
    for trajectory, time in np.ndindex(points.shape[:2]):
        points[trajectory, time, : len(rows[trajectory][time])] = rows[trajectory][time]
    padding, index = points == _PADDING, np.unravel_index(points.clip(0), data.shape)
    positions = np.stack([x[own] for x, own in zip(data.coordinates, index)], axis=-1)
    positions[padding] = np.nan

    def picked(
        array: Float[np.ndarray, "trajectory time field *space"],
    ) -> Float[np.ndarray, "trajectory time field reading *ones"]:
        outer = (own[..., None] for own in np.indices(present.shape[:3], sparse=True))
        own = np.broadcast_to(array, data.values.shape)[*outer, *(i[:, :, None] for i in index)]
        own = np.where(padding[:, :, None], np.nan, own)
        return own.reshape(*own.shape, *[1] * (data.ndim - 1))

    sigma = None if data.sigma is None else picked(data.sigma)
    return data._with(values=picked(data.values), positions=positions, sigma=sigma)


def _points(read: Bool[np.ndarray, "time point"], in_place: bool) -> list[Int[np.ndarray, " _"]]:
    """The points that the list holds at each time of one trajectory."""
    sensors = np.flatnonzero(read.any(axis=0))
    if in_place or recur(len(sensors), int(read.sum(axis=1).max())):
        return [sensors] * len(read)
    return list(map(np.flatnonzero, read))


def on_lattice(data: Data, lattice: Data) -> tuple[Index, Index]:
    """Of `data = listed(lattice)`: each reading's (trajectory, time, reading), and its point."""
    assert data.positions is not None
    placed = np.isfinite(data.positions[..., 0])
    points = (x.searchsorted(own) for x, own in zip(lattice.coordinates, data.positions[placed].T))
    return np.nonzero(placed), tuple(points)
