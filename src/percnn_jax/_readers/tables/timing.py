"""The time of each row."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from percnn_jax._data.units import convert
from percnn_jax._errors import InputError
from percnn_jax._readers.merging import merge_close
from percnn_jax._readers.names import listing, unit_of
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Axis
from percnn_jax._readers.tables.sheet import Table
from percnn_jax._readers.tables.time_parts import joined
from percnn_jax._readers.times.disguised import SORTED, unmask
from percnn_jax._readers.times.stamps import stamp_in
from percnn_jax._readers.times.written import is_time, read_times

REMEASURED = 0.1
"""The share of rows that may repeat a time and position. More are replicates, or a mistake."""
TOO_COARSE = "If the clock is too coarse, give the rows' step, as in --dt 0.1s, or --times."

Rows = Int[np.ndarray, " row"]
Timed = tuple[Axis, Rows, list[str]]
"""The times, the frame of each row, and notes."""


class Written(NamedTuple):
    """The times as they stand in the table."""

    codes: Rows
    distinct: np.ndarray
    """Numbers, or text."""
    heading: str = ""
    unit: str = ""


def written_times(table: Table, columns: Mapping[str, str], rows: Rows) -> Written | None:
    """From the time's columns, or from lines such as `t = 2` above each block of rows."""
    names = list(columns.values())
    heading, unit = " ".join(names), unit_of(columns.get("t", ""), "t")
    if "t" in columns:
        numbers = table.numbers(heading)
        if np.isfinite(numbers.values[rows]).all() and not numbers.unit:
            codes, distinct = pd.factorize(numbers.values[rows])
            if not unit and _are_serial_dates(distinct, heading):
                unit = "d"
                table.notes.append("The times look like a spreadsheet's dates, which count days.")
            return Written(codes, distinct, heading, unit)
    elif columns:
        table.notes.append(f"The time was put together from {listing(names)}.")
    if columns:
        cells = table.cells[names].iloc[rows]
        codes = cells.groupby(names, sort=False).ngroup().to_numpy()
        texts = [joined(dict(zip(columns, r))) for r in cells.drop_duplicates().to_numpy(object)]
        return Written(codes, np.array(texts), heading, unit)
    stamps = {n: stamp for n, text in sorted(table.remarks.items()) if (stamp := stamp_in(text))}
    blocks = np.searchsorted(list(stamps), table.cells.index[rows]) - 1
    if not stamps or blocks.min() < 0:
        return None
    codes, cells = pd.factorize(np.array(list(stamps.values()))[blocks])
    return Written(codes, cells if any(map(is_time, cells)) else cells.astype(float))


def _are_serial_dates(times: np.ndarray, heading: str) -> bool:
    """Between 1982 and 2064, and either called dates or in fractions that only a day would give."""
    minutes, hundredths = 1440 * times, 100 * times
    of_a_day = (
        abs(minutes - minutes.round()).max() < 0.01 < abs(hundredths - hundredths.round()).max()
    )
    return 3e4 < times.min() <= times.max() < 6e4 and (of_a_day or "date" in heading.lower())


def frames_of(written: Written, sensors: Rows, options: Options) -> Timed:
    """The times of one trajectory, in the file's order, and the frame of each row.

    `sensors` numbers the positions and species. How they recur shows the order of the rows.
    """
    codes = written.codes
    changes = np.diff(codes) != 0
    moves = np.diff(sensors) != 0
    pairs = pd.unique(codes * (sensors.max() + 1) + sensors)
    if len(pairs) == len(codes) or moves.sum() < changes.sum() > 0 < moves.sum():
        frames, sequence = pd.factorize(codes)
    else:  # A time may come round again, on the next day.
        frames = np.concatenate([[0], np.cumsum(changes)])
        sequence = codes[np.concatenate([[True], changes])]
    if options.times is not None:
        if len(options.times) != len(sequence):
            frames, sequence = pd.factorize(codes)
        return Axis.counting(len(sequence)), frames, []

    ordered = len(codes) < 2 or not (changes & moves).mean() > 0.5 or len(sequence) == len(codes)
    cells = written.distinct[sequence]
    if cells.dtype.kind == "f":
        axis, notes = unmask(Axis(cells, written.unit), ordered=ordered)
    else:
        axis, notes = read_times(
            cells.tolist(), written.heading, options.date_order, ordered=ordered
        )
        axis, steps = replace(axis, unit=axis.unit or written.unit), np.diff(axis.values)
        if ordered and (steps < 0).any() and (steps > 0).any():
            notes = [*notes, SORTED]
    # Dates are exact but for a spreadsheet's rounding, even a year into the record.
    distinct, slots = merge_close(axis.values[frames], sensors, 0.005 if axis.clocked else np.inf)
    return replace(axis, values=distinct), slots, notes


def with_jumps(time: Axis, frames: Rows) -> tuple[Axis, Rows]:
    """In the log of an input, a time that is written twice is a jump from one value to the next."""
    times = time.values[frames]
    again = np.diff(times, prepend=np.nan) == 0
    gap = np.diff(time.values).min(initial=np.inf)
    instant = min(1e-6 * np.ptp(times), gap / 2) * (1 if times[-1] >= times[0] else -1)
    distinct, slots = np.unique(times + instant * again, return_inverse=True)
    return replace(time, values=distinct), slots


def frames_by_repeats(table: Table, sensors: Rows, options: Options) -> tuple[Axis, Rows]:
    """With no time, the second row of a sensor belongs to the second frame."""
    counts = np.bincount(pd.factorize(sensors)[0])
    if len(sensors) <= len(counts) + max(REMEASURED * len(counts), len(counts) > 1):
        return Axis.counting(1), np.zeros(len(sensors), int)
    if np.ptp(counts) or (options.dt is None and options.times is None):
        raise InputError(
            f"No column is plainly the time. Pass --time, one of {listing(table.names)}; or if the "
            "rows repeat for each time, with none absent, give --dt or --times."
        )
    return Axis.counting(counts[0]), _turns(sensors)


def frames_by_flags(written: Written, sensors: Rows, options: Options) -> Timed | None:
    """A log may be faster than its clock. `None` unless the flags give each reading a time."""
    if options.dt is None and options.times is None:
        return None
    turns = _turns(sensors)
    if (count := turns.max() + 1) <= (1 + REMEASURED) * len(np.unique(written.codes)):
        return None
    if options.times is not None:
        return (Axis.counting(count), turns, []) if len(options.times) == count else None
    stamps, frames, notes = frames_of(written, sensors, options)
    if not stamps.unit or not 1 < len(stamps) < count:  # Bare numbers may count the frames.
        return None
    step = convert(options.dt, options.dt_unit, stamps.unit)
    times = stamps.values[0] + step * np.arange(count)
    if np.ptp(times[turns] - stamps.values[frames]) > np.diff(stamps.values).min():
        return None  # The stamps don't bear that step out.
    note = "Rows that share a time are successive readings, --dt apart from the first on."
    return replace(stamps, values=times, given=True), turns, [*notes, note]


def _turns(sensors: Rows) -> Rows:
    """How many rows of the same sensor lie above each."""
    return pd.Series(sensors).groupby(sensors).cumcount().to_numpy()
