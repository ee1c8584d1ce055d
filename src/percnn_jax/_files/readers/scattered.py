"""The rows of a table as a list of readings, where a lattice of their coordinates would be huge."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._data.lattice import fit_lattices, is_even
from percnn_jax._data.listing import Positions
from percnn_jax._errors import InputError
from percnn_jax._files.readers.limits import MAX_VALUES, check_values
from percnn_jax._files.readers.lines import positions
from percnn_jax._files.readers.merging import merge_close
from percnn_jax._files.readers.options import Options
from percnn_jax._files.readers.record import ABSENT, Record, indices_of
from percnn_jax._files.readers.screening import screen, without_marks

_SMALL, _PICTURE = 2**12, 2**16  # Points of any lattice, and of an even one, that cost little.
_SPARSE = 32  # Points of the lattice for each reading of the fullest snapshot.

Frames = Sequence[Int[np.ndarray, " time"]]


class LatticeNeededError(InputError):
    """What was asked for has no meaning for a list."""


class Listed(NamedTuple):
    values: Float[np.ndarray, "trajectory time field reading"]
    positions: Positions
    notes: list[str]


class _Rows(NamedTuple):
    """Of one trajectory."""

    times: Int[np.ndarray, " row"]
    fields: Int[np.ndarray, " row"]
    readings: Int[np.ndarray, " row"]
    places: Float[np.ndarray, "row axis"]
    values: Float[np.ndarray, " row"]


def are_scattered(records: Sequence[Record]) -> bool:
    """Whether they are tables in 2D or 3D whose rows leave a large lattice almost empty."""
    ndim = len(records[0].space)
    tables = [field.cells for record in records for field in record.fields.values() if field.cells]
    if ndim < 2 or len(tables) < len(records) * len(records[0].fields):
        return False
    axes = _distinct(records)
    points = math.prod(map(len, axes))
    if points <= _SMALL:
        return False
    if points <= _SPARSE * max(np.bincount(cells().slots[0]).max() for cells in tables):
        return False
    return points > _PICTURE or not all(is_even(own.points) for own in fit_lattices(axes))


def lattice_fits(records: Sequence[Record], times: int) -> bool:
    planes = len(records) * times * len(records[0].fields)
    return planes * math.prod(map(len, _distinct(records))) <= MAX_VALUES


def _distinct(records: Sequence[Record]) -> list[Float[np.ndarray, " _"]]:
    axes = zip(*(record.space for record in records))
    return [merge_close(np.concatenate(list(map(positions, own))))[0] for own in axes]


def check_flags(options: Options) -> None:
    used = {
        "--crop": bool(options.crop),
        "--stride": np.any(np.not_equal(options.stride, 1)),
        "--bin": np.any(np.not_equal(options.bin, 1)),
        "--mask": options.mask is not None,
        "--flat": options.flat,
        "--dark": options.dark,
    }
    if flag := next((flag for flag, given in used.items() if given), None):
        raise LatticeNeededError(
            f"{flag} works on the points of a grid, and these sensors are scattered. Leave it out. "
            "To use fewer readings, pass --window or remove rows."
        )


def read_list(records: Sequence[Record], frames: Frames, options: Options) -> Listed:
    """`frames` are each record's, for each of the shared times."""
    names, notes = list(records[0].fields), []
    tables = [_rows(record, names, own) for record, own in zip(records, frames)]
    shape = len(records), len(frames[0]), max(rows.readings.max(initial=0) for rows in tables) + 1
    check_values(math.prod(shape) * len(names))
    values = np.full((*shape[:2], len(names), shape[2]), np.nan)
    places = np.full((*shape, len(records[0].space)), np.nan)
    for trajectory, rows in enumerate(tables):
        measured = without_marks(rows.values, options.missing)
        values[trajectory, rows.times, rows.fields, rows.readings] = measured
        places[trajectory, rows.times, rows.readings] = rows.places
    for number, name in enumerate(names):
        values[:, :, number], more = screen(values[:, :, number], name)
        notes += more
    return Listed(values, places, notes)


def _rows(record: Record, names: Sequence[str], frames: Int[np.ndarray, " time"]) -> _Rows:
    cells = [read() for name in names if (read := record.fields[name].cells)]
    fields = np.repeat(np.arange(len(cells)), [len(own.values) for own in cells])
    index = np.concatenate([own.slots for own in cells], axis=1)
    values = np.concatenate([own.values for own in cells])
    # Frames outside the window, and the slot that stands for `ABSENT`, keep no time.
    times = indices_of(frames, len(record.time) + 1)[index[0]]
    kept = times != ABSENT
    times, space = times[kept], index[1:, kept]
    places = np.column_stack([positions(axis)[own] for axis, own in zip(record.space, space)])
    return _Rows(times, fields[kept], _readings(times, space), places, values[kept])


def _readings(
    times: Int[np.ndarray, " row"], space: Int[np.ndarray, "axis row"]
) -> Int[np.ndarray, " row"]:
    """Sensors that recur each keep a place in the list. Others fill it in the order of the rows."""
    import pandas as pd  # Only tables need it.

    if not len(times):
        return times
    sensors = pd.DataFrame(space.T).groupby(list(range(len(space))), sort=False).ngroup().to_numpy()
    count = sensors.max() + 1
    visits, pairs = pd.factorize(times * count + sensors)
    ranks = pd.Series(pairs).groupby(pairs // count).cumcount().to_numpy()
    return sensors if count <= 2 * (ranks.max() + 1) else ranks[visits]
