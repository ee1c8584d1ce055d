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
