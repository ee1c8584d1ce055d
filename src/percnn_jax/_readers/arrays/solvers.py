"""The layouts in which PDEBench and py-pde store their solutions."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._readers.arrays.contents import UNNAMED, Contents, Variable


def pdebench(variables: Mapping[str, Variable]) -> list[Contents]:
    """A group for each sample, or one `tensor` of them; nothing if the file is neither."""
    if {"tensor", "t-coordinate", "x-coordinate"} <= set(variables):
        tensor = variables["tensor"]
        if len(tensor.shape) == 3:
            # These files list one time more than they hold.
            t = Variable.of(variables["t-coordinate"].whole()[: tensor.shape[1]])
            values = replace(tensor, dims=("sample", "t", "x"))
            return [Contents({UNNAMED: values, "t": t, "x": variables["x-coordinate"]})]
    samples = []
    for path in sorted(variables):
        prefix, data = path.removesuffix("data"), variables[path]
        grid = {a: variables[key] for a in "tzyx" if (key := f"{prefix}grid/{a}") in variables}
        if prefix != path and {"t", "x"} <= set(grid) and len(data.shape) == len(grid) + 1:
            dims = (*grid, "field")
            if data.shape[:-1] != tuple(axis.shape[0] for axis in grid.values()):
                dims = (*sorted(grid), "field")  # Only x before y can fit these lengths.
            samples.append(Contents({UNNAMED: replace(data, dims=dims), **grid}))
    return samples


def py_pde(variables: Mapping[str, Variable], attributes: Mapping[str, Any]) -> list[Contents]:
    """`data` as `(t, [field,] x, ...)` and `times`; nothing if the file is something else."""
    if not {"data", "times"} <= set(variables):
        return []
    data, t = variables["data"], variables["times"]
    if "field_attributes" not in attributes:
        if len(variables) > 2 or data.dims or data.shape[:1] != t.shape or len(data.shape) > 4:
            return []
        dims = ("t", "x", "y", "z")[: len(data.shape)]
        note = f"'data' was read in py-pde's order, ({', '.join(dims)}). If it isn't, pass --axes."
        return [Contents({UNNAMED: replace(data, dims=dims), "t": t}, notes=(note,))]

    # Each of these values is JSON in its own right.
    described = json.loads(attributes["field_attributes"])
    fields = json.loads(described["fields"]) if "fields" in described else [described]
    grid = json.loads(fields[0]["grid"])
    if grid["class"] not in ("CartesianGrid", "UnitGrid"):
        raise InputError(f"py-pde's {grid['class']} cannot be fitted. Save a CartesianGrid.")
    bounds = grid.get("bounds") or [(0, count) for count in grid["shape"]]
    centres = {
        name: Variable.of(lower + (np.arange(count) + 0.5) * (upper - lower) / count)
        for name, (lower, upper), count in zip("xyz", bounds, grid["shape"])
    }
    dims = ("t", *["field"] * (len(data.shape) - len(centres) - 1), *centres)
    labels = tuple(json.loads(field.get("label", "null")) or "" for field in fields)
    count = int(json.loads(str(attributes.get("data_length", t.shape[0]))))  # The rest is spare.
    own = {UNNAMED: replace(data, shape=(count, *data.shape[1:]), dims=dims), **centres}
    own["t"] = Variable.of(t.whole()[:count])
    return [Contents(own, channels=labels if all(labels) else ())]
