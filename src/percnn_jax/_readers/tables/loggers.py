"""The exports of LabVIEW, and of RBR's older loggers, whose times are stated in a preamble."""

import csv
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from percnn_jax._errors import InputError
from percnn_jax._readers.names import split_unit
from percnn_jax._readers.roles import COUNTER, suits
from percnn_jax._readers.tables.header import is_value, leading_stamps
from percnn_jax._readers.tables.numbers import number
from percnn_jax._readers.tables.sheet import Sheet
from percnn_jax._readers.times.dates import clock_seconds, is_date, read_dates

_RBR_UNIT = re.compile(
    r"(?m)^(?:Calibration +|Channel\[)(\d+)(?::(?:\s+[-+.\d]\S*)+ +|\]\.units=)([^-+.\d\s]\S*)"
)


class Channel(NamedTuple):
    name: str
    unit: str
    values: np.ndarray
    seconds: Float[np.ndarray, " reading"] | None
    """`None` where the file has no clock for it."""

    @property
    def heading(self) -> str:
        if not self.unit or self.unit == split_unit(self.name)[1]:
            return self.name
        return f"{self.name} ({self.unit})"


def channels_sheet(channels: Sequence[Channel], notes: Sequence[str] = ()) -> Sheet:
    """A column for each channel, and a row for each time at which any was read."""
    channels = [channel for channel in channels if len(channel.values)]
    if not channels:
        raise InputError("The channels hold no readings. Save the measurements again.")
    logged = any(map(_is_clock, channels))
    clocks = [channel.seconds for channel in channels if channel.seconds is not None]
    headings = [channel.heading for channel in channels]
    columns = [pd.Series(channel.values) for channel in channels]
    if logged or len(clocks) < len(channels):
        cells = pd.concat(columns, axis=1, ignore_index=True)
        return Sheet(cells.set_axis(cells.index + 1), headings, notes=tuple(notes))
    skew = max(abs(c - clocks[0]).max() if len(c) == len(clocks[0]) else np.inf for c in clocks)
    united = False
    if 0 < skew < np.diff(clocks[0]).min(initial=np.ptp(clocks[0])) / 2:  # One converter, in turns.
        notes = [*notes, f"The channels lie up to {skew:.2g} s apart, and got the first's times."]
    elif united := bool(skew):
        if any(len(np.unique(clock)) < len(clock) for clock in clocks):
            raise InputError("The channels have clocks that differ and repeat. Export them again.")
        columns = [column.set_axis(clock) for column, clock in zip(columns, clocks)]
        cells = pd.concat(columns, axis=1, ignore_index=True).sort_index()
        clocks, columns = [cells.index.to_numpy()], [pd.Series(cells[c].to_numpy()) for c in cells]
    cells = pd.concat([pd.Series(clocks[0]), *columns], axis=1, ignore_index=True)
    header = ["time (s)", *headings]
    return Sheet(cells.set_axis(cells.index + 1), header, notes=tuple(notes), united=united)


def _is_clock(channel: Channel) -> bool:
    """A program that logs the time itself leaves the channels' clock at an even default."""
    if not suits(channel.heading, "t", COUNTER):
        return False
    steps = np.diff([0] if channel.seconds is None else channel.seconds)
    steps = steps[steps > 0]
    even = not steps.size or np.ptp(steps) <= 0.01 * steps.max()
    return even and (len(channel.values) == 1 or pd.Series(channel.values).nunique() > 1)


def labview(raw: bytes) -> Sheet | None:
    """An `.lvm` file, whose segments follow one another in time; `None` for any other text."""
    # LabVIEW may be told to write no more than the line of names.
    whole = raw.startswith(b"LabVIEW Measurement") and b"***End_of_Header***" in raw
    if not whole and not re.match(rb"X_Value\t.*\tComment\t*\n", raw):
        return None
    text = re.sub(r"(?s)\*{3}Start_Special\*{3}.*?\*{3}End_Special\*{3}", "", raw.decode())
    delimiter = "," if re.search(r"(?m)^Separator.Comma", text[:1000]) else "\t"
    rows = csv.reader(re.split(r"(?<! ) *\n", text), delimiter=delimiter, quoting=csv.QUOTE_NONE)
    # A setting holds until it is stated again, and each line of names starts a segment.
    settings: dict[str, list[str]] = {}
    segments: list[tuple[dict[str, list[str]], list[list[str]]]] = []
    for row in filter(any, rows):
        if segments and "X_Value" not in settings and not any(map(is_value, filter(None, row))):
            row[0] = row[0] or "X_Value"  # With no column of times, its name may be left out.
        if re.match(r"[A-Z*][\w*]{1,40}$", row[0]) and row[0] != "NaN":
            settings[row[0]] = row[1:]
            if row[0] in ("X_Value", "Delta_X") and (not segments or segments[-1][1]):
                segments.append(({}, []))
        elif segments:
            if not segments[-1][1]:
                segments[-1][0].update(settings)
            segments[-1][1].append(row)
    segments = [segment for segment in segments if segment[1]]
    if not segments or "X_Value" not in segments[0][0]:
        return None
    if any(own["X_Value"] != segments[0][0]["X_Value"] for own, _ in segments):
        raise InputError("The segments differ in their channels. Save each in a file of its own.")
    names = segments[0][0]["X_Value"]
    columns = [i for i, name in enumerate(names) if name not in ("", "X_Value", "Comment")]
    channels = [_lvm_channel(segments, column) for column in columns]
    stepped = settings.get("X_Columns", [""])[0] == "No" and not any(map(_is_clock, channels))
    notes = ["The times are from Delta_X. If that is a mere default, give --times."] * stepped
    notes += [] if whole else ["LabVIEW's X_Value was taken for the time, in seconds."]
    return channels_sheet(channels, notes)


def _lvm_channel(
    segments: Sequence[tuple[dict[str, list[str]], list[list[str]]]], column: int
) -> Channel:
    """`column` counts from the second, as the settings do."""

    def setting(settings: dict[str, list[str]], key: str) -> str:
        return "".join(settings.get(key, [])[column : column + 1])

    first = segments[0][0]
    layout = first.get("X_Columns", ["Multi" if "X_Value" in first["X_Value"] else "One"])[0]
    values, clocks = [], list[np.ndarray]()
    for settings, rows in segments:
        own = _lvm_numbers(rows, column + 1)
        if layout == "No":
            start, step = _lvm_numbers([[setting(settings, k)] for k in ("X0", "Delta_X")], 0)
            seconds = np.nan_to_num(start) + step * np.arange(len(own))
        else:
            seconds = _lvm_numbers(rows, column if layout == "Multi" else 0)
        if np.isnan(seconds[~np.isnan(own)]).any():
            raise InputError("Some readings have no X_Value or Delta_X. Export them with one.")
        if clocks and seconds[0] <= np.nanmax(clocks[-1]):  # It counts from its own start.
            days = [setting(each, "Date") for each in (first, settings)]
            hours = [clock_seconds(setting(each, "Time")) for each in (first, settings)]
            later = np.diff(read_dates(days, "", "ymd")[0].values + hours)[0]
            seconds = seconds - seconds[0] + clocks[0][0] + round(later, 6)
        values.append(own)
        clocks.append(seconds)
    readings, seconds = np.concatenate(values), np.concatenate(clocks)
    kept = np.isfinite(seconds) & ~np.isnan(readings).all()
    # Under a single header, X_Value may start again with each packet, and is then no clock.
    again = (np.diff(seconds) < 0) & (seconds[1:] == seconds[0])
    stuck = again.any() or (len(seconds) > 1 and not np.ptp(seconds))
    timed = setting(first, "X_Dimension") in ("", "Time") and not stuck
    name, unit = setting(first, "X_Value"), setting(first, "Y_Unit_Label")
    return Channel(name, unit, readings[kept], seconds[kept] if timed else None)


def _lvm_numbers(rows: Sequence[Sequence[str]], column: int) -> Float[np.ndarray, " row"]:
    """LabVIEW writes no marks for thousands, so a comma is a decimal one."""
    cells = ["".join(row[column : column + 1]).replace(",", ".") for row in rows]
    try:
        return np.array([cell.strip() or "nan" for cell in cells], float)
    except ValueError:
        wrong = next(cell for cell in cells if number(cell, ".") is None)
        raise InputError(f"A channel has {wrong[:40]!r}. Write a plain number.") from None


def rbr(raw: bytes) -> Sheet | None:
    """Readings under a list of calibrations, with no header and with few times or none."""
    if not raw.startswith(b"RBR"):
        return None
    text = raw.decode()
    start = re.search(r"(?m)^Logging start +(\d\d/\d\d/\d\d +[\d:]+)", text)
    period = re.search(r"(?m)^Sample period +([\d:]+)", text)
    stated = re.search(r"Number of channels = *(\d+), number of samples = *(\d+)", text)
    if not (start and period and stated):
        return None
    channels, count = map(int, stated.groups())
    joined = re.sub(r"(?m)^([\d/]{8,10} [\d:]{8}) *\n", r"\1 ", text)  # A time above its row.
    lines = [line for line in joined.split("\n") if line.strip()]
    rows = [line.split() for line in lines[-count:]]
    above = " ".join(lines[-count - 1 : -count]).split()
    if all(row and is_date(row[0]) for row in rows[-9:]) and not any(map(is_value, above)):
        return None  # An ordinary table.
    first, _ = read_dates([start[1]], "", "ymd")
    seconds = first.values[0] + clock_seconds(period[1]) * np.arange(len(rows))
    dates = pd.Timestamp(first.epoch) + pd.to_timedelta(seconds, "s")
    for index, (row, date) in enumerate(zip(rows, dates), start=1):
        # A row may begin with its number or its time, which must be as the preamble says.
        label, readings = " ".join(row[:-channels]), row[-channels:]
        expected = ("", str(index), f"{date:%Y/%m/%d %H:%M:%S}", f"{date:%y/%m/%d %H:%M:%S}")
        if label not in expected or sum(map(is_value, readings)) < channels:
            raise InputError(
                f"{' '.join(row)[:40]!r} is not sample {index} of the {count} that "
                "the preamble states, so the times are unknown. Copy the whole file again, or "
                "export a time with each row."
            )
    cells = pd.DataFrame([[str(date), *row[-channels:]] for date, row in zip(dates, rows)])
    unit = " (°C)" * (text.count("Degrees_C") == channels)
    headed = len(above) == channels and all(map(str.isalpha, above))
    names = [(above[i] if headed else f"probe#{i + 1}") + unit for i in range(channels)]
    note = "The times are from the logging start and the sample period."
    return Sheet(cells.set_axis(cells.index + 1), ["time", *names], notes=(note,))


def with_rbr_units(sheet: Sheet, raw: bytes) -> Sheet:
    """The preamble has a unit for each channel, and their columns come first after the time."""
    if not (sheet.header and len(sheet.cells) and raw.startswith((b"RBR", b"Model="))):
        return sheet
    names = list(sheet.header)
    stamps = leading_stamps([str(cell) for cell in sheet.cells.iloc[0]])
    for channel, unit in _RBR_UNIT.findall(raw[:100_000].decode(errors="ignore")):
        column = stamps + int(channel) - 1
        if 0 < stamps <= column < len(names) and names[column] and not split_unit(names[column])[1]:
            names[column] += f" ({unit.replace('Degrees_', '°')})"
    return replace(sheet, header=names)
