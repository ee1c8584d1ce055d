"""Times that are spread over several columns, such as a date and a time of day."""

import re
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np

from percnn_jax._data.units import canonical
from percnn_jax._errors import InputError
from percnn_jax._readers.names import listing, lookup, without_units
from percnn_jax._readers.tables.sheet import Table
from percnn_jax._readers.times.dates import CLOCK, DAY, clock_seconds, is_date

_SPELLINGS = {"yyyy": "year", "mon": "month", "time": "hhmm", "ms": "ms"}
_SPELLINGS |= dict.fromkeys(("doy", "jday", "day of year", "day_of_year", "dayofyear"), "d")
_TEXTS = ("date", "clock")
_RANGES = {
    "year": (1800, 2200),
    "month": (1, 12),
    "d": (0, 367),
    "h": (0, 24),
    "hhmm": (0, 2400),
    "min": (0, 59),
    "s": (0, 60),
    "ms": (0, 999),
    "fraction": (0, 1),
    "date": (18000101, 22001231),
}


def find_time_parts(table: Table, names: Sequence[str]) -> dict[str, str]:
    """The column of each part; nothing where one column is enough."""
    found: dict[str, str] = {}
    for name in names:
        if part := _part(table, name):
            found.setdefault(part, name)

    def present(*parts: str) -> dict[str, str]:
        return {part: found[part] for part in parts if part in found}

    def turns(part: str, within: str) -> bool:
        return {part, within} <= set(found) and _starts_again(table, found[part], found[within])

    whole_day = "date" if "date" in found else "d"
    if "clock" in found:
        moves = table.cells[found["clock"]].nunique() > 1
        clock = present("clock") if moves or "date" in found else {}
    elif turns("h", whole_day) or turns("min", "h") or turns("s", "min"):
        clock = present("h", "min", "s")
    else:
        clock = present("hhmm") if turns("hhmm", whole_day) else {}
    if clock:
        clock |= present("fraction", "ms" if turns("ms", [*clock][-1]) else "")

    calendar = {} if "date" in found else present("year", "month", "d")
    if len(calendar) > 1 and ("month" in calendar or clock or turns("d", "year")):
        return calendar | (clock or present("h", "min", "s"))
    parts = present(whole_day) | clock
    return parts if clock and len(parts) > 1 else {}


def _part(table: Table, name: str) -> str | None:
    if table.mostly(name, CLOCK.fullmatch):
        return "clock"
    if table.mostly(name, _is_plain_date):
        return "date"
    word = without_units(name).lower()
    part = _SPELLINGS.get(name.lower()) or (canonical(word) if len(word) > 2 else None)
    part = "fraction" if re.search(r"\bfrac.*sec|sec.*\bfrac", name, re.I) else part
    if part not in _RANGES or (word == "min" and lookup("max", table.names)):
        return None
    values, (lowest, highest) = table.numbers(name).values, _RANGES[part]
    values = values[np.isfinite(values)]
    whole = part in ("d", "h", "s", "fraction") or not (values % 1).any()
    fits = values.size and whole and lowest <= values.min() <= values.max() <= highest
    return part if fits else None


def _is_plain_date(cell: str) -> bool:
    """Spreadsheets add midnight to it."""
    clock = CLOCK.search(cell)
    return is_date(cell) and not (clock and clock_seconds(clock[0]))


def _starts_again(table: Table, name: str, within: str) -> bool:
    """Whether a column counts within each value of another, rather than from the start."""
    pairs = table.cells[[within, name]].assign(**{name: table.numbers(name).values})
    pairs = pairs.dropna().drop_duplicates()
    if pairs[name].duplicated().any():
        return True
    moves, steps = (pairs[within] != pairs[within].shift()).to_numpy()[1:], np.diff(pairs[name])
    in_order = moves.sum() + 1 == pairs[within].nunique() and (steps[~moves] > 0).all()
    return bool(in_order and (steps < 0).any() and (steps > 0).any() and not moves.all())


def joined(parts: Mapping[str, Any]) -> str:
    """One text for a time, from the cell of each of its parts."""
    if "t" in parts:
        return str(parts["t"])
    try:
        n = {k: float(str(v).replace(",", ".")) for k, v in parts.items() if k not in _TEXTS}
        hours, minutes = divmod(n.get("hhmm", 0), 100)
        seconds = 3600 * (hours + n.get("h", 0)) + 60 * (minutes + n.get("min", 0)) + n.get("s", 0)
        seconds += DAY * (n.get("d", 0) % 1)
        clock = str(parts.get("clock", "")).strip()
        if fraction := n.get("fraction", 0) + n.get("ms", 0) / 1000:
            seconds, clock = fraction + (clock_seconds(clock) if clock else seconds), ""
        clock = clock or f"{seconds // 3600:.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:09.6f}"
        if "date" in parts:
            day = re.sub(r"(T|\.0)$", "", CLOCK.sub("", str(parts["date"])))
        elif "year" in n or "month" in n:
            first = date(int(n.get("year", 2024)), int(n.get("month", 1)), 1)
            moment = first + timedelta(int(n.get("d", 1)) - 1)
            day = format(moment, "%Y-%m-%d" if "year" in n else "%d.%m.")
        else:
            return f"0d0h0min{DAY * int(n['d']) + clock_seconds(clock)}s" if "d" in n else clock
    except (ValueError, OverflowError):
        raise InputError(
            f"Cannot make a time of {listing(map(str, parts.values()))}. Choose one with --time."
        ) from None
    return f"{day} {clock}"
