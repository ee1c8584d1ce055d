"""From rows and columns to records: long tables, wide ones, and what lies between."""

import functools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from percnn_jax._data.units import axis_unit
from percnn_jax._errors import InputError
from percnn_jax._readers.merging import merge_close, merge_jittered
from percnn_jax._readers.names import listing, unit_of
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Axis, Record
from percnn_jax._readers.tables.fields import Column, choose_fields, columns_of, number_labels
from percnn_jax._readers.tables.headings import read_coordinates
from percnn_jax._readers.tables.keys import Keys, find_keys
from percnn_jax._readers.tables.matrix import bordered, read_matrix, turned
from percnn_jax._readers.tables.rows import measured_rows
from percnn_jax._readers.tables.scatter import Slots, scatter
from percnn_jax._readers.tables.sheet import Sheet, Table
from percnn_jax._readers.tables.timing import (
    TOO_COARSE,
    Rows,
    Timed,
    frames_by_flags,
    frames_by_repeats,
    frames_of,
    with_jumps,
    written_times,
)

_GRID = 0.5

Placed = dict[str, tuple[Axis, Slots]]


def pivot(sheet: Sheet, options: Options) -> list[Record]:
    sheet = bordered(turned(sheet, options), options)
    header = options.columns or sheet.header
    if not header and options.positions and len(options.positions) + 1 == sheet.cells.shape[1]:
        header = ["time", *(f"column {i + 2}" for i in range(len(options.positions)))]
    if not header and options.apart and sheet.cells.shape[1] == 2:
        header = ["time", "column 2"]
    if not header:
        return read_matrix(sheet, options)
    table = Table(sheet, header, options)
    keys = find_keys(table, options)
    rows = measured_rows(table, keys, options)
    written, alike = written_times(table, keys.time, rows), np.zeros(len(rows), int)
    times = written.codes if written else alike
    by_row = _positions(table, keys, rows, times)
    places = _combined(alike, *(slots for _, slots in by_row.values()))
    fields = choose_fields(table, keys, rows, (times, places) if written else (times,), options)
    chosen = columns_of(fields)
    if sheet.united and (read := np.any([~np.isnan(c.values) for c in chosen], axis=0)).any():
        cells = sheet.cells.loc[table.cells.index[rows[read]]]
        return pivot(replace(sheet, cells=cells, united=False), options)
    by_column = _headings(table, chosen, options)

    def labels(name: str | None) -> Rows:
        return number_labels(table, name, rows)[0] if name else alike

    sensors, trajectories = _combined(places, labels(keys.species)), labels(keys.trajectory)
    log = not by_row and not by_column
    distinct = _combined(times, sensors, trajectories).max() + 1
    recur = log and keys.axes and distinct <= len(rows) / (2 + options.apart)

    def timed(own: Rows) -> Timed:
        if written is None:
            return *frames_by_repeats(table, sensors[own], options), []
        own_times = written._replace(codes=written.codes[own])
        if found := frames_by_flags(own_times, sensors[own], options):
            return found
        if recur:
            raise InputError(
                "No column is plainly a position, though the times recur. "
                f"Pass --space, from {listing(table.names)}. {TOO_COARSE}"
            )
        time, frames, notes = frames_of(own_times, sensors[own], options)
        return (
            (*with_jumps(time, frames), notes) if log and options.apart else (time, frames, notes)
        )

    records = []
    order, ends = np.argsort(trajectories, kind="stable"), np.cumsum(np.bincount(trajectories))
    for own in np.split(order, ends[:-1]):
        placed: Placed = {role: (axis, slots[own]) for role, (axis, slots) in by_row.items()}
        placed |= by_column
        notes: list[str] = []
        if "t" not in placed:
            time, frames, notes = timed(own)
            placed["t"] = time, frames
        lines = table.cells.index.to_numpy()[rows[own]]
        for replicate in zip(*fields.values()):
            columns = [[c._replace(values=c.values[own]) for c in each] for each in replicate]
            record = _record(dict(zip(fields, columns)), placed, lines)
            record = record.noting(*table.notes, *notes)
            flat = [role for role in "xyz" if role in placed and len(placed[role][0]) == 1]
            if 0 < len(flat) < len(record.space) != options.stated_axes:  # As a profile's y.
                note = f"{', '.join(flat)} never changes, and is no axis."
                record = record.along([r for r in record.roles if r not in flat]).noting(note)
            records.append(record)
    return records


def _combined(*numberings: Rows) -> Rows:
    """One number for each combination."""
    return functools.reduce(lambda a, b: pd.factorize(a * (b.max() + 1) + b)[0], numberings)


def _positions(table: Table, keys: Keys, rows: Rows, times: Rows) -> dict[str, tuple[Axis, Rows]]:
    """The axes of space that have a column."""
    stated = re.search(r"Length unit:[ ,\t]*(\w+)", "\n".join(table.remarks.values()))  # By COMSOL.
    values = {role: table.numbers(name).values[rows] for role, name in keys.space.items()}
    exact = {role: pd.factorize(own)[0] for role, own in values.items()}
    merged = {}
    for role in keys.space:
        others = functools.partial(_combined, times, *(exact[o] for o in exact if o != role))
        merged[role] = merge_jittered(values[role], others)
    if len(merged) > 1:
        # Scattered sensors may line up by chance, but only a grid has most of its places taken.
        taken = _combined(*(slots for _, slots in merged.values())).max() + 1
        if taken <= _GRID * math.prod(len(points) for points, _ in merged.values()):
            merged = {role: merge_close(values[role]) for role in merged}
    placed = {}
    for role, name in keys.space.items():
        points, slots = merged[role]
        if abs(points[slots] - values[role]).max() > 1e-6 * np.ptp(points):
            table.notes.append(f"Positions in {name!r} that differ only slightly were averaged.")
        unit = table.numbers(name).unit or unit_of(name, role) or (stated[1] if stated else "")
        placed[role] = Axis(points, axis_unit(unit, role)), slots
    return placed


def _headings(table: Table, columns: Sequence[Column], options: Options) -> Placed:
    """The axes that run across the columns."""
    placed: Placed = {}
    for role in columns[0].at:
        cells = {column.at[role]: column.name for column in columns}
        if role == "t" and options.times is not None:
            axis, slots = Axis.counting(len(cells)), np.arange(len(cells))
        else:
            axis, notes = read_coordinates([*cells], role, options.date_order, [*cells.values()])
            points, slots = merge_close(axis.values)
            axis, table.notes = replace(axis, values=points), table.notes + notes
        if role == "x" and options.positions is not None:
            axis = options.positions
        placed[role] = axis, dict(zip(cells, slots.tolist()))
    return placed


def _record(fields: Mapping[str, Sequence[Column]], placed: Placed, lines: Rows) -> Record:
    axes = {role: placed[role][0] for role in "txyz" if role in placed}
    slots = {role: placed[role][1] for role in axes}
    made = {name: scatter(name, own, axes, slots, lines) for name, own in fields.items()}
    notes = tuple(note for _, own in made.values() for note in own)
    return Record({name: field for name, (field, _) in made.items()}, axes, notes)
