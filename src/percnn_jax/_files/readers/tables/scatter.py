"""From the cells of a field to its array."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from percnn_jax._data.units import convert
from percnn_jax._errors import InputError
from percnn_jax._files.readers.limits import MAX_VALUES
from percnn_jax._files.readers.record import Axis, Field
from percnn_jax._files.readers.tables.fields import Column
from percnn_jax._files.readers.tables.timing import REMEASURED, Rows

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

    def check(limit: int) -> None:
        if math.prod(shape) > limit:
            raise InputError(
                f"The rows spread over {' × '.join(map(str, shape))} times and positions, more "
                f"than {MAX_VALUES:,} values. Give the rows of one snapshot the same time."
            )

    def places(column: Column) -> Rows:
        own = ((slots[role], column.at.get(role, "")) for role in axes)
        index = tuple(at[text] if isinstance(at, Mapping) else at for at, text in own)
        return np.broadcast_to(np.ravel_multi_index(index, shape), len(lines))

    check(2**62)
    values = np.concatenate([convert(column.values, column.unit, unit) for column in columns])
    known = ~np.isnan(values)
    codes, flat = pd.factorize(np.concatenate(list(map(places, columns)))[known])
    means, notes = _remeasured(name, values[known], codes, np.tile(lines, len(columns))[known])

    @functools.cache
    def load() -> Float[np.ndarray, "time *space"]:
        check(MAX_VALUES)
        array = np.full(math.prod(shape), np.nan)
        array[flat] = means
        return array.reshape(shape)

    return Field(lambda picks: load()[np.ix_(*picks)], unit), notes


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
            "--trajectory if it holds replicates, --fields if species, or --space."
        )
    single[clashes] = (np.bincount(codes, values) / np.bincount(codes))[clashes]
    return single, [f"{what}. {len(clashes)} such value(s) were averaged."]
