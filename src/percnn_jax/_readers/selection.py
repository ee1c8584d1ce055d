"""What the flags select of the records: their frames and points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._data.averaging import intervals
from percnn_jax._data.lattice import is_even
from percnn_jax._data.units import TIMES, convert
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._readers.limits import MAX_VALUES, TooManyValuesError, check_values
from percnn_jax._readers.lines import Line, shared_times
from percnn_jax._readers.options import Options, Span
from percnn_jax._readers.record import Record


class Kept(NamedTuple):
    t: Float[np.ndarray, " time"]
    frames: list[Int[np.ndarray, " frame"]]
    """For each record."""
    groups: Int[np.ndarray, " frame"] | None
    """The time that each frame is averaged into, if any are."""
    notes: list[str]


def kept_times(records: Sequence[Record], options: Options) -> Kept:
    t, frames = shared_times(records, options.window)
    unit, groups, notes = records[0].time.unit, np.arange(len(t)), []
    if (span := options.time_bin) is not None:
        groups = _runs(t, unit, span, "--time-bin")
        if not span.unit and (spare := len(t) % int(span.length)):
            groups = groups[:-spare]
            notes.append(f"The last {spare} frame(s) don't fill a bin, and were left out.")
        t = np.bincount(groups, t[: len(groups)]) / np.bincount(groups)
        notes.append(f"Each snapshot is the mean over {span}, at its frames' mean time.")
    wanted = np.arange(len(t))
    if (span := options.time_stride) is not None:
        wanted = np.unique(_runs(t, unit, span, "--time-stride"), return_index=True)[1]
        notes.append(f"The first snapshot in every {span} was kept.")
    read = np.flatnonzero(np.isin(groups, wanted))
    averaged = None if options.time_bin is None else np.searchsorted(wanted, groups[read])
    return Kept(t[wanted], [own[read] for own in frames], averaged, notes)


def _runs(t: Float[np.ndarray, " time"], unit: str, span: Span, flag: str) -> np.ndarray:
    if not span.unit:
        if span.length > len(t):
            raise InputError(f"{flag} is {span}, and there are only {len(t)}. Lower it.")
        return np.arange(len(t)) // int(span.length)
    if unit not in TIMES:
        raise InputError(
            f"{flag} has a unit, and the times have none. Give --time-unit, or a number of frames."
        )
    return intervals(t, convert(span.length, span.unit, unit))


def check_thinning(
    lines: Sequence[Line], strides: Sequence[int], bins: Sequence[int], planes: int
) -> None:
    for name, line, stride, size in zip(AXES, lines, strides, bins):
        if stride * size > 1 and len(line.points) // size <= 2 * stride:
            flag = f"--bin {size}" if size > 1 else f"--stride {stride}"
            raise InputError(f"{flag} leaves an axis fewer than 3 points. Lower it.")
        if size > 1 and not is_even(line.points):
            raise InputError(
                f"--bin needs evenly spaced points, and {name} has none. Leave it out."
            )
    counts = [len(a.points) // (stride * size) for a, stride, size in zip(lines, strides, bins)]
    if planes * math.prod(counts) > MAX_VALUES and not all(is_even(a.points) for a in lines):
        raise TooManyValuesError(
            f"The sensors have {' × '.join(map(str, counts))} distinct coordinates, which at all "
            f"times make more than {MAX_VALUES:,} values. Round the positions and times so that "
            "they recur, or keep fewer with --window."
        )
    check_values(planes * math.prod(counts))


def units_of(record: Record, axes: str = AXES, *, fields: bool = True) -> dict[str, str]:
    units = {name: field.unit for name, field in record.fields.items() if fields}
    units |= {name: axis.unit for name, axis in zip("t" + axes, record.axes.values())}
    return {name: unit for name, unit in units.items() if unit}
