"""Which rows of a table hold measurements."""

import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Int

from percnn_jax._data.units import is_unit
from percnn_jax._errors import InputError
from percnn_jax._readers.names import is_housekeeping, listing, split_unit
from percnn_jax._readers.options import Options
from percnn_jax._readers.roles import role_of
from percnn_jax._readers.tables.header import is_value, second_table
from percnn_jax._readers.tables.keys import Keys
from percnn_jax._readers.tables.numbers import is_text
from percnn_jax._readers.tables.sheet import Table
from percnn_jax._readers.times.written import is_time


def measured_rows(table: Table, keys: Keys, options: Options) -> Int[np.ndarray, " row"]:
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
    if not measured.all():
        _check_headers(table, keys.axes, measured)
        measured |= _unplaced_readings(table, keys.axes, measured)
    for name, own in present.items():
        if (wrong := measured & ~own).any():
            raise table.bad_cell(name, int(wrong.argmax()), "Write a plain number.")
    if not measured.all():
        table.notes.append(
            f"{np.sum(~measured)} line(s) with no time or position were passed over."
        )
    if (events := measured & _events(table, keys)).any() and options.times is None:
        table.notes.append(f"{events.sum()} line(s) with an event but no reading were passed over.")
        measured &= ~events
    return np.flatnonzero(measured)


def _check_headers(table: Table, axes: list[str], measured: Bool[np.ndarray, " row"]) -> None:
    """A header may recur, but not with other names, or with its own over other columns."""
    known = _words(table.names)
    read = [name for name in table.names if name in axes or table.numbers(name).numeric]
    inner = ~measured & (np.arange(len(measured)) < np.flatnonzero(measured)[-1])
    for line, row in table.cells[inner].iterrows():
        names = {name: c for name, c in row.items() if isinstance(c, str) and not is_value(c)}
        first = names.get(axes[0], "")
        if len(names) > 1 and (first == axes[0] or (role_of(first) and not is_unit(first))):
            for name, cell in names.items():
                moved = cell != name and cell in table.names
                if moved or (name in read and not _words([cell]) <= known):
                    raise second_table(line)


def _words(names: Iterable[str]) -> set[str]:
    """Without a logger's serial numbers, and however spaces split them."""
    return set(re.findall(r"\w+", " ".join(" ".join(split_unit(name)) for name in names).lower()))


def _events(table: Table, keys: Keys) -> Bool[np.ndarray, " row"]:
    """A logger dates such things as a pressed button, which must not set its clock's unit."""
    others = [name for name in table.names if name not in keys.names and not is_housekeeping(name)]
    texts = [name for name in others if not table.numbers(name).numeric]
    rare = [name for name in texts if 0 < table.cells[name].notna().mean() < 0.5]
    dated = any(table.mostly(name, is_time) for name in keys.time.values())
    if not (rare and dated and len(texts) < len(others)):
        return np.zeros(len(table.cells), bool)
    read = table.cells[[name for name in others if name not in texts]].notna().any(axis=1)
    return (table.cells[rare].notna().any(axis=1) & ~read).to_numpy()


def _unplaced_readings(
    table: Table, axes: list[str], placed: Bool[np.ndarray, " row"]
) -> Bool[np.ndarray, " row"]:
    """The rows that have about as many numbers as the others, and are no header or footer."""
    others = [table.numbers(name).values for name in table.names if name not in axes]
    numbers = np.reshape(others, (len(others), len(placed))).T
    counts = np.isfinite(numbers).sum(axis=1)
    header = (table.cells[axes[0]].astype(str) == axes[0]).to_numpy()
    readings = ~placed & ~header & (2 * counts > np.median(counts[placed]))

    # A footer has a label, stands apart, or holds the sums or the means.
    last = np.flatnonzero(placed)[-1]
    if readings[last + 1 : last + 2].any():
        lines, row = table.cells.index, numbers[last + 1]
        texts = table.cells.iloc[last + 1].notna().sum() > counts[last + 1]
        labelled = texts and not any(table.mostly(n, bool) for n in table.names if n not in axes)
        sums, filled = np.nansum(numbers[placed], axis=0), np.isfinite(numbers[placed]).sum(axis=0)
        summary = any(
            np.allclose(row, own, rtol=0.01, atol=0, equal_nan=True)
            for own in (sums, sums / filled.clip(min=1))
        )
        if not (labelled or summary or lines[last + 1] > lines[last] + 1):
            last += 1
    readings[last + 1 :] = False
    return readings


def _holds_axis(table: Table, name: str) -> Bool[np.ndarray, " row"]:
    """Where a column has a number or a time."""
    present = np.isfinite(table.numbers(name).values)
    if is_text(table.cells[name]) and not present.all():
        codes, cells = table.cells[name].factorize()
        present |= np.array([*(is_time(str(cell)) for cell in cells), False])[codes]
    return present
