"""HDF5, which NetCDF-4 and MATLAB v7.3 are too."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._readers.arrays import solvers
from percnn_jax._readers.arrays.contents import Contents, Index, Variable
from percnn_jax._readers.arrays.conventions import decoded, plain_attributes
from percnn_jax._readers.arrays.groups import split_groups, with_time_attributes
from percnn_jax._readers.limits import MAX_FILES
from percnn_jax._readers.names import listing
from percnn_jax._readers.options import Options
from percnn_jax._readers.roles import guess_role, role_of

_COMPLEX = ("real", "imag")
_LINKS = ("DIMENSION_LIST", "REFERENCE_LIST", "MATLAB_fields")


def read_hdf5(path: Path, options: Options, group: str = "/") -> list[Contents]:
    with h5py.File(path, "r") as file:
        root = file.get(group)
        if not isinstance(root, h5py.Group):
            raise InputError(f"There is no group {group!r}. Choose from {listing(file)}.")
        items: dict[str, Any] = {}
        root.visititems(items.__setitem__)  # This follows no links, so it stays inside the file.
        groups = {"": root} | {n: item for n, item in items.items() if isinstance(item, h5py.Group)}
        numbered = ("_Netcdf4Dimid" in item.attrs for item in items.values())
        netcdf = "_NCProperties" in file.attrs or any(numbered)
        if netcdf:  # Its variables keep the order in which they were made.
            places = {
                f"{g.name.rstrip('/')}/{n}": i for g in groups.values() for i, n in enumerate(g)
            }
            items = dict(sorted(items.items(), key=lambda pair: places[pair[1].name]))
        variables: dict[str, Variable] = {}
        for name, item in items.items():
            if isinstance(item, h5py.Dataset) and not name.startswith("#"):
                variables.update(_variables(path, name, item, netcdf))
        variables |= _inherited(path, root, variables, netcdf)
        described = {name: _attributes(own) for name, own in groups.items()}
        special = solvers.pdebench(variables) or solvers.py_pde(variables, described[""])
        cells = any(item.attrs.get("MATLAB_class") in (b"cell", "cell") for item in items.values())
    contents = Contents(with_time_attributes(variables, described), native=cells)
    return special or split_groups(contents, options)


def _attributes(item: Any) -> dict[str, Any]:
    return plain_attributes({name: item.attrs[name] for name in item.attrs if name not in _LINKS})


def _inherited(
    path: Path, root: Any, own: dict[str, Variable], netcdf: bool
) -> dict[str, Variable]:
    """Coordinates that a group shares with the groups above it."""
    found: dict[str, Variable] = {}
    leaves = {name.rpartition("/")[2] for name in own}
    while root.name != "/":
        root = root.parent
        for name in root:
            plain = isinstance(root.get(name, getlink=True), h5py.HardLink)
            shared = plain and role_of(name) and name not in leaves
            if shared and isinstance(root[name], h5py.Dataset):
                found = dict(_variables(path, name, root[name], netcdf)) | found
    return found


def _variables(path: Path, name: str, dataset: Any, netcdf: bool) -> Iterator[tuple[str, Variable]]:
    attributes = _attributes(dataset)
    if dataset.shape is None or dataset.external or "MATLAB_empty" in attributes:
        return
    if str(attributes.get("NAME")).startswith("This is a netCDF dimension but not"):
        return
    if h5py.check_ref_dtype(dataset.dtype) and dataset.size == max(dataset.shape) <= MAX_FILES:
        for number, reference in enumerate(dataset[()].flat, start=1):  # MATLAB's cells.
            cell = dataset.file[reference]
            if isinstance(cell, h5py.Dataset) and not h5py.check_ref_dtype(cell.dtype):
                yield from _variables(path, f"{name}/{number}", cell, netcdf)
        return
    folder, slash, leaf = name.rpartition("/")
    text = h5py.check_string_dtype(dataset.dtype) and dataset.ndim <= 1 and guess_role(leaf)
    numbers = dataset.dtype.kind in "biufc" or dataset.dtype.names == _COMPLEX
    if not (text or numbers) or attributes.get("MATLAB_class") == "char":
        return
    key, matlab = dataset.name, "MATLAB_class" in attributes

    # Opened anew for each read, as a series may have more files than can be open at once.
    def read(index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            source = file[key].asstr() if text else file[key]
            # MATLAB is column-major, so HDF5 lists its axes in reverse.
            block = np.asarray(source[index[::-1]]).T if matlab else np.asarray(source[index])
        return block["real"] + 1j * block["imag"] if block.dtype.names else block

    if matlab:
        yield name, Variable(dataset.shape[::-1], read, (), attributes)
        return
    dims = tuple(map(_dimension, dataset.dims)) if dataset.ndim else ()
    stored = Variable(dataset.shape, read, dims if any(dims) else (), attributes)
    variable = decoded(stored, netcdf=netcdf)
    if dataset.is_scale and dataset.ndim == 1:
        own = _scale_name(dataset)
        name, variable = folder + slash + own, replace(variable, dims=(own,))
    yield name, variable


def _dimension(dim: Any) -> str:
    """A dimension is named by the scale that is attached to it, or by its label."""
    scale = _scale_name(dim[0]) if len(dim) else ""
    return scale if scale and (role_of(scale) or not dim.label) else dim.label


def _scale_name(scale: Any) -> str:
    leaf = scale.name.rpartition("/")[2]
    stated = str(_attributes(scale).get("NAME", ""))
    return stated if role_of(stated) and not role_of(leaf) else leaf
