"""The region of a rectangular view in which the experiment took place."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from percnn_jax._data.arrays import as_real
from percnn_jax._data.lattice import Lattice
from percnn_jax._errors import InputError


def as_mask(mask: Any, shape: tuple[int, ...]) -> Bool[np.ndarray, "*space"]:
    if isinstance(mask, str):
        raise InputError(
            f"Expected the mask as 'nan' or a boolean array, got {mask!r}. load_data reads files."
        )
    region = as_real(mask, "the mask")
    if region.shape != shape:
        raise InputError(
            f"The mask has the shape {region.shape}, but the data have {shape}. Give it one value "
            "for each point, with its axes in the data's order."
        )
    if not np.isin(region, (0, 1)).all():
        raise InputError("Expected a mask of True and False. Make one by comparing: image > 0.")
    if not region.any():
        raise InputError("The mask is empty. Make it non-zero at the points inside the region.")
    return region == 1


def spread_on(
    lattices: Sequence[Lattice], mask: Bool[np.ndarray, "*given"]
) -> Bool[np.ndarray, "*space"]:
    """On the lattices, where an absent position is inside if both of its neighbours are."""
    for axis, lattice in enumerate(lattices):
        order, every = np.argsort(lattice.slots), np.arange(len(lattice.points))
        after = np.searchsorted(lattice.slots[order], every)
        before = np.searchsorted(lattice.slots[order], every, side="right") - 1
        mask = mask.take(order[before], axis) & mask.take(order[after], axis)
    return mask
