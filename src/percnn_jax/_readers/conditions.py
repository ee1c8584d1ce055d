"""The table of a study, with a row for each trajectory or file."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from percnn_jax._data.conditions import in_ascii
from percnn_jax._data.units import is_unit
from percnn_jax._errors import InputError
from percnn_jax._files.paths import as_path
from percnn_jax._readers.limits import check_bytes
from percnn_jax._readers.names import lookup

_MOST_BYTES = 10**7


class Conditions(NamedTuple):
    columns: Mapping[str, Sequence[Any]]
    files: Sequence[Path]
    """Those that the column `file` names, if there is one."""

    @classmethod
    def read(cls, given: Any) -> "Conditions":
        """From a path, or from columns by name. Files are relative to the table's own."""
        if hasattr(given, "items"):
            columns, folder = {str(name): list(cells) for name, cells in given.items()}, Path()
        else:
            columns, folder = _table(path := as_path(given)), path.parent
        cells = columns.get(lookup("file", columns) or "file", [])
        if blank := [row for row, cell in enumerate(cells, 1) if not str(cell).strip()]:
            raise InputError(f"Row {blank[0]} of the conditions has no data. Name its file.")
        return cls(columns, [folder / as_path(str(cell).strip()) for cell in cells])

    def of_rows(self, rows: Sequence[int]) -> Mapping[str, Sequence[Any]]:
        """A file with several trajectories has one row for all."""
        if not self.files:
            return self.columns
        return {name: [cells[row] for row in rows] for name, cells in self.columns.items()}


def _table(path: Path) -> dict[str, list[Any]]:
    from percnn_jax._readers.tables.workbooks import first_sheet

    try:
        check_bytes(path.stat().st_size, _MOST_BYTES)
        rows = first_sheet(path) if path.suffix.lower() == ".xlsx" else _text(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # Each library has its own ways to fail on a damaged file.
        reason = getattr(error, "strerror", None) or str(error)[:200]
        raise InputError(
            f"Cannot read the conditions {path}: {reason}. Give a CSV or .xlsx table."
        ) from error
    rows = [row for row in rows if any(row) and not row[0].startswith("#")]
    titles = next((count for count, row in enumerate(rows) if any(row[1:])), 0)
    header, *rows = rows[titles:] or [[]]
    if len(rows) > 1 and _groups(header, rows[0]):
        header, *rows = rows
    names = [name for name in header if name]
    if not rows or len(set(names)) < len(names) or any(any(row[len(header) :]) for row in rows):
        raise InputError(
            f"Expected {path} to have a header with a distinct name for each column, and below "
            "it a row for each trajectory, as in 'file,group' and 'a.csv,control'."
        )
    rows = [(row + [""] * len(header))[: len(header)] for row in rows]
    rows = [row for row in rows if list(map(str.casefold, row)) != list(map(str.casefold, header))]
    while len(rows) > 1 and _describes(rows[0], header, rows[-1], path.parent):
        del rows[0]
    return {name: [row[k] for row in rows] for k, name in enumerate(header) if name}


def _groups(row: Sequence[str], below: Sequence[str]) -> bool:
    """Whether a row only has headings for groups of the columns that the next one names."""
    if lookup("file", row) or any(map(_is_number, below)):
        return False
    gaps = any(name and not cell for cell, name in zip(row[1:], below[1:]))
    return gaps or bool(lookup("file", below))


def _describes(
    row: Sequence[str], header: Sequence[str], last: Sequence[str], folder: Path
) -> bool:
    """Whether a row holds units or a second header, where the `last` holds conditions."""
    if any(map(_is_number, row)):
        return False
    if name := lookup("file", header):
        cell = row[header.index(name)].strip()
        if cell and ((folder / cell).exists() or Path(cell).suffix[1:2].isalpha()):
            return False
        if cell and not re.fullmatch(r"-|[(\[].*[)\]]", cell):
            return bool(re.search("file|name|path|data", cell, re.I)) or any(map(_is_number, last))
    over_numbers = [cell for cell, below in zip(row, last) if cell and _is_number(below)]
    over_labels = [cell for cell, below in zip(row, last) if not _is_number(below)]
    unnamed = bool(name and over_numbers)  # No file, so whatever stands there is a unit.
    units = unnamed or any(is_unit(cell) or cell[0] in "([-" for cell in over_numbers)
    return units and all(re.fullmatch(r"-?|[(\[].*[)\]]|units?", c, re.I) for c in over_labels)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]*\d\.?([eE][-+]?\d+)?", in_ascii(cell).strip()))


def _text(path: Path) -> list[list[str]]:
    from percnn_jax._readers.tables.text import as_utf8

    text = as_utf8(path.read_bytes())[0].decode()
    header = next((line for line in text.splitlines() if re.match(r"[^#]*[,;\t]", line)), "")
    mark = max(",;\t", key=header.count)
    rows = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
    decimal = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?" if mark != "," else "$^")

    def with_point(cell: str) -> str:
        return in_ascii(cell).replace(",", ".") if decimal.fullmatch(in_ascii(cell)) else cell

    return [[with_point(cell.strip()) for cell in row] for row in rows]
