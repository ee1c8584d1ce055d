"""Masks: how a grid stores one, and the direction of its rim."""

import math
import re
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from percnn_jax._errors import InputError

_BLUR = 1.5  # In cells. Tuned on discs, whose perimeter it gives to within 1%.


def packed(mask: Any, shape: tuple[int, ...]) -> str:
    """The lengths of the runs of points outside and inside, as text: hashable, short and JSON."""
    region = unpacked(mask, shape) if isinstance(mask, str) else np.asarray(mask)
    if region.shape != shape:
        raise InputError(f"Expected a mask of the grid's shape, {shape}; got {region.shape}.")
    if region.dtype.kind not in "biuf" or not np.isin(region, (0, 1)).all():
        raise InputError(
            "Expected a mask of True and False. Make one with a comparison: image > 0."
        )
    if not region.any():
        raise InputError("The mask is empty. Make it True at the points inside the region.")
    switches = np.flatnonzero(np.diff(region.ravel().astype(int), prepend=0))
    return " ".join(map(str, np.diff([0, *switches, region.size])))


def unpacked(text: str, shape: tuple[int, ...]) -> Bool[np.ndarray, "*space"]:
    runs = [int(word) for word in text.split()] if re.fullmatch("[0-9 ]+", text) else []
    if sum(runs) != math.prod(shape):
        raise InputError(
            f"Expected the mask as a boolean array of shape {shape}, got {text[:40]!r}."
        )
    return np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(shape)


def rim_cosine(region: Bool[np.ndarray, "*space"], axis: int) -> Float[np.ndarray, "*space"]:
    """The cosine between an axis and the normal of the nearest rim.

    A staircase is longer than the curve that it follows, by 4/π for a circle, so a flux through it
    is weighed by this. The normal comes from how many of the nearby rim faces cross each axis.
    """
    from scipy.ndimage import gaussian_filter

    def crossings(index: int) -> np.ndarray:
        widths = [(1, 1) if i == index else (0, 0) for i in range(region.ndim)]
        faces = np.diff(np.pad(region, widths, "edge"), axis=index).astype(float)
        return gaussian_filter(np.delete(faces, 0, index) + np.delete(faces, -1, index), _BLUR)

    counts = np.stack([crossings(index) for index in range(region.ndim)])
    seen = counts[axis] > 0
    return np.where(seen, counts[axis], 1) / np.where(seen, np.linalg.norm(counts, axis=0), 1)
