"""NumPy's `.npy` and `.npz`."""

import functools
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from percnn_jax._errors import InputError
from percnn_jax._readers.arrays.contents import UNNAMED, Contents, Index, Variable
from percnn_jax._readers.arrays.groups import split_groups
from percnn_jax._readers.limits import check_bytes
from percnn_jax._readers.names import listing
from percnn_jax._readers.options import Options
from percnn_jax._readers.roles import guess_role

PICKLED = (
    "The file holds pickled objects, which are never loaded because they can run code. "
    "Save plain arrays, as in np.savez(path, t=t, x=x, u=u)."
)


def read_npy(path: Path, options: Options) -> list[Contents]:
    with path.open("rb") as file:
        shape, dtype = _header(file)
    if dtype.hasobject:
        raise InputError(PICKLED)
    if dtype.kind not in "biufc":
        raise InputError(f"Expected an array of numbers, got {dtype}. Save it as floats.")

    # Mapped anew for each read, as a series may have more files than can be open at once.
    def read(index: Index) -> np.ndarray:
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])

    return [Contents({UNNAMED: Variable(shape, read)})]


def read_npz(path: Path, options: Options) -> list[Contents]:
    variables, skipped, unpacked = {}, [], 0
    with zipfile.ZipFile(path) as archive:
        pickled = any(member.endswith(".pkl") for member in archive.namelist())
        for member in archive.namelist():
            if not member.endswith(".npy"):
                continue
            with archive.open(member) as file:
                shape, dtype = _header(file)
            pickled |= dtype.hasobject
            name = member.removesuffix(".npy")
            if dtype.kind in "biufc" or (dtype.kind in "SUMm" and guess_role(name)):
                unpacked += math.prod(shape) * dtype.itemsize
                variables[name] = Variable.loading(shape, functools.partial(_load, path, member))
            elif not dtype.hasobject:
                skipped.append(name)
    check_bytes(unpacked)
    if pickled and all(variable.rank < 2 for variable in variables.values()):
        raise InputError(PICKLED)
    if list(variables) == ["arr_0"]:
        variables = {UNNAMED: variables["arr_0"]}
    notes = ["Pickled objects in the file were not loaded."] * pickled
    notes += [f"These hold no numbers, and were left out: {listing(skipped)}."] * bool(skipped)
    contents = Contents(variables, native="x" in variables, notes=tuple(notes))
    return split_groups(contents, options)


def _load(path: Path, member: str) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return npy.read_array(file, allow_pickle=False)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = npy.read_magic(file)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    return shape, dtype
