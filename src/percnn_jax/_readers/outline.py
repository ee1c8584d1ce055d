"""`--mask FILE`: the region, as the non-zero part of an image or an array."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from percnn_jax._data.masks import as_mask
from percnn_jax._data.units import convert
from percnn_jax._errors import InputError
from percnn_jax._readers.companions import check_view, open_companion
from percnn_jax._readers.lines import Line
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import ABSENT, Axis, Record
from percnn_jax._readers.references import Reference
from percnn_jax._readers.sources import on_behalf_of
from percnn_jax._readers.values import binned


def read_region(
    source: Any, data: Record, lines: Sequence[Line], options: Options
) -> Bool[np.ndarray, "*point"] | None:
    """On the points of `lines`, before binning. `None` if it is for `Data` to settle."""
    if isinstance(options.mask, Reference):
        with on_behalf_of("--mask", "Cannot use the mask."):
            whole = _read(options.mask, source, data, options)
    elif np.shape(options.mask) == data.shape:
        whole = options.mask
    else:
        return None
    return as_mask(whole, data.shape)[np.ix_(*(_filled(line.where[0]) for line in lines))]


def in_bins(region: Bool[np.ndarray, "*point"], bins: Sequence[int]) -> Bool[np.ndarray, "*bin"]:
    """A bin is inside if at least half of it is."""
    return binned(region[None].astype(float), bins)[0] >= 0.5


def _read(reference: Reference, source: Any, data: Record, options: Options) -> np.ndarray:
    with open_companion(reference, "mask", source, data, options) as (record, *_):
        check_view(record, data, "It")
        space = list(map(_matching, record.space, data.space))
        frames = (
            np.any([np.nan_to_num(f.take([i, *space])[0]) for f in record.fields.values()], axis=0)
            for i in np.arange(len(record.time))[:, None]
        )
        first = next(frames)
        if not all(np.array_equal(first, frame) for frame in frames):
            raise InputError("It changes in time. Give one image, or name an array as FILE:NAME.")
    return first


def _matching(axis: Axis, theirs: Axis) -> np.ndarray:
    """The mask's index for each of the data's points."""
    if axis.counted or theirs.counted:
        return np.arange(len(axis))
    index = np.argsort(axis.values)[np.argsort(np.argsort(theirs.values))]
    apart = abs(convert(axis.values, axis.unit, theirs.unit)[index] - theirs.values).max()
    if apart > 0.25 * np.ptp(theirs.values) / len(theirs):
        raise InputError("Its positions are not the data's. Save it on the data's grid.")
    return index


def _filled(where: np.ndarray) -> np.ndarray:
    """A position that the data lack goes with the next that they have."""
    present = np.flatnonzero(where != ABSENT)
    return where[present[np.searchsorted(present, np.arange(len(where))).clip(0, len(present) - 1)]]
