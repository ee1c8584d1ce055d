"""Snapshots as an xarray Dataset."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from percnn_jax._numerics.boundaries import AXES

if TYPE_CHECKING:
    import xarray


def to_dataset(
    values: Float[np.ndarray, "trajectory time field *space"],
    t: Float[np.ndarray, " time"],
    coordinates: Sequence[Float[np.ndarray, " _"]],
    fields: Sequence[str],
    units: Mapping[str, str],
) -> "xarray.Dataset":
    """A variable for each field. A single trajectory gets no dimension."""
    import xarray

    def attributes(name: str) -> dict[str, str]:
        return {"units": units[name]} if name in units else {}

    axes = dict(zip("t" + AXES, (t, *coordinates)))
    dims = ("trajectory", *axes)
    dataset = xarray.Dataset(
        {
            f"{name}_" if name in dims else name: (dims, values[:, :, i].copy(), attributes(name))
            for i, name in enumerate(fields)
        },
        {name: (name, points, attributes(name)) for name, points in axes.items()},
    )
    return dataset if len(values) > 1 else dataset.squeeze("trajectory")
