"""Classic NetCDF files, and xarray objects."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from percnn_jax._readers.arrays.contents import UNNAMED, Contents, Index, Variable
from percnn_jax._readers.arrays.conventions import decoded, plain_attributes
from percnn_jax._readers.arrays.groups import with_time_attributes
from percnn_jax._readers.limits import optional
from percnn_jax._readers.options import Options


def read_classic(path: Path, options: Options) -> list[Contents]:
    with path.open("rb") as file:
        wide = file.read(4) == b"CDF\x05"
    if wide:
        optional("netCDF4", "netcdf")
    opened = functools.partial(
        xarray.open_dataset,
        path,
        engine="netcdf4" if wide else "scipy",
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
        cache=False,
    )

    def read(name: str, index: Index) -> np.ndarray:
        with opened() as dataset:
            return np.array(dataset.variables[name][index])

    with opened() as dataset:
        variables = {
            name: decoded(replace(v, read=functools.partial(read, name)), netcdf=True)
            for name, v in _variables(dataset).items()
        }
        variables = with_time_attributes(variables, {"": plain_attributes(dataset.attrs)})
    return [Contents(variables)]


def read_xarray(dataset: Any, options: Options) -> list[Contents]:
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name=dataset.name or UNNAMED)
    variables = {name: decoded(variable) for name, variable in _variables(dataset).items()}
    return [Contents(variables)]


def _variables(dataset: Any) -> dict[str, Variable]:
    described = " ".join(map(str, dataset.coords))
    return {
        str(name): Variable.of(
            stored,
            tuple(map(str, stored.dims)),
            **plain_attributes(stored.attrs) | {"coordinates": described},
        )
        for name, stored in dataset.variables.items()
        if stored.ndim <= 1 or stored.dtype.kind in "biufc"
    }
