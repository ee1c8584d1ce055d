"""Blank cells in tables that only spaces hold apart."""

import re

import numpy as np

from percnn_jax._errors import InputError

_GLUED = re.compile(rb"(?<=\d)(?=-\d*\.\d)")  # A minus sign that fills the last space.
_CELL = re.compile(rb'"[^"]*"|\S+')


def fill_blanks(body: bytes, count: int, first_line: int) -> bytes:
    """Write NA into the short lines, in the columns that their numbers don't stand in."""
    lines = body.split(b"\n")
    sizes = [len(_CELL.findall(line)) for line in lines]
    short = [
        i for i, n in enumerate(sizes) if 0 < n < count and re.match(rb"\s*[-+.]?\d", lines[i])
    ]
    full = [line for line, size in zip(lines, sizes) if size == count]
    if not short or not full:
        return body
    some = full[:: len(full) // 1000 + 1]
    spans = np.array([[cell.span() for cell in _CELL.finditer(line)] for line in some])
    starts, ends = spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)
    aligned = (ends[:-1] <= starts[1:]).all()
    for i in short:
        if len(parted := _GLUED.sub(b" ", lines[i]).split()) == count:
            lines[i] = b" ".join(parted)
            continue
        cells = re.split(rb"[ \t]", lines[i])  # One space may be the delimiter, as in a CSV.
        if aligned:
            cells = [b""] * count
            for cell in _CELL.finditer(lines[i]):
                overlap = np.minimum(ends, cell.end()) - np.maximum(starts, cell.start())
                cells[overlap.argmax()] = cell[0] * int(np.count_nonzero(overlap > 0) < 2)
        if len(cells) != count or sum(map(bool, cells)) != sizes[i]:
            if (count, sizes[i]) == (3, 2):  # Beside a time and a position, it is the value.
                continue
            raise InputError(
                f"Line {first_line + i} has {sizes[i]} of {count} cells, and the columns aren't "
                "aligned, so it is unclear which are blank. Write NA in them."
            )
        lines[i] = b" ".join(cell or b"NA" for cell in cells)
    return b"\n".join(lines)
