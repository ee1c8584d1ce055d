"""Tables for spreadsheets."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any


def as_csv(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def _cell(value: Any) -> Any:
    """A spreadsheet would run such text as a formula. Some start a new cell at each semicolon."""
    return (
        re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-+=@])", r"\1'", value)
        if isinstance(value, str)
        else value
    )
