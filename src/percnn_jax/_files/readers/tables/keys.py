"""The columns that say when, where and of what each row is."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from percnn_jax._data.units import TIMES, canonical
from percnn_jax._errors import InputError
from percnn_jax._files.readers.limits import MAX_FIELDS
from percnn_jax._files.readers.names import (
    CONSTANT,
    COUNTER,
    DATED,
    LIKELY,
    PLAIN,
    Role,
    find_roles,
    guess_role,
    listing,
    lookup,
    role_of,
    without_units,
)
from percnn_jax._files.readers.options import Options
from percnn_jax._files.readers.tables.headings import is_located
from percnn_jax._files.readers.tables.numbers import is_text
from percnn_jax._files.readers.tables.sheet import Table
from percnn_jax._files.readers.times.dates import CLOCK, is_date
from percnn_jax._files.readers.times.written import is_time

_FILLED = 0.6  # Of all pairs of times and positions, for a doubtful name to be believed.
_CALENDAR = {
    "yyyy": "year",
    "month": "month",
    "mon": "month",
    "doy": "d",
    "jday": "d",
    "hhmm": "hhmm",
}
_CALENDAR |= dict.fromkeys(("day of year", "day_of_year", "dayofyear", "julian day"), "d")


class Keys(NamedTuple):
    time: Mapping[str, str]
    """The column `"t"`, or those of its parts, such as `"date"` and `"clock"`."""
    space: Mapping[str, str]
    trajectory: str | None
    species: str | None

    @property
    def axes(self) -> list[str]:
        return [*self.time.values(), *self.space.values()]

    @property
    def names(self) -> list[str]:
        return [*self.axes, *filter(None, (self.trajectory, self.species))]


def find_keys(table: Table, options: Options) -> Keys:
    fields = {lookup(part, table.names) for part in options.field_parts}
    names = [name for name in table.names if name not in fields]
    guesses = {name: None if is_located(name) else _guess(table, name) for name in names}
    parts = _time_parts(table, [name for name in names if not is_located(name)])
    named = dict(options.named)
    if parts and (options.time is None or lookup(options.time, parts.values())):
        named.pop("t", None)
        guesses = {
            n: g
            for n, g in guesses.items()
            if n not in parts.values() and not (g and g.name == "t")
        }
        guesses |= {n: None for n in names if n not in guesses and n not in parts.values()}
    else:
        parts = {}
    while True:
        roles = find_roles(guesses, named)
        axes = [roles[role] for role in "txyz" if role in roles]
        doubtful = [
            n
            for n in axes
            if (g := guesses[n]) and g.rank not in (PLAIN, COUNTER) and not _holds_times(table, n)
        ]
        doubtful = [n for n in doubtful if not lookup(n, named.values())]
        if not doubtful or _fills_a_grid(table, axes):
            break
        # What varies from row to row is a measurement, whatever it is called.
        guesses[max(reversed(doubtful), key=lambda name: table.cells[name].nunique())] = None
    table.notes += [
        f"The column {name!r} was taken for the {'time' if role == 't' else 'position'}."
        for role, name in roles.items()
        if role in "txyz"
        and role not in named
        and (role_of(name) is None or without_units(name) == "T")
    ]
    time = parts or ({"t": roles["t"]} if "t" in roles else {})
    space = {role: roles[role] for role in "xyz" if role in roles}
    return Keys(
        time, space, roles.get("trajectory"), _species(table, roles.get("field"), space, options)
    )


def _guess(table: Table, name: str) -> Role | None:
    guess = guess_role(name)
    if guess == ("trajectory", PLAIN) and table.cells[name].is_unique:
        return None  # A logger numbers its samples.
    if guess is None or guess.rank != PLAIN:
        constant, dated = table.cells[name].nunique() < 2, _holds_times(table, name)
        if dated or (guess == ("t", LIKELY) and table.numbers(name).mostly):
            # A date that never changes is the day of the experiment, unless nothing else is a time.
            return Role("t", CONSTANT if constant else DATED if dated else LIKELY)
        if guess == ("t", LIKELY):
            return None
        if (
            guess
            and guess.name in "xyz"
            and guess.rank == LIKELY
            and (constant or not table.numbers(name).mostly)
        ):
            return None
    return guess


def _sample(table: Table, name: str) -> list[str]:
    column = table.cells[name]
    return [str(cell).strip() for cell in column.dropna().iloc[:20]] if is_text(column) else []


def _holds_times(table: Table, name: str) -> bool:
    sample = _sample(table, name)
    return 2 * sum(map(is_time, sample)) > len(sample)


def _fills_a_grid(table: Table, axes: list[str]) -> bool:
    cells = table.cells[axes].dropna().drop_duplicates()
    return len(cells) >= _FILLED * math.prod(cells.nunique().tolist())


def _time_parts(table: Table, names: list[str]) -> dict[str, str]:
    """The columns over which a date and its time of day are spread, if they are."""
    found: dict[str, str] = {}
    for name in names:
        word, sample = without_units(name).lower(), _sample(table, name)
        if 2 * sum(bool(CLOCK.fullmatch(cell)) for cell in sample) > len(sample):
            part = "clock"
        elif 2 * sum(is_date(c) and not re.search(r":(?!00)|(?<![0:]0):", c) for c in sample) > len(
            sample
        ):
            part = "date"
        else:
            part = _CALENDAR.get(word) or canonical(word) * (len(word) > 2)
            part = "date" if word == "date" and not sample else part
            part = "hhmm" if name.lower() == "time" and _starts_again(table, name, 2400) else part
        if part in ("date", "clock", "hhmm", "month", *TIMES):
            found.setdefault(part, name)

    def present(*parts: str) -> dict[str, str]:
        return {part: found[part] for part in parts if part in found}

    def changes(part: str) -> bool:
        return table.cells[found[part]].nunique() > 1

    day = present("date") or (present("year", "month", "d") if "d" in found else {})
    hours = "h" in found and ("min" in found or _starts_again(table, found["h"], 24))
    clock = present("clock") or (present("h", "min", "s") if hours else {})
    if not clock and "hhmm" in found and any(map(changes, day)):
        clock = present("hhmm")
    calendar = "month" in day or ("year" in day and changes("year"))
    return day | clock if calendar or (day and clock) or len(clock) > 1 else {}


def _starts_again(table: Table, name: str, period: int) -> bool:
    """Whether the column counts within a day, rather than from the start."""
    values = table.numbers(name).values
    distinct = table.cells[name][np.isfinite(values)].drop_duplicates().index
    ordered = values[table.cells.index.get_indexer(distinct)]
    dated = [other for other in table.names if re.match("date|day|doy", other, re.I)]
    repeats = any(table.cells.groupby(name)[other].nunique().max() > 1 for other in dated[:1])
    return bool(
        len(ordered)
        and 0 <= ordered.min() <= ordered.max() <= period
        and (repeats or (np.diff(ordered) < 0).any())
    )


def _species(
    table: Table, guess: str | None, space: Mapping[str, str], options: Options
) -> str | None:
    """The column whose labels are fields: by its name, or because `--fields` asks for them."""
    asked = options.field_parts
    for name in filter(lambda name: is_text(table.cells[name]), table.names if asked else ()):
        labels = [str(label).strip() for label in table.cells[name].dropna().unique()[:MAX_FIELDS]]
        wanted = all(lookup(part, labels) and not lookup(part, table.names) for part in asked)
        if wanted or (asked == [name] and not table.numbers(name).mostly):
            return name
    if guess is None or not space:
        return guess
    # A logger's channel is only another name for the sensor at a position.
    pairs = table.cells[[guess, *space.values()]].dropna().drop_duplicates()
    return None if len(pairs) == pairs[guess].nunique() > 2 else guess


def measured_rows(table: Table, keys: Keys) -> Int[np.ndarray, " row"]:
    """A row with neither a time nor a position is a line of units, a second header or a footer."""
    if not keys.axes:
        return np.arange(len(table.cells))
    for name in keys.names if len(keys.names) > 1 else ():
        table.fill_down(name)
    present = {name: _holds_axis(table, name) for name in keys.time.values()}
    present |= {name: np.isfinite(table.numbers(name).values) for name in keys.space.values()}
    measured = np.any(list(present.values()), axis=0)
    if not measured.any():
        raise InputError(
            f"The columns {listing(present)} hold no numbers. Check --time and --space."
        )
    for name, own in present.items():
        expected = measured
        if len(present) == 1 and not own.all():
            expected = _rows_of_numbers(table, name) & (
                np.arange(len(own)) < np.flatnonzero(own)[-1]
            )
        if (wrong := expected & ~own).any():
            raise table.bad_cell(name, int(wrong.argmax()), "Write a plain number.")
    if not measured.all():
        table.notes.append(
            f"{np.sum(~measured)} line(s) with no time or position were passed over."
        )
    return np.flatnonzero(measured)


def _rows_of_numbers(table: Table, axis: str) -> Bool[np.ndarray, " row"]:
    """Where the other columns hold measurements, in a row that doesn't repeat the header."""
    counts = sum(np.isfinite(table.numbers(name).values) for name in table.names if name != axis)
    return (counts > len(table.names) / 3) & (table.cells[axis].astype(str) != axis).to_numpy()


def _holds_axis(table: Table, name: str) -> Bool[np.ndarray, " row"]:
    """Where a column has a number or a time."""
    present = np.isfinite(table.numbers(name).values)
    if is_text(table.cells[name]) and not present.all():
        codes, cells = table.cells[name].factorize()
        present |= np.array([*(is_time(str(cell)) for cell in cells), False])[codes]
    return present
