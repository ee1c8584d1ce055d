"""The columns that say when, where and of what each row is: their values bear out their names.

Each column is scored alone, then beside its rivals for the time and for the position. The highest
scores win, if they make a grid or else behave as those axes do.
"""

import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from percnn_jax._data.lattice import is_even
from percnn_jax._data.units import TIMES
from percnn_jax._errors import InputError
from percnn_jax._readers.limits import MAX_FIELDS
from percnn_jax._readers.names import (
    is_housekeeping,
    listing,
    lookup,
    require,
    unit_of,
    without_units,
)
from percnn_jax._readers.options import Options
from percnn_jax._readers.roles import (
    CAPITAL,
    CONSTANT,
    COUNTER,
    DATED,
    LIKELY,
    PLAIN,
    TICKING,
    UNIT,
    Guesses,
    Role,
    candidates,
    find_roles,
    guess_role,
    leaders,
    suits,
)
from percnn_jax._readers.tables.headings import is_located, read_headings
from percnn_jax._readers.tables.numbers import is_text
from percnn_jax._readers.tables.sheet import Table
from percnn_jax._readers.tables.time_parts import find_time_parts, joined
from percnn_jax._readers.tables.timing import REMEASURED
from percnn_jax._readers.times.written import is_time, read_times

_FILLED = 0.6  # Of all combinations of the coordinates, in a grid.
_HOTTEST = 5000  # Of a surface, in any unit.

MAX_UNNAMED_FIELDS = 4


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
    asked = (*options.field_parts(table.names), *options.not_fields)
    fields = {lookup(part, table.names) for part in asked}
    names = [name for name in table.names if name not in fields]
    plain = [name for name in names if not is_located(name)]
    # Where the sensors have columns, a depth that never changes only describes the site.
    wide = options.positions is not None or read_headings(table.names, "xyz", "x")[0]
    probe = not wide and not options.partial
    guesses: Guesses = dict.fromkeys(names) | {n: _alone(table, n, probe) for n in plain}
    guesses, parts = _as_times(table, guesses, find_time_parts(table, plain), options)
    named = {role: name for role, name in options.named.items() if not (parts and role == "t")}
    roles = _believable_roles(table, _as_positions(table, guesses, named, parts), named)
    for role, name in roles.items():
        if role in "txyz" and role not in named and guesses[name] != (role, PLAIN):
            table.notes.append(f"The column {name!r} was taken for the {role} axis.")
    time = parts or ({"t": roles["t"]} if "t" in roles else {})
    space = {role: roles[role] for role in "xyz" if role in roles}
    if options.apart and not time and not space and len(table.names) == 2:
        time = {"t": table.names[0]}
    if time and len(space) == 1 and not (options.fields or options.space):
        _check_track(table, list(time.values()), *space.values())
    keys = Keys(time, space, roles.get("trajectory"), None)
    labels = roles.get("field")
    labels = labels if labels and _are_labels(table, labels, keys) else None
    return keys._replace(species=_species(table, labels, space, options))


def _alone(table: Table, name: str, probe: bool) -> Role | None:
    """By name, unit and cells. With `probe`, the table may be that of a single position."""
    guess, column = guess_role(name), table.cells[name]
    if guess and guess.score == PLAIN:
        return None if guess.name == "trajectory" and column.is_unique else guess  # Row numbers.
    worded = suits(name, "tx", UNIT)
    if worded and table.numbers(name).numeric and not _are_stamps(table, name):
        if column.nunique() > 1:
            return guess
        placed = probe and re.search("depth|pos|dist|^x", name, re.I) and suits(name, "x", LIKELY)
        placed = placed and np.isfinite(table.numbers(name).values).any()
        return Role(worded, CONSTANT) if worded == "t" or placed else None
    if table.mostly(name, is_time):
        # A date that never changes is that of the experiment, if anything else is a time.
        return Role("t", DATED + bool(suits(name, "t")) if column.nunique() > 1 else CONSTANT)
    return None if worded else guess


def _are_stamps(table: Table, name: str) -> bool:
    """Not so `5 m`, which is a number with its unit."""
    return table.mostly(name, is_time) and not table.numbers(name).unit


def _as_times(
    table: Table, guesses: Guesses, parts: dict[str, str], options: Options
) -> tuple[Guesses, dict[str, str]]:
    """The scores beside the finest dates; and the `parts` of a date, if these are the time."""
    times = candidates(guesses, "t")
    dated = [{"t": name} for name in times if table.mostly(name, is_time)]
    dates = max([parts, *dated], key=lambda columns: table.count(*columns.values()))
    numbers = {
        n: _as_time(table, n, guesses, dates, options) for n in times if {"t": n} not in dated
    }
    tied = leaders(candidates(numbers, "t"))
    if (
        len(tied) > 1
        and dates is not parts
        and {*map(table.count, tied)} == {table.count(dates["t"])}
    ):
        numbers = dict.fromkeys(numbers)  # The dates tell as much as either.
    elif any(_is_plural(name) and _keeps_time(table, name) for name in tied):
        numbers |= {name: None for name in tied if not _keeps_time(table, name)}
    guesses = {**guesses, **numbers}

    # A column that is plainly the whole time comes before the parts of a date.
    sure = candidates(guesses, "t", PLAIN) or candidates(guesses, "t", TICKING)
    whole = [options.time] if options.time else list(sure)
    others = [name for name in whole if not lookup(name, parts.values())]
    if "date" in parts and others != whole:  # Beside a date and its "time", a "day" adds nothing.
        others = [n for n in others if table.count(n, parts["date"]) > table.count(parts["date"])]
    if parts and dates is parts and not others:
        return guesses | dict.fromkeys([*times, *parts.values()]), parts
    return guesses, {}


def _as_time(
    table: Table, name: str, guesses: Guesses, dates: Mapping[str, str], options: Options
) -> Role | None:
    """The score of numbers that may be the time, beside their equals and the finest `dates`."""
    guess = candidates(guesses, "t")[name]
    capital = guess.score == CAPITAL
    # A T may be a temperature, and a day that never changes is no rival to a time that does.
    equals = [own for own in guesses if guesses[own] == guess and table.count(own) > 1]
    clocks = [own for own in equals if not capital or _keeps_time(table, own)]
    if clocks and name not in clocks:
        return None
    count, moments = table.count(name), table.count(*dates.values())
    if count <= moments and name not in dates.values():
        # Dates may stamp each reading of a long table, whose nominal times are then fewer.
        # A sonde's own date beside its depth is no such time, unless the two make a grid.
        long = (
            candidates(guesses, "xyz", PLAIN if guess.score == LIKELY else LIKELY)
            or candidates(guesses, ("trajectory", "field"), LIKELY)
            or any(
                table.count(name, own) == len(table.cells) and _is_grid(table, name, own)
                for own in candidates(guesses, "xyz")
            )
        )
        stated = guess.score == PLAIN and unit_of(name, "t")
        # In shuffled rows, each time still recurs with one date.
        paired = count == table.count(name, *dates.values()) <= len(table.cells) / 2
        if (count < moments and not long) or not (stated or paired or _keeps_time(table, name)):
            return None
        # A running total, such as the hours of sunshine, has a unit of time and runs one way too.
        doubtful = UNIT <= guess.score < PLAIN and not (long or paired)
        if doubtful and not _keeps_step(table, name, dates, options):
            return None
    if not any(map(_is_plural, clocks)):
        return guess
    hot = (table.numbers(name).values > _HOTTEST).any()
    unmistakable = _is_plural(name) and (hot or (clocks == [name] and _counts_up(table, name)))
    if unmistakable and not count < moments <= len(table.cells) / 2:
        return Role("t", TICKING)
    return Role("t", UNIT) if _keeps_step(table, name, dates, options) else guess


def _is_plural(name: str) -> bool:
    """Unlike a lone T, Ts is also how programs spell the plural of t."""
    return guess_role(name) == ("t", CAPITAL) and len(without_units(name)) > 1


def _counts_up(table: Table, name: str) -> bool:
    """Whether its values lie evenly from 0 on, in whatever order the rows are."""
    values = np.unique(table.numbers(name).values)
    return values[0] == 0 and is_even(values[np.isfinite(values)])


def _keeps_time(table: Table, name: str) -> bool:
    """Whether its values run one way, or else each recurs equally often, as in shuffled rows."""
    counts = table.cells[name].value_counts()
    evenly = counts.min() == counts.max() > 1 or (_is_plural(name) and _counts_up(table, name))
    return table.numbers(name).numeric and (evenly or _runs_one_way(table, name))


def _keeps_step(table: Table, name: str, dates: Mapping[str, str], options: Options) -> bool:
    """Whether the numbers grow in proportion to the dates, unless those are too coarse to say."""
    columns = list(dates.values())
    rows = table.cells[columns].assign(**{name: table.numbers(name).values})
    rows = rows.dropna().drop_duplicates()
    if not columns or len(rows) >= 2 * table.count(*columns):
        return True
    try:
        texts = [joined(dict(zip(dates, row))) for row in rows[columns].to_numpy(object)]
        seconds = read_times(texts, order=options.date_order)[0].values
    except InputError:  # It is raised again if the dates are the time.
        return False
    numbers = rows[name].to_numpy()
    if len(rows) < 3 or not np.ptp(seconds):
        return False
    line = np.polynomial.Polynomial.fit(seconds, numbers, 1)
    slope, unit = line.deriv()(0.0), unit_of(name, "t")
    # Dates are rounded to seconds or minutes, so that or a hundredth of a step may be off.
    slack = max(0.01 * np.ptp(numbers) / len(rows), slope * (1 if (seconds % 60).any() else 60))
    gained = np.ptp(seconds) * (slope - 1 / float(TIMES[unit][0])) if unit in TIMES else 0.0
    even = abs(line(seconds) - numbers).max() <= slack
    return bool(slope > 0 and even and abs(gained) <= 2 * slack + 0.01 * np.ptp(numbers))


def _as_positions(
    table: Table, guesses: Guesses, named: Mapping[str, str], parts: Mapping[str, str]
) -> Guesses:
    """Beside a sure time, a depth that doesn't tell its rows apart is one more measurement."""
    clocks = (
        *candidates(guesses, "t", PLAIN),
        *(name for name in candidates(guesses, "t", UNIT) if _keeps_time(table, name)),
        *(name for name in candidates(guesses, "t", DATED) if _are_stamps(table, name)),
    )
    clock = (
        [require(named["t"], guesses, "--time")] if "t" in named else parts.values() or clocks[:1]
    )
    if not clock or "x" in named:
        return guesses
    depths = (name for name, guess in candidates(guesses, "x", UNIT).items() if guess.score < PLAIN)
    return {**guesses, **{name: None for name in depths if not _tells_apart(table, name, clock)}}


def _believable_roles(table: Table, guesses: Guesses, named: Mapping[str, str]) -> dict[str, str]:
    """A doubtful axis must make a grid with the others, or else act as that axis does."""
    roles = find_roles(guesses, named)
    axes = {role: roles[role] for role in "txyz" if role in roles}
    scores = {n: g for r, n in axes.items() if r not in named and (g := guesses[n])}
    weak = (name for name, guess in scores.items() if guess.score not in (PLAIN, TICKING, COUNTER))
    doubtful = [name for name in weak if not _are_stamps(table, name)]
    if not doubtful or _is_grid(table, *axes.values()):
        return roles
    failing = [name for name in doubtful if not _acts_as_axis(table, name, scores[name], roles)]
    if not failing:
        return roles
    worst = max(reversed(failing), key=table.count)
    rest = [name for name in axes.values() if name != worst]
    scattered = axes.get("x") in set(doubtful) - set(failing) and not _is_grid(table, *rest)
    if scattered and worst != axes.get("t"):
        raise InputError(
            f"{worst!r} could be a position or a field. "
            f"Pass --space {axes['x']!r} {worst!r}, or --space {axes['x']!r}."
        )
    return _believable_roles(table, {**guesses, worst: None}, named)


def _acts_as_axis(table: Table, name: str, guess: Role, roles: Mapping[str, str]) -> bool:
    """For positions that differ from one time to the next, and so make no grid."""
    if guess.name == "t":
        recurs = 2 * table.count(name) <= len(table.cells)
        profile = all(_runs_one_way(table, roles[role]) for role in "xyz" if role in roles)
        ticks = _runs_one_way(table, name) and not profile
        return (recurs and ticks) if guess.score == CAPITAL else (recurs or ticks)
    later = "xyz"["xyz".index(guess.name) :]
    others = [own for role, own in roles.items() if role not in later]
    if guess.score == UNIT or not others or not _tells_apart(table, name, others):
        return False
    rivals = (own for own in table.names if own not in roles.values())
    return not any(_tells_apart(table, n, others) and _is_grid(table, *others, n) for n in rivals)


def _is_grid(table: Table, *names: str) -> bool:
    cells = table.distinct(*names)
    return len(cells) >= _FILLED * math.prod(cells.nunique().tolist())


def _tells_apart(table: Table, name: str, others: Collection[str]) -> bool:
    cells = table.distinct(*others, name)
    return len(cells) > (1 + REMEASURED) * len(cells[list(others)].drop_duplicates())


def _runs_one_way(table: Table, name: str) -> bool:
    """Whether each new value lies beyond all earlier ones, as a clock's does."""
    values = table.numbers(name).values
    steps = np.diff(pd.unique(values[np.isfinite(values)]))
    return bool((steps > 0).all() or (steps < 0).all())


def _check_track(table: Table, time: list[str], name: str) -> None:
    """One of many readings in a log may be called x, as a battery's state of charge is."""
    if table.count(name) < 2 or len(table.cells) > (1 + REMEASURED) * table.count(*time):
        return
    others = (own for own in table.names if own not in (name, *time) and not is_housekeeping(own))
    varying = [own for own in others if table.numbers(own).numeric and table.count(own) > 1]
    if len(varying) > MAX_UNNAMED_FIELDS:
        raise InputError(
            f"{name!r} could be a moving sensor's position or a field. Pass --space {name!r}, or "
            f"list it with the others in --fields, from {listing(table.names)}."
        )


def _are_labels(table: Table, name: str, keys: Keys) -> bool:
    """Numbers under "measurement" are readings, unless they act as codes for other columns'."""
    if not table.numbers(name).numeric:
        return True
    whole = not (table.numbers(name).values % 1 > 0).any()
    recur = 2 * table.count(name) <= len(table.cells)
    others = (own for own in table.names if own not in (name, *keys.names))
    codes = (whole and recur) or (bool(keys.names) and _tells_apart(table, name, keys.names))
    return codes and any(table.numbers(own).numeric for own in others)


def _species(
    table: Table, guess: str | None, space: Mapping[str, str], options: Options
) -> str | None:
    """The column whose labels are fields: by its name, or because `--fields` asks for them."""
    asked = options.field_parts(table.names)
    for name in filter(lambda name: is_text(table.cells[name]), table.names if asked else ()):
        labels = [str(label).strip() for label in table.cells[name].dropna().unique()[:MAX_FIELDS]]
        wanted = all(lookup(part, labels) and not lookup(part, table.names) for part in asked)
        if wanted or (asked == [name] and not table.numbers(name).numeric):
            return name
    if guess is None or not space:
        return guess
    # A logger's channel is only another name for the sensor at a position.
    pairs = table.distinct(guess, *space.values())
    return None if len(pairs) == pairs[guess].nunique() > 2 else guess
