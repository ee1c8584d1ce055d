"""Numbers as people and spreadsheets spell them."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from percnn_jax._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_MISSING = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "nd", "n.d.", "null", "none"}
_MISSING |= {"missing", "#n/a", "#div/0!", "#value!", "#num!"}
_PLAIN = str.maketrans("−－．", "--.", " \t\xa0\u2009\u202f\u200b'’")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def decimal_mark(columns: Iterable["pd.Series"], delimiter: str) -> str:
    """The mark with which every number in these columns can be read."""
    doubtful = None
    evidence: dict[str, str] = {}
    for column in columns:
        for cell in column.unique().tolist() if column.dtype.kind not in "biuf" else ():
            if not isinstance(cell, str) or not re.search(r"\d[.,]|[.,]\d", cell):
                continue
            marks = [mark for mark in ".," if _number(cell, mark) is not None]
            if len(marks) == 1:
                evidence.setdefault(marks[0], cell)
            elif marks and "," in cell:
                doubtful = cell
    if len(evidence) == 2:
        raise InputError(
            f"The table mixes decimal marks, as in {evidence['.']!r} and {evidence[',']!r}. "
            "Use one throughout."
        )
    if evidence or doubtful is None:
        return next(iter(evidence), ".")
    if delimiter == ";":
        return ","
    raise InputError(
        f"In {doubtful!r}, the comma may mark decimals or thousands. "
        "Save the table with decimal points and no thousands separators."
    )


def to_numbers(column: "pd.Series", mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The column in float64, and where it holds something else. Such cells and blanks are NaN."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(float), np.zeros(len(column), bool)
    codes, cells = column.factorize()
    parsed = [*(_number(cell, mark) for cell in cells.tolist()), np.nan]  # Blanks have the code -1.
    return np.array(parsed, float)[codes], np.array([p is None for p in parsed])[codes]


def _number(cell: Any, mark: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) else None
    text = cell.translate(_PLAIN).lower()
    if text in _MISSING:
        return np.nan
    if text.endswith("-") or text[0] + text[-1] == "()":  # A spreadsheet's 1.5- and (1.5).
        text = "-" + text[:-1].removeprefix("(")
    other = "," if mark == "." else "."
    if "_" in text or (other in text and not _GROUPED[mark].fullmatch(text)):
        return None
    try:
        return float(text.replace(other, "").replace(",", "."))
    except ValueError:
        return None
