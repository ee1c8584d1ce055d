"""The rows of a table as a list of readings, where the lattice of their coordinates is too big."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._data.listing import Positions
from percnn_jax._data.sparse import is_sparse, recur
from percnn_jax._errors import InputError
from percnn_jax._readers.limits import check_values
from percnn_jax._readers.lines import positions
from percnn_jax._readers.merging import merge_close
from percnn_jax._readers.names import is_symbol, listing
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import ABSENT, Field, Record, indices_of
from percnn_jax._readers.screening import screen, without_marks

Frames = Sequence[Int[np.ndarray, " time"]]


class _Rows(NamedTuple):
    """Of one trajectory."""

    times: Int[np.ndarray, " row"]
    fields: Int[np.ndarray, " row"]
    readings: Int[np.ndarray, " row"]
    places: Float[np.ndarray, "row axis"]
    values: Float[np.ndarray, " row"]


def are_scattered(records: Sequence[Record]) -> bool:
    """Whether they are tables in 2D or 3D whose rows leave a large lattice almost empty."""
    tables = [field.cells for record in records for field in record.fields.values() if field.cells]
    if len(tables) < len(records) * len(records[0].fields):
        return False
    axes = zip(*(record.space for record in records))
    shape = [len(merge_close(np.concatenate(list(map(positions, own))))[0]) for own in axes]
    return is_sparse(shape, max(int(np.bincount(cells().slots[0]).max()) for cells in tables))


def check_flags(options: Options) -> None:
    used = {
        "--crop": bool(options.crop),
        "--stride": np.any(np.not_equal(options.stride, 1)),
        "--bin": np.any(np.not_equal(options.bin, 1)),
        "--time-bin": options.time_bin,
        "--radial-average": options.radial_average,
        "--mask": options.mask is not None,
        "--flat": options.flat,
        "--dark": options.dark,
    }
    if flag := next((flag for flag, given in used.items() if given), None):
        raise InputError(
            f"{flag} works on the points of a grid, and these sensors are scattered. Leave it out. "
            "To use fewer readings, pass --window or remove rows."
        )


def without_labels(records: Sequence[Record]) -> Sequence[Record]:
    """Leave out the columns that only number the sensors."""
    names = [name for name in records[0].fields if not is_symbol(name)]
    labels = [n for n in names if all(_numbers_sensors(record.fields[n]) for record in records)]
    kept = [name for name in records[0].fields if name not in labels]
    if not (labels and kept):
        return records
    note = f"These columns were left out: {listing(labels)}."
    return [replace(r, fields={n: r.fields[n] for n in kept}).noting(note) for r in records]


def _numbers_sensors(field: Field) -> bool:
    """Whether it holds whole numbers that recur, but never at one time, as those of drifters do."""
    assert field.cells is not None
    (times, *_), values = field.cells()
    if (values % 1).any():
        return False
    distinct, labels = np.unique(values, return_inverse=True)
    at_once = np.bincount(times).max()
    few = 2 < at_once <= len(distinct) <= len(values) / 2 and recur(len(distinct), at_once)
    return bool(few) and len(np.unique(times * len(distinct) + labels)) == len(values)


def read_list(
    records: Sequence[Record], frames: Frames, options: Options
) -> tuple[Float[np.ndarray, "trajectory time field reading"], Positions, list[str]]:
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
    return values, places, notes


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
    return sensors if recur(count, ranks.max() + 1) else ranks[visits]
