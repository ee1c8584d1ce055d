"""Bring records onto one clock and into the same units."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from percnn_jax._data.units import LENGTHS, TIMES, convert
from percnn_jax._errors import InputError
from percnn_jax._readers.names import listing
from percnn_jax._readers.options import Options, per_axis
from percnn_jax._readers.quantities import apart, beside
from percnn_jax._readers.record import Axis, Record
from percnn_jax._readers.times.dates import DAY, UNDATED


def agree(records: Sequence[Record], options: Options) -> list[Record]:
    """Records with the coordinates that the flags give them, in the units of the first."""
    kinds = apart([_with_flags(record, options) for record in records])
    records = [record for kind in kinds for record in same_units(kind, "trajectories")]
    times, notes = on_one_clock([record.time for record in records])
    if times[0].clocked:
        times, note = _elapsed(times, options.time_unit)
        notes.append(note)
    elif options.time_unit:
        if not times[0].unit:
            notes.append(f"The times have no unit, and are taken to be in {options.time_unit}.")
        times = [axis.to(options.time_unit) for axis in times]
    timed = [record.with_axes(t=axis).noting(*notes) for record, axis in zip(records, times)]
    return [*map(beside, timed, timed[len(kinds[0]) :])] if len(kinds) > 1 else timed


def with_times(record: Record, options: Options) -> Record:
    """With those of `--times`, if it has not been given them already."""
    if options.times is None or record.time.given:
        return record
    if len(options.times) != len(record.time):
        raise InputError(
            f"--times has {len(options.times)} times for {len(record.time)} frames. "
            "Give one for each, in the file's order."
        )
    return record.with_axes(t=replace(options.times, given=True))


def _with_flags(record: Record, options: Options) -> Record:
    record = with_times(record, options)
    axes, space = dict(record.axes), record.roles
    if options.dt and not record.time.given:
        axes["t"] = _stepped(record.time, options.dt, options.dt_unit, "t")
    if options.positions is not None:
        if record.shape != (len(options.positions),):
            raise InputError(
                f"--positions has {len(options.positions)} positions for a grid of "
                f"{' × '.join(map(str, record.shape))}. Give one for each sensor."
            )
        axes[space[0]] = options.positions
    elif options.dx is not None and space:
        for role, step in zip(space, per_axis(options.dx, len(space), "--dx")):
            axes[role] = _stepped(axes[role], step, options.dx_unit, role)

    for role in (*space, "t"):
        if axes[role].lacks_step:
            flags = "--dt (or --times)" if role == "t" else "--dx, as in --dx 0.5um for a pixel"
            raise InputError(
                f"The file has no {role} coordinates. Give the step with {flags}, "
                f"or name them with {'--time' if role == 't' else '--space'}."
            )
    axes["t"] = axes["t"].spaced(0)
    axes = {role: replace(axis, place=record.axes[role].place) for role, axis in axes.items()}
    return replace(record, axes=axes)


def _stepped(axis: Axis, step: float, unit: str, role: str) -> Axis:
    if axis.counted:
        same = axis.step is not None and np.isclose(axis.step, step, rtol=1e-3, atol=0)
        return replace(axis, step=step, unit=unit or (axis.unit if same else ""))
    if axis.stamped:
        return Axis.counting(len(axis), step, unit)
    values, flag = axis.values, "--dt" if role == "t" else "--dx"
    if axis.clocked or (values % 1).any() or np.diff(np.sort(values)).min(initial=np.inf) != 1:
        raise InputError(f"The file has its own {role} coordinates. Leave out {flag}.")
    # Whole numbers one apart count pixels or frames.
    return Axis(values if role == "t" else values - values.min(), unit, counted=True, step=step)


def same_units(records: Sequence[Record], kind: str) -> list[Record]:
    """The fields and positions in the first unit that is stated for each."""
    first = records[0]
    for record in records:
        if set(record.fields) != set(first.fields):
            raise InputError(
                f"The {kind} differ in their fields: {listing(first.fields)} against "
                f"{listing(record.fields)}. Choose shared ones with --fields."
            )
        if len(record.space) != len(first.space):
            raise InputError(f"One of the {kind} lies on another grid. Give matching ones.")
    notes: list[str] = []
    units = {n: _shared(n, [r.fields[n].unit for r in records], notes) for n in first.fields}
    stated = [axis.unit for record in records for axis in record.space]
    # Degrees east and degrees north stay what they are.
    lengths = set(stated) <= {"", *LENGTHS}
    space = [
        _shared("position", stated if lengths else [r.space[i].unit for r in records], notes)
        for i in range(len(first.space))
    ]

    def converted(record: Record) -> Record:
        fields = {name: record.fields[name].to(unit) for name, unit in units.items()}
        axes = dict(zip(first.axes, [record.time, *map(Axis.to, record.space, space)]))
        return replace(record, fields=fields, axes=axes).noting(*notes)

    return list(map(converted, records))


def _shared(name: str, units: Sequence[str], notes: list[str]) -> str:
    """The first unit that is stated. What becomes of the others is added to `notes`."""
    first, *others = [unit for unit in dict.fromkeys(units) if unit] or [""]
    if others:
        notes.append(f"Values of {name} in {', '.join(others)} were converted to {first}.")
    if first and "" in units:
        notes.append(f"Some values of {name} have no unit, and are taken to be in {first}.")
    return first


def on_one_clock(times: Sequence[Axis]) -> tuple[list[Axis], list[str]]:
    """The times in one unit, and from one epoch where they have any."""
    notes: list[str] = []
    lead = next((axis for axis in times if axis.unit and not axis.clocked), None)
    if any(axis.clocked for axis in times) and not all(axis.clocked for axis in times):
        if lead is None:
            raise InputError(
                "Some files have dates or clock times, and others numbers with no unit. "
                "State that unit in their heading, as in 'time (h)'."
            )
        notes.append(f"Dates and clock times were converted to {lead.unit}.")
    stated = [lead.unit if lead and axis.clocked else axis.unit for axis in times]
    unit = _shared("time", stated, notes)
    dated = [axis.epoch for axis in times if axis.epoch and not _is_undated(axis)]
    if len(set(dated)) > 1 and any(axis.doubtful for axis in times):
        raise InputError("The date order is ambiguous. Pass --date-order dmy, mdy or ymd.")
    epoch = min(dated, default=times[0].epoch)
    shared = []
    for axis in times:
        values = convert(axis.values, axis.unit, unit)
        if lead and axis.clocked and axis.epoch and not (lead.epoch and not _is_undated(axis)):
            values = values - values.min()
        elif epoch and axis.epoch and axis.epoch != epoch and not _is_undated(axis):
            values = values + convert((axis.epoch - epoch).total_seconds(), "s", unit)
        shared.append(
            replace(axis, values=values, unit=unit, epoch=epoch, clocked=axis.clocked and not lead)
        )
    if lead and lead.epoch and epoch:
        notes.append(f"Times are in {TIMES[unit][1]} since {epoch.isoformat()}{_zone(times)}.")
    return shared, notes


def _zone(times: Sequence[Axis]) -> str:
    return " UTC" * any(axis.utc for axis in times)


def _is_undated(axis: Axis) -> bool:
    return axis.clocked and axis.epoch == UNDATED


def _elapsed(times: Sequence[Axis], unit: str) -> tuple[list[Axis], str]:
    """Since the first moment, by default in the largest unit that no step is shorter than."""
    epoch, first = times[0].epoch, min(axis.values.min() for axis in times)
    since = ""
    if epoch is None or (epoch == UNDATED and first < 3600):  # A stopwatch, not a clock.
        first, moment = 0.0, None
    else:
        moment = epoch + timedelta(seconds=first)
        since = (
            f" since {(moment.time() if epoch == UNDATED else moment).isoformat()}{_zone(times)}"
        )
    steps = np.concatenate([np.diff(np.unique(axis.values)) for axis in times])
    shortest = steps.min(initial=np.inf)
    unit = unit or next((u for u in ("d", "h", "min") if TIMES[u][0] <= shortest * 1.000001), "s")
    elapsed = [convert((axis.values - first).round(6), "s", unit) for axis in times]
    axes = [Axis(own, unit, epoch=moment, doubtful=times[0].doubtful) for own in elapsed]
    return axes, f"Times are in {TIMES[unit][1]}{since}."


def epoch_in(notes: Sequence[str]) -> datetime | None:
    """The moment at which the time is 0, from the note that this module writes on it."""
    for note in notes:
        if found := re.fullmatch(r"Times are in \w+ since ([\d-]{10}T)?([\d:.]+)( UTC)?\.", note):
            return datetime.fromisoformat((found[1] or f"{UNDATED.date()}T") + found[2])
    return None


def on_clock_of(clock: Axis, time: Axis) -> tuple[Axis, list[str]]:
    """An input's times in the unit of the data's `clock`, and from the same moment."""
    stopwatch = _is_undated(time) and time.values.min() < 3600 and not clock.epoch
    epoch, notes = None if stopwatch else time.epoch, []
    if epoch and not clock.epoch:
        raise InputError(
            "It has dates or clock times, but nothing says when the data's t = 0 was. Write "
            "the times of both in the same way."
        )
    if time.clocked and not clock.unit:
        raise InputError("Its times have a unit, and the data's have none. Give --time-unit.")
    if bool(time.unit) != bool(clock.unit):
        notes.append(f"Its times and the data's are both taken to be in {time.unit or clock.unit}.")
    values = convert(time.values, time.unit, clock.unit)
    if clock.epoch and not epoch:
        notes.append("Its times have no date, and are taken to count from the data's t = 0.")
    elif clock.epoch and epoch:
        lead = (epoch - clock.epoch).total_seconds()
        start = lead + convert(time.values.min(), time.unit, "s")
        if (time.doubtful or clock.doubtful) and epoch.date() != clock.epoch.date():
            raise InputError("The date order is ambiguous. Pass --date-order dmy, mdy or ymd.")
        if _is_undated(time) or clock.epoch.date() == UNDATED.date():
            lead -= DAY * round(start / DAY)  # Without a date, the two start on the nearest day.
        values = values + convert(lead, "s", clock.unit)
    return Axis(values, clock.unit), notes
