"""Which columns are fields."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from percnn_jax._data.units import canonical, convert
from percnn_jax._errors import InputError
from percnn_jax._files.native import field_name
from percnn_jax._readers.limits import MAX_FIELDS
from percnn_jax._readers.names import (
    is_housekeeping,
    is_symbol,
    listing,
    lookup,
    parse_fields,
    plain_names,
    require,
    split_unit,
    statistic_of,
    unread_units,
    without_units,
)
from percnn_jax._readers.options import Options
from percnn_jax._readers.tables.headings import Heading, is_located, read_headings
from percnn_jax._readers.tables.keys import MAX_UNNAMED_FIELDS, Keys
from percnn_jax._readers.tables.sheet import NAMELESS, Table
from percnn_jax._readers.tables.timing import Rows


class Column(NamedTuple):
    values: Float[np.ndarray, " row"]
    unit: str
    at: Mapping[str, str]
    """The coordinates that its name gives it."""
    name: str = ""


Fields = dict[str, list[list[Column]]]
"""For each field, its replicates, and for each of those its columns."""


def choose_fields(
    table: Table, keys: Keys, rows: Rows, axes: Sequence[Rows], options: Options
) -> Fields:
    """`axes` numbers each row's time and its position."""
    others = [name for name in table.names if name not in keys.names]
    units = next((name for name in others if re.fullmatch("units?", name, re.I)), None)
    taken = {units, *(lookup(name, others) for name in options.not_fields)}
    others = [name for name in others if name not in taken]
    bars = {lookup(name, others) for name in options.error_bars}
    # With a column of species, --fields chooses among its labels, unless it names other columns.
    asked = options.field_parts(others)
    by_label = keys.species and not all(lookup(part, others) for part in asked)
    own = replace(options, fields=()) if by_label else options
    fields = _by_columns(table, others, keys, rows, axes, own)
    if left_out := [name for name in others if name not in table.used | bars]:
        table.notes.append(f"These columns were left out: {listing(left_out)}.")

    if keys.species:
        split = _by_species(fields, table, keys.species, rows)
        # A lone label, such as a farm's "field", gives way to the names from --fields u=COLUMN.
        renamed = len(split) == len(fields) and any("=" in text for text in own.fields)
        fields = dict(zip(fields, split.values())) if renamed else split
    if by_label and asked != [keys.species]:
        chosen = parse_fields(options.fields, fields)
        fields = {
            name: [r for part in parts for r in fields[part]] for name, parts in chosen.items()
        }
    for columns in (columns for each in fields.values() for columns in each) if units else ():
        columns[:] = [_with_row_units(column, table.cells[units].iloc[rows]) for column in columns]
    if len(set(map(len, fields.values()))) > 1:
        raise InputError(
            f"The fields {listing(fields)} differ in their number of replicates. "
            "Choose matching ones with --fields."
        )
    fields = dict(zip(plain_names(fields), fields.values()))
    bare = dict.fromkeys(field_name(c.name) for c in columns_of(fields) if not c.unit)
    table.notes += unread_units(n for n in bare if n not in fields and not is_located(n))
    return fields


def columns_of(fields: Fields) -> list[Column]:
    return [column for replicates in fields.values() for own in replicates for column in own]


def _by_columns(
    table: Table,
    names: Sequence[str],
    keys: Keys,
    rows: Rows,
    axes: Sequence[Rows],
    options: Options,
) -> Fields:
    absent = {*"txyz"} - {*keys.space, *("t" if keys.time else "")}
    implied = None if bool(keys.time) == bool(keys.space) else "x" if keys.time else "t"
    filled = [name for name in names if table.numbers(name).numeric or is_located(name)]
    named = [name for name in filled if not name.startswith(NAMELESS)]
    headings, notes = read_headings(named, absent, implied)
    asked = [lookup(part, names) for part in options.field_parts(names)]
    if options.positions is not None and not keys.space:
        sensors = list(headings)
        if not options.fields and len(sensors) != len(options.positions):
            sensors = _measurements(table, names, rows, [0 * rows], sensors=True)
        return _by_position(table, sensors, rows, options)
    if headings and not (asked and all(name and name not in headings for name in asked)):
        kinds = {own for name in headings if (own := split_unit(name))[1]}
        labelled = (name for name in filled if re.search(r"\b\d{1,3}\D{0,3}\)$", name))
        unplaced = [name for name in labelled if name not in headings and split_unit(name) in kinds]
        if unplaced and not options.fields:
            raise InputError(
                f"{unplaced[0]!r} is named like the sensors beside it, but has no plain position. "
                f"Give --positions, or leave it out with --fields {without_units(unplaced[0])!r}."
            )
        table.notes += notes
        return _by_heading(table, headings, rows, options)
    if not keys.axes and not (options.domain and (options.dt or options.times)):
        raise InputError(
            "No column is plainly the time or a position. "
            f"Pass --time and --space, from {listing(table.names)}. For a log with a row for each "
            "time, pass --dt, and --positions or --domain."
        )
    if not options.fields:
        names = _measurements(table, names, rows, axes if keys.space else [])
        if keys.space and sum(field_name(name) == name for name in names) > MAX_UNNAMED_FIELDS:
            raise _choose_among(names)
        if repeated := [name for name in names if name in table.repeated]:
            raise InputError(
                f"Several columns are called {table.repeated[repeated[0]]!r}. If they are sensors, "
                f"give --positions. Or choose among {listing(repeated)} with --fields."
            )
    stored = {field_name(name): name for name in names}
    chosen = parse_fields(options.fields or list(stored), stored)
    return {f: [[read_column(table, stored[n], rows)] for n in own] for f, own in chosen.items()}


def _measurements(
    table: Table, names: Sequence[str], rows: Rows, axes: Sequence[Rows], *, sensors: bool = False
) -> list[str]:
    """The columns that can only be fields, or the `sensors` of one."""
    numeric = [name for name in names if table.numbers(name).numeric and not is_housekeeping(name)]
    counts = {name: np.isfinite(table.numbers(name).values[rows]).sum() for name in numeric}
    few = min(2, max(counts.values(), default=0) // 5)  # So few beside long columns are a note.
    numeric = [name for name in numeric if counts[name] > (0 if is_symbol(name) else few)]
    if not numeric:
        raise InputError("No column has values, or all are missing. Name one with --fields.")

    alike = Counter(map(_stem, numeric))

    def varies(name: str) -> bool:
        values = table.numbers(name).values[rows]
        # A probe may rise in steps of one too.
        counts_rows = len(values) > 2 and (np.diff(values) == 1).all() and alike[_stem(name)] < 2
        follows = counts_rows or any(_follows(values, slots) for slots in axes)
        return is_symbol(name) or not follows

    # A probe that is held at one value is still one of its row of probes.
    varying = set(filter(varies, numeric))
    stems = {_stem(name) for name in varying if sensors}
    kept = [name for name in numeric if name in varying or _stem(name) in stems] or numeric
    errors = {name: own for name in kept if (own := statistic_of(name)) is not None}
    plain = [name for name in kept if name not in errors]
    means = [re.sub(r"(?i)[ _.](avg|mean|tot)$", "", without_units(name)) for name in plain]
    if len(plain) == 1 or all(lookup(own, plain) or own in means for own in errors.values()):
        return plain or kept
    raise _choose_among(kept)


def _stem(name: str) -> str:
    """What `T`, `T1`, `T 2` and `T(3)` share."""
    found = re.match(r"(\D+?)[\W_]*\d", name)
    return found[1] if found else name


def _follows(values: Float[np.ndarray, " row"], slots: Rows) -> bool:
    """Whether the values are the same wherever the slots are, although these recur."""
    known = ~np.isnan(values)
    values, slots = values[known], slots[known]
    last = np.full(slots.max() + 1, np.nan)
    last[slots] = values
    return np.isfinite(last).sum() <= len(values) / 2 and bool((last[slots] == values).all())


def _choose_among(names: Sequence[str]) -> InputError:
    return InputError(
        f"Any of {listing(names)} could be a field. Choose with --fields NAME, or read "
        "replicates of one field with --fields NAME=FIRST,SECOND,THIRD."
    )


def read_column(table: Table, name: str, rows: Rows, heading: Heading | None = None) -> Column:
    numbers = table.numbers(name)
    table.used.add(name)
    if (wrong := numbers.wrong[rows]).any():
        row = rows[wrong.argmax()]
        cell = str(table.cells[name].iloc[row]).strip()
        doubt = "Brackets may mean negative or uncertain. " if cell.startswith("(") else ""
        remedy = f"{doubt}Write a plain number, or nothing, or pass --missing {cell[:40]!r}."
        raise table.bad_cell(name, row, remedy)
    if (words := rows[numbers.words[rows]]).size:
        examples = listing(table.cells[name].iloc[words].astype(str).str.strip().unique(), 3)
        table.notes.append(
            f"{words.size} cell(s) of {name!r}, such as {examples}, count as missing."
        )
    label = heading.name if heading else field_name(name)
    unit = numbers.unit or split_unit(f"u {label}" if label.startswith("(") else label)[1]
    return Column(numbers.values[rows], unit, heading.at if heading else {}, name)


def _by_position(table: Table, names: Sequence[str], rows: Rows, options: Options) -> Fields:
    """For `--positions`: the columns of each field are its sensors, in order."""
    assert options.positions is not None
    if "=" in "".join(options.fields) or len(options.fields) == 1 < len(options.positions):
        chosen = parse_fields([_spelled_out(table, text) for text in options.fields], table.names)
    else:
        asked = options.field_parts(table.names)
        chosen = {"u": [require(name, table.names, "--fields") for name in asked] or list(names)}
    fields = {}
    for field, parts in chosen.items():
        if len(parts) != len(options.positions):
            raise InputError(
                f"--positions has {len(options.positions)} positions for the columns "
                f"{listing(parts)}. Name one for each, as in --fields u=T1,T2,T3."
            )
        columns = enumerate(read_column(table, name, rows) for name in parts)
        fields[field] = [[column._replace(at={"x": str(i)}) for i, column in columns]]
    return fields


def _spelled_out(table: Table, entry: str) -> str:
    """One name stands for all the columns that share it."""
    field, name = entry.partition("=")[0], entry.split("=", 1)[-1].strip()
    called = [own for own in table.names if lookup(name, [table.repeated.get(own, own)])]
    shared = len(called) > 1 and without_units(name) == name
    return f"{field}={','.join(called)}" if shared else entry


def _by_heading(
    table: Table, headings: Mapping[str, Heading], rows: Rows, options: Options
) -> Fields:
    """For columns whose names hold a time or a position."""
    groups: dict[str, list[str]] = {}
    for name, heading in headings.items():
        label = "" if heading.name.startswith("(") else without_units(heading.name)
        groups.setdefault(label or "u", []).append(name)
    errors = [label for label in groups if statistic_of(label) is not None and len(groups) > 1]
    chosen = {label: [own] for label, own in groups.items() if label not in errors}
    if len(options.fields) == len(groups) == 1 and "=" not in options.fields[0]:
        chosen = {options.fields[0]: list(groups.values())}
    elif options.fields:
        chosen = {}
        for field, parts in parse_fields(options.fields, [*groups, *headings]).items():
            sensors = set(parts) <= set(headings)
            chosen[field] = [parts] if sensors else [groups.get(part, [part]) for part in parts]
    return {
        field: [[read_column(table, name, rows, headings[name]) for name in own] for own in each]
        for field, each in chosen.items()
    }


def _by_species(fields: Fields, table: Table, species: str, rows: Rows) -> Fields:
    """Split each field by the labels of the rows."""
    slots, labels = number_labels(table, species, rows)
    if len(labels) > MAX_FIELDS:
        raise InputError(
            f"The column {species!r} has {len(labels)} labels. Name it with --trajectory."
        )
    numbered = all(re.fullmatch(r"[\d.]+", label) for label in labels)
    labels = [f"{without_units(species)}{label}" if numbered else label for label in labels]
    split: Fields = {}
    for field, replicates in fields.items():
        for number, label in enumerate(labels):
            split[label if len(fields) == 1 else f"{label} {field}"] = [
                [_where(column, slots == number, split_unit(label)[1]) for column in own]
                for own in replicates
            ]
    return split


def _where(column: Column, mask: Bool[np.ndarray, " row"], unit: str) -> Column:
    return column._replace(values=np.where(mask, column.values, np.nan), unit=column.unit or unit)


def _with_row_units(column: Column, units: pd.Series) -> Column:
    """For a table with a column of units: the values in the first one that they have."""
    codes, names = units.where(~np.isnan(column.values)).factorize()
    names = [canonical(str(name)) for name in names]
    values = column.values.copy()
    for code, name in enumerate(names):
        values[codes == code] = convert(values[codes == code], name, names[0])
    return column._replace(values=values, unit=names[0]) if names else column


def number_labels(table: Table, name: str, rows: Rows) -> tuple[Rows, list[str]]:
    """Number a column's labels in their own order, whatever the order of the rows."""
    column = table.cells[name].iloc[rows]
    if column.isna().any():
        raise table.bad_cell(name, rows[column.isna().argmax()], "Fill it in.")
    codes, spellings = column.astype(str).str.strip().factorize()
    plain = [" ".join(unicodedata.normalize("NFKC", text).casefold().split()) for text in spellings]
    numbers = table.numbers(name).values[rows]
    _, first, slots, counts = np.unique_all(
        np.array(plain)[codes] if np.isnan(numbers).any() else numbers
    )
    if counts.min() == 1 < counts.max():
        raise InputError(
            f"Only line {column.index[first[counts.argmin()]]} has the {name!r} "
            f"{plain[codes[first[counts.argmin()]]][:40]!r}. Check its spelling."
        )
    return slots, [str(spellings[codes[row]]).removesuffix(".0") for row in first]
