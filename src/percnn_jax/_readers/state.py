"""`load_state`: one state from a file, to start a simulation or a prediction from."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from percnn_jax._data.lattice import fit_lattice, is_even
from percnn_jax._data.measurements import place_on
from percnn_jax._errors import InputError
from percnn_jax._readers.agreement import same_units
from percnn_jax._readers.limits import check_values
from percnn_jax._readers.options import Options
from percnn_jax._readers.sources import open_records
from percnn_jax._readers.values import Cut, read_values


class State(NamedTuple):
    values: Float[np.ndarray, "field *space"]
    coordinates: tuple[Float[np.ndarray, " point"], ...] | None
    fields: tuple[str, ...]


def load_state(
    path: str | os.PathLike[str],
    fields: Sequence[str] | None = None,
    ndim: int | None = None,
    *,
    masked: bool = False,
) -> State:
    """The earliest frame of the first trajectory, or the only state of a file with no time.

    The `fields` come back in the order given. `None` takes what the file has. Only a state that
    will be `masked` may lack values.
    """
    options = Options.parse(fields=fields, state=True, ndim=ndim)
    with open_records(path, options) as records:
        (record,) = same_units(records[:1], "fields")
        shape = record.shape
        if not shape or ndim not in (None, len(shape)):
            raise InputError(
                f"Expected a state in {ndim or '1 to 3'} dimension(s), but {path} has the grid "
                f"{shape}. Save it as (field, x[, y[, z]])."
            )
        check_values(len(record.fields) * math.prod(shape))
        cut = Cut(list(map(np.arange, shape)), [1] * len(shape))
        values = read_values([record], [np.argsort(record.time.values)[:1]], [cut])[0][0, 0]
    coordinates = None
    if not any(axis.counted for axis in record.space):
        lattices = [fit_lattice(axis.values, name) for name, axis in zip("xyz", record.space)]
        values, coordinates = place_on(lattices, values), tuple(a.points for a in lattices)
        if not all(map(is_even, coordinates)):
            raise InputError(f"The state in {path} is not on a uniform grid. Interpolate it.")
    if not masked and (missing := np.count_nonzero(~np.isfinite(values))):
        raise InputError(f"The state in {path} lacks {missing} value(s). Fill in every point.")
    return State(values, coordinates, tuple(record.fields))
