"""Tables in text, with any encoding and delimiter."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool

from percnn_jax._errors import InputError
from percnn_jax._readers.limits import MAX_TABLE_BYTES, check_bytes, check_values
from percnn_jax._readers.names import lookup
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Record
from percnn_jax._readers.roles import role_of, suits
from percnn_jax._readers.tables import exports, loggers
from percnn_jax._readers.tables.aligned import fill_blanks
from percnn_jax._readers.tables.header import (
    HEADER_WITHIN,
    check_found,
    find_header,
    is_value,
    leading_stamps,
    second_table,
)
from percnn_jax._readers.tables.numbers import is_text, number
from percnn_jax._readers.tables.pivot import pivot
from percnn_jax._readers.tables.sheet import Sheet

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = r"[ \t]*(?:%|//|#(?!N/A|DIV|VALUE|NUM|REF|NAME|###))"
_REMARK = re.compile(
    rf"\n(?=[^-\d])(?:{_COMMENT}|[ \t\"]*(?:t|[Tt]ime|TIME)\b[^\n,;\t=:]{{0,12}}[=:]).*".encode()
)
_HALF_DAY = re.compile(rb"(:\d\d(?:\.\d+)?) +([AaPp][Mm])\b")
_LONGEST_LINE = 2**20
_SAMPLE = 2**16  # Characters of rows that are enough to see the layout in.


def read_text(path: Path, options: Options) -> list[Record]:
    check_bytes(path.stat().st_size, MAX_TABLE_BYTES)
    raw, notes = as_utf8(path.read_bytes())
    own_layouts = [exports.tecplot, exports.comsol_grid, loggers.rbr]
    # Whoever gives LabVIEW's first column a role has it read as that of any table.
    if not (options.columns or any(lookup(name, ["X_Value"]) for name in options.named.values())):
        own_layouts.append(loggers.labview)
    sheet = next(filter(None, (read(raw) for read in own_layouts)), None)
    sheet = loggers.with_rbr_units(sheet or _delimited(raw, options), raw)
    return [record.noting(*notes) for record in pivot(sheet, options)]


def as_utf8(raw: bytes) -> tuple[bytes, tuple[str, ...]]:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:200].count(0) > 0.4 * len(raw[:200]):
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text, notes = raw.decode(encoding), []
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        text, notes = raw.decode("cp1252", "replace"), ["The text was read as Windows-1252."]
    text = text.rstrip("\x00\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text:  # HOBOware leaves one at the end of some names.
        text = re.sub(r'(?<=[A-Za-z])\x00(?=[ ,;\t"])', "", text)
    if any(chr(code) in text for code in range(9)):
        raise InputError(
            "The file is in no format that can be read. "
            "Save it as .npz, .npy, .mat, HDF5, NetCDF, TIFF, CSV, TSV or .xlsx."
        )
    return text.encode(), tuple(notes)


def _delimited(raw: bytes, options: Options) -> Sheet:
    lines = _top(raw)
    comments = [bool(re.match(_COMMENT, line)) for line in lines]
    plain = [line for line, comment in zip(lines, comments) if not comment]
    digits = {mark: _digits_explained(plain[-30:], mark) for mark in _DELIMITERS}
    if not any(digits.values()):
        digits = {mark: sum(line.count(mark) for line in lines) for mark in _DELIMITERS}
    delimiter = next(mark for mark, count in digits.items() if count >= 0.9 * max(digits.values()))
    if delimiter == " " and _HALF_DAY.search(raw[:_SAMPLE]):
        return _delimited(_HALF_DAY.sub(rb"\1\2", raw), options)
    rows = [_split(line, delimiter) for line in lines]
    header = find_header(rows, comments, options)
    apart = [re.split(r"\s\s+|\t", line.lstrip("#% ").strip()) for line in lines]
    if not header.names and delimiter != " " and (top := header.start - 1) >= 0:
        for words in (_split(lines[top], " "), apart[top]):  # Only spaces may part the names.
            if len(words) == header.width and any(map(role_of, words)):
                header = header._replace(names=words, top=top)
    elif header.names and delimiter == " " and len(header.names) > header.width > 0:
        # Names may have spaces in them.
        widths = (header.width, header.width - (leading_stamps(rows[-1]) == 2))
        spaced = apart[header.top]
        rows = [own if len(own) == header.width else row for own, row in zip(apart, rows)]
        rows[header.top] = spaced if len(spaced) in widths else rows[header.top]
        header = find_header(rows, comments, options)
    _, top, start, width, _, notes = header
    names = header.names and _under_their_columns(header.names, rows[start:], width)
    if len(lines) < raw.count(b"\n") and not options.columns:
        check_found(header, len(lines), _split(_last_line(raw.rstrip()), delimiter))
    count = len(options.columns or names or range(width))
    if options.columns and count < width:
        raise InputError(f"--columns has {count} names for {width} columns. Give one for each.")

    last = _split(_last_line(raw), delimiter)
    shortest = min((len(row) for row in rows[start:-1] if row and is_value(row[0])), default=count)
    if re.match(r"[-+.\d]", "".join(last)) and len(last) < min(count, width or count, shortest):
        raise InputError("The last line is incomplete, so the file seems cut short. Copy it again.")
    body, remarks = _without_remarks(b"".join(raw.split(b"\n", start)[start:]), start + 1)
    remarks = dict(enumerate(lines[:top], start=1)) | remarks
    if delimiter != " " and 2 * delimiter.encode() + b"\n" in body:  # Spreadsheets pad short rows.
        body = b"\n".join(line.rstrip(delimiter.encode()) for line in body.split(b"\n"))
    cells = _parse(body, delimiter, count, start + 1, options)
    if delimiter == " " and count > 2 and (cells[count - 1].isna() & cells[0].notna()).any():
        cells = _parse(fill_blanks(body, count, start + 1), delimiter, count, start + 1, options)
    return Sheet(cells, names, remarks, delimiter, notes)


def _last_line(raw: bytes) -> str:
    return raw[raw.rfind(b"\n") + 1 :].decode()[:_LONGEST_LINE]


def _top(raw: bytes) -> list[str]:
    """The first lines: fewer of them where they are long."""
    lines: list[str] = []
    size = 0
    for line in itertools.islice(io.BytesIO(raw), HEADER_WITHIN):
        lines.append(line[:_LONGEST_LINE].decode(errors="ignore").rstrip("\n"))
        size += min(len(line), _SAMPLE // 30)
        if size > _SAMPLE:
            break
    return lines


def _digits_explained(lines: Sequence[str], delimiter: str) -> int:
    """How many digits lie in cells that are numbers or times, once the lines are split."""
    count = 0
    for row in (_split(line[:1000], delimiter) for line in lines):
        if delimiter == " ":  # It would set free the numbers in headings and remarks.
            words = [not is_value(cell) and number(cell, ".") is None for cell in row]
            remarks = (i for i in range(2, len(row)) if not words[i - 1] and all(words[i:][:2]))
            row = [] if 4 * sum(words) > 3 * len(row) else row[: next(remarks, None)]
        values = list(filter(is_value, row))
        count += sum(map(str.isdigit, "".join(values))) if len(values) > 1 else 0
    return count


def _split(line: str, delimiter: str) -> list[str]:
    # NumPy and COMSOL comment headers out.
    line = re.sub(rf"^{_COMMENT}[#% ]*(?![,;\t]\w)", "", line)
    if delimiter != " ":
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            return [line]
    # A unit belongs to the name before it, and so does COMSOL's "@ t=0.5".
    glue = r"[@=]\s+|(?<!\s)\s+(?=[@=])"
    glue += "" if line.lstrip()[:1] in "([" else r"|(?<!\s)\s+(?=[(\[]\D)"
    cells = re.findall(rf'"[^"]*"|(?:{glue}|\S)+', line)
    return [cell.strip('"') for cell in cells]


def _under_their_columns(names: list[str], rows: Sequence[Sequence[str]], width: int) -> list[str]:
    """A header may have no names for a date and its time of day, or for R's row names."""
    rows = [row for row in rows if any(row)]
    lacking = width - len(names)
    if lacking < 1 or not rows:
        return names
    labels = [row[0] for row in rows]
    ends_in_text = sum(not is_value(row[-1]) for row in rows) > len(rows) / 2
    if stamps := leading_stamps(rows[0]):
        # Otherwise the cells without a name are remarks at the end.
        shifted = lacking <= stamps - bool(suits(names[0], "t")) and not ends_in_text
    else:
        counting = labels == [str(i + 1) for i in range(len(labels))]
        # R writes every cell, whereas a logger's details end after some rows.
        full = all(len(row) >= width or not is_value(row[-1]) for row in rows[:-1])
        shifted = lacking == 1 and len(set(labels)) == len(labels) and full
        shifted = shifted and (not ends_in_text or (counting and all(rows[0][-2:])))
    return [*[""] * lacking, *names] if shifted else names


def _without_remarks(body: bytes, first_line: int) -> tuple[bytes, dict[int, str]]:
    """Blank the comments and lines such as `t = 2` between the rows, and keep them aside."""
    body = b"\n" + body  # A pattern that starts with a line end is found much faster.
    remarks, line, position = {}, first_line, 0
    for found in _REMARK.finditer(body):
        line, position = line + body.count(b"\n", position, found.start()), found.start()
        remarks[line] = found[0].decode().strip()
    return (_REMARK.sub(b"\n", body) if remarks else body)[1:], remarks


def _parse(
    body: bytes, delimiter: str, count: int, first_line: int, options: Options
) -> pd.DataFrame:
    # One spare column shows whether what follows the table is a remark, or a part of a number.
    names = delimiter.join(map(str, range(count + 1))).encode() + b"\n"

    def parse(dtype: type | None) -> pd.DataFrame:
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                warnings.simplefilter("error", pd.errors.ParserWarning)
                return pd.read_csv(
                    io.BytesIO(names + body),
                    sep=r"\s+" if delimiter == " " else delimiter,
                    usecols=range(count + 1),
                    index_col=False,
                    dtype=dtype,
                    decimal="," if delimiter == ";" and b"." not in body else ".",
                    skip_blank_lines=False,
                    skipinitialspace=True,
                ).set_axis(range(count + 1), axis=1)
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            found = re.search(r"in line (\d+)", str(error))
            raise _ragged(f"Line {int(found[1]) + first_line - 2}" if found else "A line") from None

    check_values(count * (body.count(b"\n") + 1))
    cells = parse(str if options.decimal else None)
    # Where some numbers have commas, 1.250 in another column may be a thousand: keep its text.
    commas = any(
        is_text(cells[c]) and cells[c].astype(str).str.contains(r"\d,\d").any() for c in cells
    )
    if commas or (delimiter != "," and any(_may_be_thousands(cells[c]) for c in cells)):
        cells = parse(str)
    cells.index += first_line
    spare, last = cells.pop(count).dropna(), cells[count - 1]
    # A number that was split in two pushes another into the spare column, or into the remarks.
    pushed = _start_as_numbers(spare)
    if spare.size and not _start_as_numbers(last.drop(spare.index).dropna().iloc[:1000]).any():
        pushed |= _start_as_numbers(last[spare.index]) & (last.notna().sum() > spare.size)
    if pushed.any():
        line = spare.index[pushed][0]
        words = line - 1 in spare.index and not _start_as_numbers(cells.loc[line - 1]).any()
        raise second_table(line - 1) if words else _ragged(f"Line {line}")
    return cells


def _start_as_numbers(cells: pd.Series) -> Bool[np.ndarray, " cell"]:
    return np.array([bool(re.match(r"[-+(.]*\d", str(cell))) for cell in cells], bool)


def _may_be_thousands(column: pd.Series) -> bool:
    """Whether numbers such as 1.300 and 850 could have given these."""
    if column.dtype.kind != "f":
        return False
    sizes = abs(column.dropna().to_numpy())
    broken = sizes[sizes % 1 > 0]
    within = broken.size and broken.min() > 1 and sizes.max() < 1000
    return bool(within and np.array_equal(broken.round(3), broken))


def _ragged(where: str) -> InputError:
    return InputError(
        f"{where} has more cells than the header, or an open quote. "
        "If its numbers have decimal commas, separate the cells with semicolons."
    )
