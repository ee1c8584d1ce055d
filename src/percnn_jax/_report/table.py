"""A table that the terminal and the report both show."""

from collections.abc import Sequence
from typing import NamedTuple


class Table(NamedTuple):
    title: str
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    note: str = ""


def with_units(table: Table, units: Sequence[str]) -> Table:
    if not any(units):
        return table
    rows = [(*row, unit) for row, unit in zip(table.rows, units)]
    return table._replace(header=(*table.header, "Unit"), rows=rows)


def span(interval: Sequence[float] | None) -> str:
    if interval is None:
        return "-"
    lower, upper = interval
    # Enough figures to tell the ends apart.
    digits = next((n for n in range(4, 10) if f"{lower:.{n}g}" != f"{upper:.{n}g}"), 4)
    return f"{lower:.{digits}g} to {upper:.{digits}g}"
