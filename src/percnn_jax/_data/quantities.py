"""Measurements that have no position, such as a total or a bath.

Each is kept as a field that one sensor reads. Where that sensor lies means nothing.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from percnn_jax._data.arrays import as_real
from percnn_jax._errors import InputError

Values = Float[np.ndarray, "trajectory time field *space"]


def spread_out(values: Any, fields: Any, shape: tuple[int, ...]) -> tuple[Any, list[str]]:
    """Arrays `([trajectory,] t)` are repeated over space, and named. `shape` is `(t, *space)`."""
    if not isinstance(values, Mapping):
        return values, []
    wanted = [name for name in values if fields is None or name in np.atleast_1d(fields)]
    arrays = {name: as_real(values[name], f"the field {name!r}") for name in wanted}
    # Only beside fields of as many trajectories, since a field may also have been transposed.
    counts = {a.shape[: -len(shape)] for a in arrays.values() if a.shape[-len(shape) :] == shape}
    alone = max(shape[1:]) == 1
    names = [
        name
        for name, array in arrays.items()
        if array.ndim in (1, 2) and array.shape[-1] == shape[0] and array.shape != shape
        if alone or array.shape[:-1] in counts
    ]
    return {**values, **arrays} | {
        n: np.multiply.outer(arrays[n], np.ones(shape[1:])) for n in names
    }, names


def at_one_sensor(values: Values, fields: Sequence[str], quantities: Collection[str]) -> Values:
    """Each of these, which may be repeated from place to place, at the first that has it."""
    if unknown := [name for name in quantities if name not in fields]:
        raise InputError(f"There is no field {unknown[0]!r}. The fields are {', '.join(fields)}.")
    values = values.copy() if quantities else values
    for name in quantities:
        own = values[:, :, fields.index(name)]
        rows = own.reshape(*own.shape[:2], -1)
        least, most = np.fmin.reduce(rows, axis=2), np.fmax.reduce(rows, axis=2)
        if (most - least > 1e-9 * np.abs(most)).any():
            raise InputError(
                f"{name} has no position, but its values at one time differ from place to place. "
                "Give one value for each time, or replicates as trajectories."
            )
        first = np.unravel_index(np.isfinite(rows).any(axis=(0, 1)).argmax(), own.shape[2:])
        own[...] = np.nan
        own[:, :, *first] = most
    return values


def over_time(
    values: Float[np.ndarray, "trajectory time *space"],
) -> Float[np.ndarray, "trajectory time"]:
    return np.fmax.reduce(values.reshape(*values.shape[:2], -1), axis=2)
