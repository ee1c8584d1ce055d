"""Where a table's header is, and the names that one or several rows give its columns."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from percnn_jax._data.units import LENGTHS, TIMES, canonical, is_unit
from percnn_jax._errors import InputError
from percnn_jax._readers.limits import MAX_COLUMNS
from percnn_jax._readers.names import is_balanced, is_symbol, lookup, split_unit, unit_of
from percnn_jax._readers.options import Options
from percnn_jax._readers.roles import guess_role, suits
from percnn_jax._readers.tables.numbers import BLANK
from percnn_jax._readers.times.dates import CLOCK, is_date
from percnn_jax._readers.times.stamps import stamp_in
from percnn_jax._readers.times.written import is_time

HEADER_WITHIN = 200  # Lines.
_LONGEST_NAME = 200
_NO_WORDS = {*BLANK, "nan", "inf", "+inf", "-inf"}
_NARROW = str.maketrans("０１２３４５６７８９．－（）［］", "0123456789.-()[]")

_NUMBER = re.compile(
    r"\(?[-+−]?(\d{1,3}([ \xa0\u202f\u2009'’.,]\d{3})+|\d*)"
    r"([.,．]\d*)?([eEdD][-+]?\d+)?[-)]?( ?(%|[µumck]?m))?"
)
_UNIT = re.compile(r"[(\[].*[)\]]|[%°º].*|deg.*|[mµμunp]M|.{1,8}/.{1,8}|a\.?u\.?|K|TS|RN|-|1", re.I)

Row = Sequence[str]


class _Score(NamedTuple):
    """How much a row looks like a header. The first entry counts most."""

    axes: int
    """How many it names, if several."""
    fits: int
    """2 if it is as wide as the numbers, and 1 if it lacks a cell, as R's headers do."""
    has_axis: bool
    only_words: bool
    no_units: bool
    same_width: bool


class Header(NamedTuple):
    names: list[str] | None
    top: int
    """The first row of the header."""
    start: int
    """The first row of the body."""
    width: int
    """Of the rows of numbers."""
    score: tuple[int, ...] = ()
    """How much it looks like a header, to choose among sheets."""
    notes: tuple[str, ...] = ()


def tidy(cell: str) -> str:
    cell = " ".join(re.sub("[\u200b\ufeff]", "", cell).split())[:_LONGEST_NAME]
    # A quote only keeps a name from being a formula, and COMSOL's comment mark may be quoted too.
    return re.sub(r"^'(?=[-+=@])|^% (?=\w$)", "", cell.translate(_NARROW))


@functools.lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    cell = cell.strip()
    digits = len(cell) < 60 and re.search(r"\d", cell)
    return bool(digits and (_NUMBER.fullmatch(cell) or is_time(cell)))


def find_header(rows: Sequence[Row], comments: Sequence[bool], options: Options) -> Header:
    edge = _edge(rows := [list(map(tidy, row)) for row in rows])
    lengths, rows = [len(row[:edge]) for row in rows], [_trimmed(row[:edge]) for row in rows]
    if max(map(len, rows), default=0) > MAX_COLUMNS:
        raise InputError(f"The table has more than {MAX_COLUMNS:,} columns. Save it as arrays.")
    if campbell := _campbell(rows):
        return campbell
    data = _data_rows(rows, comments)
    filled = [line for line, row in enumerate(rows) if row and not comments[line]]
    runs = [a for a, b, c in zip(filled, filled[1:], filled[2:]) if {a, b, c} <= data]
    body = min(runs or data, default=len(rows))
    widths = Counter(len(rows[line]) for line in data if line >= body)
    width = max((w for w, count in widths.items() if 10 * count >= widths.total()), default=0)

    stamps = leading_stamps(rows[body]) if data else 0
    named = min(width, max((_before_remarks(rows[line]) for line in data), default=0))
    scores = {}
    for line, row in enumerate(rows[: max(data, default=len(rows))]):
        if row and line not in data and not _is_stamp(row):
            score = _score(row, named, stamps, options)
            if line < body or score.axes:  # A preamble may have rows of numbers too.
                scores[line] = score
    if not scores and not data:
        raise InputError("The table is empty. Give a row for each time and position.")
    # Of equals, the nearest to the numbers.
    best = max(
        scores, key=lambda line: (scores[line], line < body, -abs(body - line)), default=None
    )
    if best is None or (data and not (scores[best].axes or scores[best].fits)):
        return Header(None, body, body, width)
    if scores[best].axes:  # Of several tables, the first must not pass for a preamble.
        tables = [line for line in scores if rows[line][:2] == rows[best][:2] and line + 1 in data]
        best = min([best, *tables])
    names, top, start = _gather(rows, best, data, body)
    unnamed = [""] * (min(lengths[best], MAX_COLUMNS) - len(names))
    notes = ("The notes beside the table were left out.",) if edge else ()
    return Header(names + unnamed, top, start, width, scores[best], notes)


def _campbell(rows: Sequence[Row]) -> Header | None:
    """A TOA5 file has a row of names, one of units, and one that says `Avg` or the like."""
    filled = [line for line, row in enumerate(rows) if row]
    for top, units, below in zip(filled, filled[1:], filled[2:]):
        if (rows[top][0].upper(), rows[units][0].upper()) == ("TIMESTAMP", "TS"):
            start = below + (not is_value(rows[below][0]))
            return Header(_with_units(rows[top], rows[units]), top, start, len(rows[top]))
    return None


def check_found(header: Header, searched: int, last: Row) -> None:
    """For a table that goes on below the `searched` lines: its `last` row must be like those."""
    if not header.width or sum(map(is_value, last)) > max(header.width, len(header.names or ())):
        raise InputError(
            f"Found no header with numbers below it in the first {searched} lines, which is the "
            "limit. Delete the lines above the header."
        )


def second_table(line: int) -> InputError:
    return InputError(
        f"Line {line} is a header with other columns than the first, so the file holds two tables. "
        "Save each in a file of its own."
    )


def leading_stamps(row: Row) -> int:
    """How many cells at its start are a date and a time of day, which a header may not name."""
    stamps = itertools.takewhile(lambda cell: is_date(cell) or CLOCK.fullmatch(cell), row[:2])
    return len(list(stamps))


def _goes_on(names: Row, beyond: Row) -> bool:
    """Whether a header has a field's name beyond a gap, or one like those before it."""
    words = [[cell for cell in own if cell and not is_value(cell)] for own in (names, beyond)]
    forms = [{re.sub(r"[\d.]+", "0", cell) for cell in own} for own in words]
    return len(words[0]) > 1 and bool(forms[0] & forms[1] or any(map(is_symbol, words[1])))


def _before_remarks(row: Row) -> int:
    """How many cells a row of numbers has, less any words that a blank sets off at its end."""
    after_blanks = (i for i in range(3, len(row)) if row[i] and not row[i - 1])
    start = next((i for i in after_blanks if not is_value(row[i])), len(row))
    return len(_trimmed(row[:start]))


def _edge(rows: Sequence[Row]) -> int | None:
    """The empty column beyond which there are only notes, in a few of the rows."""
    filled = [[column for column, cell in enumerate(row) if cell] for row in rows if any(row)]
    long = [own for own in filled if len(own) > 1]
    used = sorted({column for own in long for column in own})
    for count, (column, following) in enumerate(itertools.pairwise(used), start=1):
        if count < 2 or following == column + 1:
            continue
        beside = Counter(other for own in long for other in own if other > column)
        few = 2 * max(beside.values()) < sum(own[0] <= column for own in long)
        if few and not any(_goes_on(row[: column + 1], row[column + 1 :]) for row in rows):
            return column + 1
    return None


def _gather(
    rows: Sequence[Row], line: int, data: set[int], body: int
) -> tuple[list[str], int, int]:
    """The names in a row, completed by those next to it; and where these rows begin and end."""
    names, top, start = list(rows[line]), line, line + 1
    if line and line - 1 not in data and _adds_to(names, rows[line - 1]):
        names, top = _merged(rows[line - 1], names), line - 1
    has_units = False
    for number, below in enumerate(rows[start:body], start):
        if number in data or _is_stamp(below) or _lacks_its_axis(below):
            break
        if _coordinate_label(below) or (_fills_gaps(names, below) and not has_units):
            names, start = _merged(names, below), number + 1
        elif below and not has_units and _is_units(below, names) and sum(map(is_value, below)) < 2:
            names, start, has_units = _with_units(names, below), number + 1, True
    return names, top, start


def _lacks_its_axis(row: Row) -> bool:
    """Such as a first reading whose time is blank, which is no row of units."""
    return len(row) == 2 and not row[0] and is_value(row[1]) and row[1] != "1"


def _is_stamp(row: Row) -> bool:
    """Such as `t = 2 h`, above a block of rows."""
    text = " ".join(row)
    return bool(re.match(r"(t|time)\b[^=:]{0,8}[=:][^=]*$", text, re.I) and stamp_in(text))


def _trimmed(row: Row) -> list[str]:
    cells = list(row)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _data_rows(rows: Sequence[Row], comments: Sequence[bool]) -> set[int]:
    """Those with a number in the first column of numbers. In a header, that has a name."""
    values = [
        [not comment and is_value(cell) for cell in row] for row, comment in zip(rows, comments)
    ]
    numeric = [own for own in values if sum(own) > 1] or [own for own in values if any(own)]
    late = numeric[len(numeric) // 2 :]
    counts = Counter(column for own in late for column, value in enumerate(own) if value)
    columns = {column for column, count in counts.items() if 2 * count > len(late)}
    key = min(columns, default=0)

    def is_data(row: Row, own: list[bool]) -> bool:
        words = [i for i, cell in enumerate(row) if not own[i] and cell.lower() not in _NO_WORDS]
        dated = words == [0] and len(row) > 2 and all(map(is_date, row[1:]))
        if any(guess_role(row[i]) for i in words if i in columns or dated):
            return False  # The name of an axis, beside the coordinates of another.
        return len(own) > key and own[key] and (sum(own) > 1 or (len(own) > 1 and not words))

    return {line for line, pair in enumerate(zip(rows, values)) if is_data(*pair)}


def _score(row: Row, width: int, stamps: int, options: Options) -> _Score:
    words = [cell for cell in row if cell and not is_value(cell)]
    wordy = len(words) == sum(map(bool, row))
    roles = {suits(word, "txyz") for word in words[:50]} - {None}
    axes = len(roles) + sum(lookup(name, words) is not None for name in options.named.values())
    fits = 0 if len(row) < max(width - 1, 2) else 1 if len(row) < width else 2
    same_width = width - stamps <= len(row) <= width
    if stamps and not wordy and any(leading_stamps([cell]) for cell in row[:50]):
        fits = 0  # Such as "Logging start 14/08/01 11:00:00".
    elif stamps > 1 and same_width:
        fits = 2
    several = axes if axes > 1 and (fits or wordy) else 0
    return _Score(several, fits, bool(fits and axes), wordy, not _is_units(row), same_width)


def _is_units(row: Row, names: Row = ()) -> bool:
    """Whether most cells are units, or the one under an axis is."""
    known = [canonical(cell.strip("()[]")) in (*TIMES, *LENGTHS) for cell in row]
    lettered = len({cell for cell in row if len(cell) == 1}) > 1  # A, B and C are names.
    like = sum(
        own or bool(_UNIT.fullmatch(cell)) or (is_unit(cell) and not lettered)
        for cell, own in zip(row, known)
        if cell
    )
    under_axis = any(own and guess_role(name) for own, name in zip(known, names))
    beside_axes = bool(names) and all(
        not cell for cell, name in zip(row, names) if guess_role(name)
    )
    return under_axis or beside_axes or 2 * like > sum(map(bool, row))


def _with_units(names: Row, units: Row) -> list[str]:
    # Campbell's loggers write TS and RN under their time stamps and record numbers.
    inner = (re.sub(r"^[(\[](.*)[)\]]$|^TS$|^RN$", r"\1", unit) for unit in units)
    bare = (own if is_balanced(own) else unit for own, unit in zip(inner, units))
    return [
        f"{name} ({unit})" if name and unit and not split_unit(name)[1] else name
        for name, unit in zip(names, itertools.chain(bare, itertools.repeat("")))
    ]


def _coordinate_label(row: Row) -> str | None:
    """The name in a row such as `depth (m), 0.1, 0.2`, beside the names of the sensors."""
    words = [cell for cell in row if cell and not is_value(cell)]
    labels = (word for word in words if suits(word, "txyz"))
    return next(labels, None) if sum(map(is_value, row)) > max(2, len(words)) else None


def _fills_gaps(names: Row, below: Row) -> bool:
    """Whether the row below names columns that have no name yet, or share one."""
    counts = Counter(names)
    pairs = itertools.zip_longest(names, below, fillvalue="")
    filled = any(
        cell and (not name or counts[name] > 1) for name, cell in itertools.islice(pairs, 1, None)
    )
    return filled and not _is_units(below)


def _adds_to(names: Row, above: Row) -> bool:
    """Whether the row above tells equal names apart, or has names or positions that they lack."""
    named = list(filter(None, names))
    if any(above[1:]) and len(set(named)) < len(named):
        return True
    covers = any(cell and not name for cell, name in zip(above, names))
    return (covers and sum(map(bool, above)) > 1) or bool(_coordinate_label(above))


def _merged(upper: Row, lower: Row) -> list[str]:
    """One name for each column, from a row of merged cells and the row below it."""
    width = max(len(upper), len(lower))
    upper, lower = ([*row, *[""] * (width - len(row))] for row in (upper, lower))
    for places, names in ((upper, lower), (lower, upper)):
        if (label := _coordinate_label(places)) and names[places.index(label)]:
            role = str(suits(label, "txyz"))
            unit = unit_of(label, role)
            return [
                f"{name or group} @ {role}={place} {'' if is_time(place) else unit}".strip()
                if is_value(place)
                else name
                for name, group, place in zip(names, _spread(names), places)
            ]
    counts, merged = Counter(lower), []
    for own, group, name in zip(upper, _spread(upper), lower):
        stem, unit = split_unit(group)
        if not name or not group:
            merged.append(name or own)
        elif is_value(name) or is_value(group):
            merged.append(f"{group} @ {name}" if is_value(name) else f"{name} @ {group}")
        else:
            name = f"{stem} {name}" if counts[name] > 1 else name
            merged += _with_units([name], [unit * (not guess_role(name))])
    return merged


def _spread(row: Row) -> list[str]:
    """A merged cell leaves blanks to its right."""
    spread = itertools.accumulate(row, lambda left, cell: cell or left, initial="")
    return list(spread)[1:]
