"""From the cells of a field to its array."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from percnn_jax._data.units import convert
from percnn_jax._errors import InputError
from percnn_jax._readers.limits import MAX_VALUES, TooManyValuesError
from percnn_jax._readers.record import Axis, Cells, Field
from percnn_jax._readers.tables.fields import Column
from percnn_jax._readers.tables.timing import REMEASURED, TOO_COARSE, Rows

Slots = Rows | Mapping[str, int]
"""Where along an axis the values lie: for each row, or by the text in a column's name."""


def scatter(
    name: str,
    columns: Sequence[Column],
    axes: Mapping[str, Axis],
    slots: Mapping[str, Slots],
    lines: Rows,
) -> tuple[Field, list[str]]:
    """The array is made only when it is read, as scattered sensors would make a huge one."""
    shape = tuple(map(len, axes.values()))
    unit = next((column.unit for column in columns if column.unit), "")

    def along(role: str) -> Rows:
        """Each cell's index, for one column after another."""
        at = slots[role]
        own = (at[column.at.get(role, "")] if isinstance(at, Mapping) else at for column in columns)
        return np.concatenate([np.broadcast_to(index, len(lines)) for index in own])

    values = np.concatenate([convert(column.values, column.unit, unit) for column in columns])
    places, count = np.zeros(len(values), int), 1
    for role, length in zip(axes, shape):
        if count * length > 2**62:  # Number only the places that occur, or they would overflow.
            places, count = pd.factorize(places)[0], len(values)
        places, count = places * length + along(role), count * length
    known = ~np.isnan(values)
    codes, flat = pd.factorize(places[known])
    means, notes = _remeasured(name, values[known], codes, np.tile(lines, len(columns))[known])

    @functools.cache
    def load() -> Float[np.ndarray, "time *space"]:
        if math.prod(shape) > MAX_VALUES:
            raise TooManyValuesError(
                f"The rows spread over {' × '.join(map(str, shape))} times and positions, more "
                f"than {MAX_VALUES:,} values. Give the rows of one snapshot the same time."
            )
        array = np.full(math.prod(shape), np.nan)
        array[flat] = means
        return array.reshape(shape)

    def cells() -> Cells:
        first = np.flatnonzero(~pd.Index(places).duplicated())
        measured = np.append(means, np.nan)[pd.Index(flat).get_indexer(places[first])]
        return Cells(np.array([along(role)[first] for role in axes]), measured)

    return Field(lambda picks: load()[np.ix_(*picks)], unit, cells), notes


def _remeasured(
    name: str, values: Float[np.ndarray, " row"], codes: Rows, lines: Rows
) -> tuple[Float[np.ndarray, " place"], list[str]]:
    """The value at each place: the mean, where a few were measured twice."""
    single = np.empty(codes.max(initial=-1) + 1)
    single[codes] = values
    clashes = np.unique(codes[single[codes] != values])
    if not clashes.size:
        return single, []
    first, *_, last = lines[codes == clashes[0]]
    where = f"Lines {first} and {last} give" if first != last else f"Line {first} gives"
    what = f"{where} {name!r} different values at one time and position"
    if len(clashes) > max(1, REMEASURED * len(single)):
        raise InputError(
            f"{what}, as at {len(clashes) - 1} more. Name the column that tells them apart with "
            f"--trajectory if it holds replicates, --fields if species, or --space. {TOO_COARSE}"
        )
    single[clashes] = (np.bincount(codes, values) / np.bincount(codes))[clashes]
    return single, [f"{what}. {len(clashes)} such value(s) were averaged."]
