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
    names: Sequence[str] = AXES,
) -> "xarray.Dataset":
    """A variable for each field. A single trajectory gets no dimension."""
    import xarray

    def attributes(name: str) -> dict[str, str]:
        return {"units": units[name]} if name in units else {}

    axes = dict(zip(("t", *names), (t, *coordinates)))
    dims = ("trajectory", *axes)
    dataset = xarray.Dataset(
        {
            f"{name}_" if name in dims else name: (dims, values[:, :, i].copy(), attributes(name))
            for i, name in enumerate(fields)
        },
        {name: (name, points, attributes(name)) for name, points in axes.items()},
    )
    return dataset if len(values) > 1 else dataset.squeeze("trajectory")


def list_to_dataset(
    values: Float[np.ndarray, "trajectory time field reading *ones"],
    t: Float[np.ndarray, " time"],
    positions: Float[np.ndarray, "trajectory time reading axis"],
    fields: Sequence[str],
    units: Mapping[str, str],
) -> "xarray.Dataset":
    """The same for a list of readings, with their positions as coordinates."""
    axes = AXES[: positions.shape[3]]
    columns = np.concatenate([values.reshape(values.shape[:4]), positions.swapaxes(2, 3)], axis=2)
    names = [*(f"{name}_" if name in list(axes) else name for name in fields), *axes]
    dataset = to_dataset(columns, t, [np.arange(values.shape[3])], names, units, ["reading"])
    return dataset.set_coords(list(axes))
