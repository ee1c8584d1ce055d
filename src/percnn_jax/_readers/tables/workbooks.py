"""Spreadsheets and Parquet."""

import datetime
import decimal
import functools
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from percnn_jax._errors import InputError
from percnn_jax._readers.limits import MAX_TABLE_BYTES, check_bytes, check_values, optional
from percnn_jax._readers.names import listing, require
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Piece, Record
from percnn_jax._readers.series import assemble
from percnn_jax._readers.tables.header import HEADER_WITHIN, Header, check_found, find_header
from percnn_jax._readers.tables.pivot import pivot
from percnn_jax._readers.tables.sheet import Sheet
from percnn_jax._readers.times.stamps import stamp_in

_DAY_ZERO = datetime.datetime(1899, 12, 31)

Rows = Callable[[], Iterable[Sequence[Any]]]


def read_xlsx(path: Path, options: Options, title: str | None = None) -> list[Record]:
    with _xlsx(path) as sheets:
        return _read_book(sheets, options, title)


def first_sheet(path: Path) -> list[list[str]]:
    with _xlsx(path) as sheets:
        rows, *_ = sheets.values()
        return [list(map(_text, row)) for row in rows()]


@contextmanager
def _xlsx(path: Path) -> Iterator[dict[str, Rows]]:
    import openpyxl

    _check_size(path)
    with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs state them wrongly.
        yield {s.title: functools.partial(s.iter_rows, values_only=True) for s in sheets}


def read_other(path: Path, options: Options, title: str | None = None) -> list[Record]:
    """Excel's older and binary formats, and OpenDocument."""
    from python_calamine import CalamineWorkbook

    _check_size(path)
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)

    def rows(name: str) -> Iterable[Sequence[Any]]:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        return sheet.to_python(skip_empty_area=False)

    return _read_book({n: functools.partial(rows, n) for n in book.sheet_names}, options, title)


def read_parquet(path: Path, options: Options) -> list[Record]:
    parquet = optional("pyarrow.parquet", "parquet")
    described = parquet.read_metadata(path)
    check_values(described.num_rows * described.num_columns)
    check_bytes(
        sum(described.row_group(i).total_byte_size for i in range(described.num_row_groups))
    )
    frame = parquet.read_table(path).to_pandas()
    frame = frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex) and not frame.index.name)
    columns = [
        own if own.dtype.kind in "biuf" else own.astype(object).map(_plain)
        for _, own in frame.items()
    ]
    cells = pd.concat(columns, axis=1, ignore_index=True).set_axis(frame.index + 1)
    return pivot(Sheet(cells, list(map(str, frame.columns))), options)


def _check_size(path: Path) -> None:
    check_bytes(path.stat().st_size, MAX_TABLE_BYTES)
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()), MAX_TABLE_BYTES)


def _read_book(sheets: Mapping[str, Rows], options: Options, title: str | None) -> list[Record]:
    """The sheet that looks most like a table, or all like it if each holds a snapshot."""
    if title is not None:
        title = require(title, sheets, "the path")
        sheets = {title: sheets[title]}
    headers = {}
    for name, rows in sheets.items():
        top = [list(map(_text, row)) for row in itertools.islice(rows(), HEADER_WITHIN)]
        if any(map(any, top)):
            comments = [bool(row) and row[0].startswith("# ") for row in top]
            headers[name] = find_header(top, comments, options)
    if not headers:
        raise InputError("The workbook is empty. Save the measurements again.")

    def read(name: str) -> Piece:
        return Piece(name, pivot(_sheet(sheets[name], headers[name]), options))

    best = max(headers, key=lambda name: (headers[name].width > 1, headers[name].score))
    try:
        first = read(best)
    except InputError as error:
        if len(headers) < 2:
            raise
        hint = f"That is in the sheet {best!r}. FILE/SHEET reads one of {listing(headers)}."
        raise type(error)(f"{error} {hint}") from None
    alike = [name for name in headers if headers[name].names == headers[best].names]
    chosen = alike if first.is_snapshot else [best]
    pieces = [first if name == best else read(name) for name in chosen]
    records = assemble(pieces, options, "sheets")
    if others := [name for name in sheets if name not in chosen]:
        note = f"These sheets were left out: {listing(others)}. FILE/SHEET reads one."
        records = [record.noting(note) for record in records]
    return records


def _sheet(rows: Rows, header: Header) -> Sheet:
    count = max(len(header.names or ()), header.width)
    body, remarks, line = {}, {}, 0
    for line, row in enumerate(rows(), start=1):
        cells = list(map(_plain, row[:count]))
        first = next((cell for cell in cells if cell is not None), None)
        said = " ".join(map(_text, cells)) if isinstance(first, str) or line <= header.start else ""
        if header.top < line <= header.start:
            continue
        if line <= header.top or (stamp_in(said) and sum(c is not None for c in cells) <= 2):
            remarks[line] = said
        elif first is not None:
            body[line] = cells + [None] * (count - len(cells))
            check_values(len(body) * count)
    frame = pd.DataFrame(list(body.values()), index=list(body), columns=range(count))
    names = header.names and header.names + [""] * (count - len(header.names))
    if not header.width and line > HEADER_WITHIN:
        check_found(header, HEADER_WITHIN, [])
    return Sheet(frame, names, remarks, notes=header.notes)


def _plain(cell: Any) -> Any:
    """A number, text or `None`. Dates and durations become the text that spells them."""
    if cell is None or cell is pd.NaT or cell is pd.NA or (isinstance(cell, str) and not cell):
        return None
    if isinstance(cell, datetime.datetime) and cell.year <= 1900 and not cell.tzinfo:
        hours = (cell - _DAY_ZERO).days * 24 + cell.hour  # A time past 24 hours.
        return f"{hours}:{cell:%M:%S.%f}"
    if isinstance(cell, datetime.timedelta):
        seconds = cell.total_seconds()
        return f"{'-' * (seconds < 0)}0d0h0min{abs(seconds):.6f}s"
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return float(cell) if isinstance(cell, decimal.Decimal) else cell


def _text(cell: Any) -> str:
    cell = _plain(cell)
    return "" if cell is None else f"{cell:.15g}" if isinstance(cell, float) else str(cell)
