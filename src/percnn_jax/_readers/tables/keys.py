"""The columns that say when, where and of what each row is."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from percnn_jax._errors import InputError
from percnn_jax._readers.limits import MAX_FIELDS
from percnn_jax._readers.names import (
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
)
from percnn_jax._readers.options import Options
from percnn_jax._readers.tables.headings import is_located
from percnn_jax._readers.tables.numbers import is_text
from percnn_jax._readers.tables.sheet import Table
from percnn_jax._readers.tables.time_parts import find_time_parts
from percnn_jax._readers.times.written import is_time

_FILLED = 0.6  # Of all pairs of times and positions, for a doubtful name to be believed.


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
    fields = {lookup(part, table.names) for part in (*options.field_parts, *options.not_fields)}
    names = [name for name in table.names if name not in fields]
    plain = [name for name in names if not is_located(name)]
    guesses = dict.fromkeys(names) | {name: _guess(table, name) for name in plain}
    times = [name for name, guess in guesses.items() if guess and guess.name == "t"]
    named, parts = dict(options.named), find_time_parts(table, plain)

    # A column that is plainly the whole time comes before the parts of a date.
    whole = [options.time] if options.time else [n for n in times if guesses[n] == ("t", PLAIN)]
    if parts and all(lookup(name, parts.values()) for name in whole):
        named.pop("t", None)
        guesses |= dict.fromkeys([*times, *parts.values()])
    else:
        parts = {}
    roles = _believable_roles(table, guesses, named)
    for role, name in roles.items():
        if role in "txyz" and role not in named and guesses[name] != (role, PLAIN):
            table.notes.append(f"The column {name!r} was taken for the {role} axis.")
    time = parts or ({"t": roles["t"]} if "t" in roles else {})
    space = {role: roles[role] for role in "xyz" if role in roles}
    if options.apart and not time and not space and len(table.names) == 2:
        time = {"t": table.names[0]}
    species = _species(table, roles.get("field"), space, options)
    return Keys(time, space, roles.get("trajectory"), species)


def _guess(table: Table, name: str) -> Role | None:
    """From the column's name, as far as its cells bear that out."""
    guess, column = guess_role(name), table.cells[name]
    if guess and guess.rank == PLAIN:
        return None if guess.name == "trajectory" and column.is_unique else guess  # Row numbers.
    dated = table.mostly(name, is_time)
    if not dated and not (guess and guess.rank == LIKELY and guess.name in "tx"):
        return guess
    if not dated and not table.numbers(name).numeric:
        return None
    if column.nunique() < 2:  # Such a date is that of the experiment, if anything else is a time.
        return Role("t", CONSTANT) if dated or guess == ("t", LIKELY) else None
    return Role("t", DATED) if dated else guess


def _believable_roles(
    table: Table, guesses: dict[str, Role | None], named: Mapping[str, str]
) -> dict[str, str]:
    """What varies from row to row is a measurement, whatever it is called."""
    while True:
        roles = find_roles(guesses, named)
        axes = {role: roles[role] for role in "txyz" if role in roles}
        doubtful = [
            name
            for role, name in axes.items()
            if role not in named
            and guesses[name] not in ((role, PLAIN), (role, COUNTER))
            and not table.mostly(name, is_time)
        ]
        if not doubtful:
            return roles
        cells = table.cells[list(axes.values())].dropna().drop_duplicates()
        counts = cells.nunique()
        if len(cells) >= _FILLED * math.prod(counts.tolist()):
            return roles
        guesses = guesses | {max(reversed(doubtful), key=counts.get): None}


def _species(
    table: Table, guess: str | None, space: Mapping[str, str], options: Options
) -> str | None:
    """The column whose labels are fields: by its name, or because `--fields` asks for them."""
    asked = options.field_parts
    for name in filter(lambda name: is_text(table.cells[name]), table.names if asked else ()):
        labels = [str(label).strip() for label in table.cells[name].dropna().unique()[:MAX_FIELDS]]
        wanted = all(lookup(part, labels) and not lookup(part, table.names) for part in asked)
        if wanted or (asked == [name] and not table.numbers(name).numeric):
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
            expected = _rows_of_numbers(table, name)
            expected[np.flatnonzero(own)[-1] :] = False  # A footer may hold sums or means.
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
