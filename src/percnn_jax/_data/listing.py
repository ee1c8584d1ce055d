"""Measurements as a list of readings, each with a position that may change with time.

The readings run along the first axis of space. The other axes have length 1, so that what
broadcasts against a grid also broadcasts against a list.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from percnn_jax._data.arrays import as_real, stack_fields
from percnn_jax._errors import InputError

Positions = Float[np.ndarray, "trajectory time reading axis"]
Places = tuple[Float[np.ndarray, "time *space"], ...]
"""For each axis, the coordinate of every value of one trajectory."""


def as_list(
    values: Any, fields: Sequence[str] | None, times: int, positions: Any
) -> tuple[Float[np.ndarray, "trajectory time field reading *ones"], tuple[str, ...], Positions]:
    """The values, their fields' names, and a position for each."""
    given = as_real(positions, "the positions")
    if given.ndim not in (2, 3, 4) or given.shape[-1] not in (2, 3):
        raise InputError(
            "Expected the positions as ([[trajectory,] t,] reading, axis) with 2 or 3 axes, got "
            f"the shape {given.shape}. For sensors on a line, give x."
        )
    readings, ndim = given.shape[-2:]
    ones = (1,) * (ndim - 1)
    if not isinstance(values, Mapping) and (values := as_real(values, "the values")).ndim > 4:
        array, names = stack_fields(values, fields, (times, readings, *ones))  # As `Data` has them.
    else:
        array, names = stack_fields(values, fields, (times, readings))
    array = array.reshape(*array.shape[:3], readings)
    try:
        placed = np.broadcast_to(given, (len(array), times, readings, ndim))
    except ValueError:
        raise InputError(
            f"The positions have the shape {given.shape}, but there are {len(array)} "
            f"trajectory(ies) of {times} times. Order them as ([[trajectory,] t,] reading, axis)."
        ) from None
    known = np.isfinite(placed).all(axis=3)
    if (np.isfinite(array).any(axis=2) & ~known).any():
        raise InputError("A reading has no position. Give it one, or make its value NaN.")
    placed = np.where(known[..., None], placed, np.nan)
    if stay_in_place(placed):  # A sensor is still there when it skips a reading.
        placed[:] = np.fmax.reduce(placed, axis=1, keepdims=True)
    return array.reshape(*array.shape, *ones), names, placed


def distinct_coordinates(positions: Positions) -> list[Float[np.ndarray, " _"]]:
    return [np.unique(x[~np.isnan(x)]) for x in np.moveaxis(positions, -1, 0)]


def stay_in_place(positions: Positions) -> bool:
    """Whether each reading of a trajectory has one position, wherever it has any."""
    return not (np.fmax.reduce(positions, axis=1) > np.fmin.reduce(positions, axis=1)).any()


def lattice_places(coordinates: Sequence[Float[np.ndarray, " _"]], times: int) -> Places:
    """These are views, which take no memory."""
    shape = (times, *map(len, coordinates))
    return tuple(np.broadcast_to(x, shape) for x in np.ix_(*coordinates))


def list_places(positions: Float[np.ndarray, "time reading axis"]) -> Places:
    shape = (*positions.shape[:2], *[1] * (positions.shape[2] - 1))
    return tuple(x.reshape(shape) for x in np.moveaxis(positions, -1, 0))
