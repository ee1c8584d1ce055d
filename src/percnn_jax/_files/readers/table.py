"""Long tables: a row for each time and position."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from percnn_jax._data.lattice import fit_lattice
from percnn_jax._errors import InputError
from percnn_jax._files.readers.contents import MAX_VALUES, Contents, Variable
from percnn_jax._files.readers.cut import merge_close
from percnn_jax._files.readers.names import find_roles, listing, lookup, parse_fields, without_units
from percnn_jax._files.readers.numbers import decimal_mark, to_numbers
from percnn_jax._files.readers.options import Options
from percnn_jax._files.readers.sheets import Sheet

if TYPE_CHECKING:
    import pandas as pd

_MAX_UNNAMED_FIELDS = 4
_ROW_LABEL = re.compile(r"index|id|row|unnamed: \d+", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
_STATISTIC = re.compile(r"(.*[ _.])?(sd|std|stdev|se|sem|err|error|sigma|cv)([ _.].*)?", re.I)


def pivot(sheet: Sheet, options: Options) -> Contents:
    """Turn the rows into an array for each column of values, with NaN for absent rows."""
    notes = list(sheet.notes)
    cells = sheet.cells.loc[:, sheet.cells.columns != ""].dropna(how="all")
    if not cells.empty and _SUMMARY.fullmatch(str(cells.iloc[-1, 0]).strip()):
        cells, notes = cells.iloc[:-1], [*notes, "The closing line of totals was passed over."]
    if cells.empty:
        raise InputError("The table has no rows below its header. Save the measurements again.")
    if repeated := list(cells.columns[cells.columns.duplicated()]):
        raise InputError(f"Several columns are called {repeated[0]!r}. Give each its own name.")
    roles = _find_columns(list(cells), options)
    others = [name for name in cells if name not in roles.values()]
    if options.fields:
        others = [name for parts in parse_fields(options.fields, others).values() for name in parts]
    axes = [roles[role] for role in "txyz" if role in roles]
    mark = decimal_mark((cells[name] for name in axes + others), sheet.delimiter)
    numbers, unreadable = {}, {}
    for name in axes + others:
        numbers[name], unreadable[name] = to_numbers(cells[name], mark)

    # A row with neither a time nor a position is a line of units, a repeated header or a footer.
    rows = ~np.all([np.isnan(numbers[name]) for name in axes], axis=0)
    if not rows.any():
        raise InputError(f"The columns {listing(axes)} hold no numbers. Check --time and --space.")
    if not rows.all():
        notes.append(f"{np.sum(~rows)} line(s) with no time or position were passed over.")
    if not options.fields:
        numeric = [n for n in others if np.isfinite(numbers[n]).sum() >= unreadable[n][rows].sum()]
        fields = _plain_fields(numeric, numbers)
        if skipped := [name for name in others if name not in fields]:
            notes.append(f"Columns that hold no measurements were left out: {listing(skipped)}.")
        others = fields
    for name in axes + others:
        wrong = ~np.isfinite(numbers[name]) if name in axes else unreadable[name]
        if (wrong := wrong & rows).any():
            cell = cells[name].astype(object).fillna("").iloc[wrong.argmax()]
            content = repr(str(cell)[:40]) if cell != "" else "no value"
            raise InputError(
                f"Line {cells.index[wrong.argmax()]} has {content} in the column "
                f"{name!r}. Write a plain number" + ("." if name in axes else ", or nothing.")
            )

    coordinates, slots = {}, []
    if name := roles.get("trajectory", ""):
        slot, coordinates[name] = _labels(cells[name][rows])
        slots.append(slot)
    for name in axes:
        coordinates[name], slot = merge_close(numbers[name][rows])
        slots.append(slot)
        if name != roles.get("t") and len(coordinates[name]) > 1:
            fit_lattice(coordinates[name], name)  # Scattered points would make a huge array.
    values = {name: numbers[name][rows] for name in others}
    arrays = _scatter(values, slots, cells.index[rows].to_numpy())
    variables = {name: Variable.of(array, (name,)) for name, array in coordinates.items()}
    variables |= {name: Variable.of(array, tuple(coordinates)) for name, array in arrays.items()}
    return Contents(variables, notes=tuple(notes))


def _find_columns(header: Sequence[str], options: Options) -> dict[str, str]:
    fields = {lookup(name, header) for name in options.fields}
    roles = find_roles([name for name in header if name not in fields], options.named)
    if "field" in roles:
        del roles["field"]
    if "t" not in roles and not options.state:
        raise InputError(f"No column is plainly the time. Pass --time, one of {listing(header)}.")
    if not roles.keys() & set("xyz"):
        raise InputError(f"No column is plainly a position. Pass --space, from {listing(header)}.")
    return roles


def _plain_fields(names: Sequence[str], numbers: Mapping[str, np.ndarray]) -> list[str]:
    """The remaining columns, if they can only be fields."""
    names = [name for name in names if not _ROW_LABEL.fullmatch(name)]
    names = [name for name in names if np.isfinite(numbers[name]).any()]
    if not names:
        raise InputError("No column has values, or all are missing. Name one with --fields.")
    statistics = any(_STATISTIC.fullmatch(without_units(name)) for name in names)
    if len(names) > _MAX_UNNAMED_FIELDS or statistics:
        raise InputError(
            f"Any of {listing(names)} could be a field. Choose with --fields NAME, or read "
            "replicates of one field with --fields NAME=FIRST,SECOND,THIRD."
        )
    return names


def _labels(column: "pd.Series") -> tuple[np.ndarray, np.ndarray]:
    """Number the trajectories in the order of their labels, whatever the order of the rows."""
    if column.isna().any():
        raise InputError(f"Line {column.isna().idxmax()} has no {column.name!r}. Fill it in.")
    numbers, unreadable = to_numbers(column, ".")
    codes, names = column.astype(str).factorize()
    plain = [" ".join(unicodedata.normalize("NFKC", name).casefold().split()) for name in names]
    labels = np.array(plain)[codes] if unreadable.any() else numbers
    distinct, first, slots, counts = np.unique_all(labels)
    if counts.min() == 1:
        raise InputError(
            f"Only line {column.index[first[counts.argmin()]]} has the {column.name!r} "
            f"{str(distinct[counts.argmin()])[:40]!r}. Check its spelling."
        )
    return slots, np.arange(len(distinct))


def _scatter(
    values: Mapping[str, np.ndarray], slots: Sequence[np.ndarray], lines: np.ndarray
) -> dict[str, np.ndarray]:
    shape = tuple(int(slot.max()) + 1 for slot in slots)
    if math.prod(shape) * len(values) > MAX_VALUES:
        raise InputError(
            f"The rows spread over {' × '.join(map(str, shape))} times and positions, more than "
            f"{MAX_VALUES:,} values. Give the rows of one snapshot the same time."
        )
    flat = np.ravel_multi_index(tuple(slots), shape)
    arrays = {}
    for name, column in values.items():
        known = ~np.isnan(column)
        array = np.full(math.prod(shape), np.nan)
        array[flat[known]] = column[known]
        if (clash := known & (array[flat] != column)).any():
            same = lines[flat == flat[clash.argmax()]]
            raise InputError(
                f"Lines {same[0]} and {same[-1]} give {name!r} different values at one time and "
                "position. Name the column that tells them apart with --trajectory or --space."
            )
        arrays[name] = array.reshape(shape)
    return arrays
