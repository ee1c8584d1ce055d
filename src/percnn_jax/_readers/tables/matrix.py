"""Tables that are a plain grid of numbers, with or without their coordinates along two edges."""

import re
from dataclasses import replace

import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._readers.arrays.contents import UNNAMED, Contents, Variable
from percnn_jax._readers.arrays.layout import to_records
from percnn_jax._readers.names import listing, unit_of
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Record
from percnn_jax._readers.roles import guess_role, role_of
from percnn_jax._readers.tables.fields import read_column
from percnn_jax._readers.tables.header import HEADER_WITHIN, is_value
from percnn_jax._readers.tables.headings import read_headings
from percnn_jax._readers.tables.sheet import NO_ROWS, Sheet, Table
from percnn_jax._readers.times.written import is_time


def turned(sheet: Sheet, options: Options) -> Sheet:
    """Give each probe a column, where it has a row and `--times` has the times."""
    cells, header = sheet.cells.dropna(how="all"), sheet.header or [""]
    if options.times is None or options.columns or options.named or options.axes == ("t", "x"):
        return sheet
    count, labelled = len(options.times), cells.shape[1] == len(options.times) + 1
    worded = labelled and not any(is_value(str(cell)) for cell in cells.iloc[:, 0])
    as_well_down = len(cells) == count and options.axes != ("x", "t") and not worded
    if count < 3 or cells.empty or as_well_down or any(map(role_of, header[1:])):
        return sheet
    if labelled:
        names, cells = [str(cell).strip() for cell in cells.iloc[:, 0]], cells.iloc[:, 1:]
    elif cells.shape[1] == count and options.positions is not None and not options.axes:
        names = [f"probe#{i + 1}" for i in range(len(cells))]
    else:
        return sheet
    numbers = all(map(is_value, names))
    headed = sheet.header and numbers and read_headings(header[1:], "t", "t")[0]
    if headed or len(set(names)) < len(names) or role_of(header[0]) == "t":
        return sheet  # A column for each time, or a row for each reading.
    if numbers:
        names = [f"x={name} {unit_of(header[0], 'x')}".strip() for name in names]
    rows = cells.T.infer_objects().reset_index(drop=True).reset_index()
    notes = (*sheet.notes, "Each row was taken for a probe, and each column for a time.")
    return replace(sheet, cells=rows.set_axis(rows.index + 1), header=["t", *names], notes=notes)


def bordered(sheet: Sheet, options: Options) -> Sheet:
    """Give names to a grid whose first row and column are coordinates. Others stay as they are."""
    header, cells = list(sheet.header or ()), sheet.cells
    if options.columns or cells.empty:
        return sheet
    if not header and len(options.axes) == 2 and options.dx is None and options.dt is None:
        first = [str(cell) for cell in cells.iloc[0]]
        # gnuplot puts the number of columns in the corner.
        if first[0].removesuffix(".0") in ("0", str(len(first) - 1)):
            header, cells = ["", *first[1:]], cells.iloc[1:]
    if len(header) < 3 or not all(map(is_value, header[1:])):
        return sheet
    corner = re.split(r" ?[\\/] ?", header[0])
    roles = [role.name for part in corner if (role := guess_role(part))]
    if len(roles) == len(corner) == 2:
        down, across = corner[0], roles[1]
    elif len(options.axes) == 2 and not roles:
        down, across = options.axes
    elif roles or options.named or any(is_time(str(cell)) for cell in cells.iloc[:3, 0]):
        return sheet
    elif all(map(is_time, header[1:])):
        down, across = "x", "t"
    else:
        raise InputError(
            "The first row and column hold coordinates, but nothing says which is the time. "
            "Pass --axes t,x if it runs down the rows, or --axes x,t."
        )
    names = [down, *(f"{across}={cell}" for cell in header[1:])]
    return replace(sheet, cells=cells, header=names)


def read_matrix(sheet: Sheet, options: Options) -> list[Record]:
    if not options.axes and not options.apart:
        filled = sheet.cells.dropna(how="all")
        first = list(map(str, filled.iloc[:1].to_numpy().ravel()))
        if len(filled) == 1 and not all(map(is_value, first)):  # Such as `time, 0, 5, 10`.
            raise InputError(NO_ROWS)
        raise InputError(
            f"Found no header with names in the first {HEADER_WITHIN} lines, only "
            f"{listing(first, 6)}. Name the columns, as in --columns t x u. For a grid of values "
            "give its axes, as in --axes t,x, and for a row for each probe, --times FILE."
        )
    table = Table(sheet, [str(i + 1) for i in range(sheet.cells.shape[1])], options)
    rows = np.arange(len(table.cells))
    values = np.column_stack([read_column(table, name, rows).values for name in table.names])
    return to_records([Contents({UNNAMED: Variable.of(values)}, notes=tuple(table.notes))], options)
