"""Zarr stores, as xarray and OME-NGFF write them or bare."""

import base64
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from percnn_jax._data.units import axis_unit
from percnn_jax._readers.arrays.contents import UNNAMED, Contents, Variable
from percnn_jax._readers.arrays.conventions import decoded
from percnn_jax._readers.arrays.groups import split_groups, with_time_attributes
from percnn_jax._readers.images.stacks import the_movie
from percnn_jax._readers.limits import check_bytes, optional
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Axis


def read_zarr(path: Path, options: Options) -> list[Contents]:
    zarr = optional("zarr", "zarr")
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        return [Contents({UNNAMED: _variable(root)})]
    described = root.attrs.get("ome", root.attrs)
    if "multiscales" in described:
        return [_image(root, described)]
    if "bioformats2raw.layout" in described:  # A numbered group for each image of the original.
        parts = {n: (g, g.attrs.get("ome", g.attrs)) for n, g in sorted(root.groups())}
        images = {n: _image(*part) for n, part in parts.items() if "multiscales" in part[1]}
        frames = {n: image.variables[UNNAMED].sizes.get("t", 1) for n, image in images.items()}
        chosen, notes = the_movie(frames, None)
        return [replace(images[chosen], notes=notes)]
    members = dict(sorted(root.members(max_depth=None), key=lambda member: member[0]))
    arrays = {name: member for name, member in members.items() if isinstance(member, zarr.Array)}
    groups = {"": root} | {name: member for name, member in members.items() if name not in arrays}
    variables = {
        n: _variable(a) for n, a in arrays.items() if a.ndim <= 1 or a.dtype.kind in "biufc"
    }
    variables = with_time_attributes(variables, {n: dict(g.attrs) for n, g in groups.items()})
    return split_groups(Contents(variables), options)


def _variable(array: Any) -> Variable:
    check_bytes(int(np.prod(array.chunks, dtype=float)) * array.dtype.itemsize)
    attributes = dict(array.attrs)
    names = attributes.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    if "_ARRAY_DIMENSIONS" in attributes and array.fill_value not in (None, 0):
        attributes["_FillValue"] = array.fill_value  # Where xarray keeps it in version 2.
    elif isinstance(fill := attributes.get("_FillValue"), str):
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")  # And in version 3.
    dims = tuple(name or "" for name in names or ())
    return decoded(Variable(array.shape, lambda i: np.asarray(array[i]), dims, attributes))


def _image(root: Any, described: Mapping[str, Any]) -> Contents:
    """The finest level of a pyramid."""
    pyramid = described["multiscales"][0]
    level = pyramid["datasets"][0]
    # Early versions have only names for their axes, or always the same five.
    listed = [{"name": a} if isinstance(a, str) else a for a in pyramid.get("axes", "tczyx")]
    dims = tuple("field" if axis["name"] == "c" else axis["name"] for axis in listed)
    values = replace(_variable(root[level["path"]]), dims=dims)
    moves = [move for own in (level, pyramid) for move in own.get("coordinateTransformations", [])]
    factors = [move["scale"] for move in moves if move["type"] == "scale"]
    scales = np.prod([np.ones(len(dims)), *factors], axis=0)
    axes = {
        dim: Axis.counting(length, float(scale), axis_unit(axis.get("unit", ""), dim))
        for dim, axis, length, scale in zip(dims, listed, values.shape, scales)
        if "unit" in axis or scale != 1
    }
    channels = tuple(c.get("label", "") for c in described.get("omero", {}).get("channels", []))
    return Contents({UNNAMED: values}, channels=channels if all(channels) else (), axes=axes)
