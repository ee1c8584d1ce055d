"""Times in text: durations, clock times and dates."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from percnn_jax._data.units import TIMES, axis_unit, convert
from percnn_jax._errors import InputError
from percnn_jax._readers.record import Axis
from percnn_jax._readers.times.dates import (
    CLOCK,
    DAY,
    UNDATED,
    clock_seconds,
    has_zone,
    is_date,
    read_dates,
)

NUMBER = r"(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[-+]?\d+)?"
TIME_UNIT = (
    r"(?:(?:milli|micro)?sec(?:ond)?s?|msec|[mnuµμ]s|min(?:ute)?s?|hours?|hrs?|days?|weeks?|[smhd])"
    r"(?![^\W\d_])"
)
DURATION = rf"(?:{NUMBER} ?{TIME_UNIT} ?){{1,4}}"

_PART = re.compile(rf"({NUMBER}) ?({TIME_UNIT})?", re.I)
_DURATION = re.compile(rf"[-+]?(?:{DURATION})?(?:{NUMBER})?", re.I)
_ELAPSED = re.compile(r"(\d+)(?: days?,? \+?|\.)(\d+):(\d\d):(\d\d(?:\.\d+)?)")
_HOURLESS = re.compile(r"(?<= )\d\d?:\d\d\.\d+$")  # Minutes and seconds, after a date.
_NEXT = {"d": "h", "h": "min", "min": "s"}


def is_time(cell: str) -> bool:
    """Whether the text is a date, a clock time or a duration with its unit."""
    cell = cell.strip()
    if len(cell) > 60 or not re.search(r"\d", cell):
        return False
    return bool(CLOCK.fullmatch(cell) or _parts(cell, bare=False) or is_date(cell))


def read_times(
    cells: Sequence[str], heading: str = "", order: str | None = None, *, ordered: bool = True
) -> tuple[Axis, list[str]]:
    """The times of successive frames, with notes on what was assumed.

    Args:
        heading: Of their column. It may hold a time zone, or a format such as mm:ss.
        order: Of day, month and year, such as `"dmy"`.
        ordered: False if the cells are known to be shuffled.
    """
    cells = [cell.strip() for cell in cells]
    if all(CLOCK.fullmatch(cell) for cell in cells):
        return _read_clock(cells, heading, ordered)
    parts = [_parts(cell, bare=True) for cell in cells]
    if all(parts):
        return _read_durations(cells, parts), []
    clocks = [found[0] for cell in cells if (found := _HOURLESS.search(cell))]
    if len(clocks) == len(cells) and any(float(clock.split(":")[1]) % 1 for clock in clocks):
        if len({_HOURLESS.sub("", cell) for cell in cells}) > 1:
            raise InputError(f"Times such as {cells[0]!r} lack the hour. Add it, or give --times.")
        return _read_clock(clocks, heading, ordered)
    return read_dates(cells, heading, order)


def _parts(cell: str, *, bare: bool) -> list[tuple[float, str]]:
    """`[(1, "min"), (30, "s")]` from `1m30s` or `1'30`. Empty if this is no duration."""
    cell = re.sub(r"^t ?= ?|^P(?=T?\d)T?|(?<=\dD)T", "", cell)  # ISO 8601 writes PT1H30M.
    cell = re.sub(r"['′’]", "min", re.sub(r"''|[\"″]", "s", cell))
    cell = re.sub(r"^(day|hour|week|d)[ _]?([\d.]+)$", r"\2\1", cell, flags=re.I)
    if found := _ELAPSED.fullmatch(cell):
        cell = "{}d{}h{}min{}s".format(*found.groups())
    if len(cell) > 60 or not _DURATION.fullmatch(cell):
        return []
    parts: list[tuple[float, str]] = []
    for number, unit in _PART.findall(cell):
        implied = _NEXT.get(parts[-1][1], "") if parts else ""  # 1h30 ends in minutes.
        sign = -1 if cell.startswith("-") else 1
        parts.append((sign * float(number.replace(",", ".")), axis_unit(unit, "t") or implied))
    return parts if bare or (parts and parts[0][1]) else []


def _read_durations(cells: Sequence[str], parts: Sequence[list[tuple[float, str]]]) -> Axis:
    units = {unit for own in parts for _, unit in own if unit}
    for cell, own in zip(cells, parts):
        if len(units) > 1 and any(number and not unit for number, unit in own):
            raise InputError(f"The time {cell!r} lacks a unit, and the others differ. Write one.")
    least = min(units, key=lambda unit: TIMES[unit][0], default="")
    values = np.array([sum(convert(number, unit, least) for number, unit in own) for own in parts])
    return Axis(values, least, clocked=least == "s" and max(map(len, parts)) == 4)


def _read_clock(cells: Sequence[str], heading: str, ordered: bool) -> tuple[Axis, list[str]]:
    seconds, notes = np.array([clock_seconds(cell) for cell in cells]), []
    period = DAY
    if all(re.fullmatch(r"\d+:\d\d([.,]\d+)?", cell) for cell in cells):
        decimals = any(re.search("[.,]", cell) for cell in cells)
        if decimals or re.search(r"\bm(m|in)?\W+s(s|ec)?\b", heading, re.I):
            seconds, period = np.array([clock_seconds(f"0:{cell}") for cell in cells]), 3600
        else:
            notes.append(
                f"Times such as {cells[-1]!r} were read as hours and minutes. If they are minutes "
                "and seconds, put (mm:ss) in their heading, or give --times."
            )
    if seconds.max() < period:
        unwrapped = past_midnight(seconds, period, ordered)
        if (unwrapped != seconds).any():
            notes.append("The clock starts again from 0, and was counted on.")
        seconds = unwrapped
    return Axis(seconds, "s", epoch=UNDATED, utc=has_zone(cells[0]), clocked=True), notes


def past_midnight(
    seconds: Float[np.ndarray, " frame"], period: float = DAY, ordered: bool = True
) -> Float[np.ndarray, " frame"]:
    """Times of day, with a day more after each midnight."""
    steps = np.diff(seconds)
    back = steps <= -period / 2
    if ordered and not ((steps < 0) & ~back).any():
        return seconds + period * np.concatenate([[0], np.cumsum(back)])
    # Out of order, only a long pause can tell where the record starts.
    distinct = np.unique(seconds)
    gaps = np.diff(distinct)
    if gaps.max(initial=0) <= period / 2:
        return seconds
    return seconds + period * (seconds <= distinct[gaps.argmax()])


def from_datetime64(times: np.ndarray) -> Axis:
    """NumPy's dates or durations."""
    if times.dtype.kind == "m":
        return Axis(times / np.timedelta64(1, "s"), "s", clocked=True)
    times = times.astype("datetime64[us]")
    first = np.nanmin(times)
    return Axis((times - first) / np.timedelta64(1, "s"), "s", epoch=first.item(), clocked=True)
