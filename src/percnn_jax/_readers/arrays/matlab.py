"""MATLAB's `.mat` up to v7. From v7.3 on it is HDF5."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from percnn_jax._readers.arrays.contents import Contents, Variable
from percnn_jax._readers.arrays.groups import split_groups
from percnn_jax._readers.limits import check_bytes
from percnn_jax._readers.options import Options
from percnn_jax._readers.roles import role_of

_HEADER = 128
_COMPRESSED = 15
_CHUNK = 2**14  # zlib expands at most a thousandfold.


def read_mat(path: Path, options: Options) -> list[Contents]:
    _check_unpacked_size(path)
    stored = scipy.io.loadmat(path, appendmat=False, simplify_cells=True)
    variables = dict(_arrays({k: v for k, v in stored.items() if not k.startswith("_")}, ""))
    cells = any(part.isdigit() for name in variables for part in name.split("/"))
    return split_groups(Contents(variables, native=cells), options)


def _arrays(value: Any, path: str) -> Iterator[tuple[str, Variable]]:
    """The numbers in structs and cells, each under its path. Cells count from 1."""
    if isinstance(value, scipy.io.matlab.mat_struct):
        value = {name: getattr(value, name) for name in value._fieldnames}
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind == "O"):
        cells = value if isinstance(value, list) else list(value.flat)
        if all(isinstance(cell, int | float | str) for cell in cells):
            value = np.array(cells)
        elif isinstance(value, list) or value.ndim == 1:
            value = {str(number): cell for number, cell in enumerate(cells, start=1)}
    if isinstance(value, dict):
        for name, own in value.items():
            yield from _arrays(own, f"{path}/{name}" if path else name)
    elif ((array := np.asarray(value)).dtype.kind in "biufc" and array.size) or (
        array.dtype.kind == "U" and array.ndim == 1 and role_of(path.rpartition("/")[2])
    ):
        yield path, Variable.of(array)


def _check_unpacked_size(path: Path) -> None:
    """Inflate each element without keeping it, as the file doesn't say how large it gets."""
    check_bytes(path.stat().st_size)
    unpacked = 0
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER).endswith(b"IM") else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            inflater = zlib.decompressobj()
            while size:
                chunk = file.read(min(size, _CHUNK))
                if not chunk:
                    raise EOFError("it ends inside a variable")
                size -= len(chunk)
                unpacked += len(inflater.decompress(chunk) if kind == _COMPRESSED else chunk)
                check_bytes(unpacked)
