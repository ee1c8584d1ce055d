"""The native file: an `.npz` with `t`, `x` [, `y`, `z`] and an array for each field."""

import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from urllib.parse import unquote

import numpy as np
from numpy.typing import ArrayLike

from percnn_jax._errors import InputError
from percnn_jax._files.atomic import atomic_write
from percnn_jax._numerics.boundaries import AXES

_ESCAPED = "field%3A"


def write_native(
    path: str | os.PathLike[str],
    t: ArrayLike,
    coordinates: Sequence[ArrayLike],
    fields: Mapping[str, ArrayLike],
    *,
    overwrite: bool = False,
) -> None:
    """Write fields of shape `(t, x[, y[, z]])` to exactly `path`, atomically."""
    axes = {name: np.asarray(axis) for name, axis in zip("t" + AXES, (t, *coordinates))}
    shape = tuple(axis.size for axis in axes.values())
    arrays = dict(axes)
    for name, values in fields.items():
        if np.shape(values) != shape:
            raise InputError(
                f"Expected the field {name!r} to have the shape {shape}, as (t, x, ...), "
                f"got {np.shape(values)}."
            )
        arrays[stored_name(name, tuple(axes))] = np.asarray(values)
    # `np.savez` takes names as keywords, so it cannot store a field called "file".
    with atomic_write(path, overwrite=overwrite) as file, zipfile.ZipFile(file, "w") as archive:
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def stored_name(name: str, taken: tuple[str, ...]) -> str:
    """The field's own name, unless it is an axis's or a container would read it as a path."""
    risky = name in taken or name.startswith(_ESCAPED) or set(name) & set("/\\\0")
    return escaped(name) if risky else name


def escaped(name: str) -> str:
    """A spelling that means nothing to any program but `field_name`."""
    return _ESCAPED + re.sub(r"[\W_]", lambda c: "%" + c[0].encode().hex("%").upper(), name)


def field_name(key: str) -> str:
    """The name of the field that was stored under `key`."""
    return unquote(key.removeprefix(_ESCAPED)) if key.startswith(_ESCAPED) else key
