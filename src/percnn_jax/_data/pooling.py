"""Averaging a camera's pixels into as few cells as resolve the signal.

A smooth field is measured as well by the means as by the pixels, at a fraction of the cost.
"""

import math

import numpy as np
from jaxtyping import Float
from scipy import fft

from percnn_jax._data.faults import clipping
from percnn_jax._data.measurements import Data, conditions_of

MOST_VALUES, _MOST_PIXELS = 2_000_000, 128**2
_ENOUGH_VALUES, _ENOUGH_CELLS, _FEWEST_CELLS = 300_000, 56**2, 32  # The last is along an axis.
_TAIL = 1e-4  # The share of the signal's power that may lie in waves of under four cells.
_SAMPLED = 8  # Frames that stand for all.
_WHOLE = 0.9  # The share of a cell that must have been measured.


def pooled(data: Data) -> Data:
    """The data themselves, unless they are many, and far finer than the signal."""
    plain = data.fills_domain and data.geometry == "cartesian" and data.mask is None
    pixels = math.prod(data.shape)
    many = data.values.size > MOST_VALUES or pixels > _MOST_PIXELS
    if not (many and plain) or data.sigma is not None:
        return data
    shrink = min(_ENOUGH_VALUES / data.values.size, _ENOUGH_CELLS / pixels) ** (1 / data.ndim)
    cells = [
        min(max(round(shrink * size), _cells_needed(data, axis), _FEWEST_CELLS), size)
        for axis, size in enumerate(data.shape)
    ]
    if 3 * math.prod(cells) > pixels:
        return data

    shares, centres, extent = [], [], []
    axes = zip(cells, data.coordinates, data.spacing, data.extent, conditions_of(data).periodic)
    for count, x, step, (lower, upper), periodic in axes:
        edges = np.linspace(lower, upper, count + 1) + periodic * (x[0] - step / 2 - lower)
        covered = np.diff(np.clip(edges[:, None], x - step / 2, x + step / 2), axis=0)
        shares.append(covered / covered.sum(axis=1, keepdims=True))
        centres.append((edges[1:] + edges[:-1]) / 2)
        extent.append(tuple((edges[[0, -1]] + periodic * (centres[-1][0] - edges[0])).tolist()))
    values = np.stack([_means(data.values[:, :, f], shares) for f in range(len(data.fields))], 2)
    layout = {"coordinates": tuple(centres), "extent": tuple(extent), "wall": "face"}
    return data._with(values=values, sampling="mean", **layout)


def _cells_needed(data: Data, axis: int) -> int:
    """From the spectrum along this axis, less the flat floor of the noise and the pixels' gains."""
    frames = np.unique(np.geomspace(1, len(data.t), _SAMPLED).astype(int)) - 1
    needed = 0
    for field in np.moveaxis(data.values[:, frames], 2, 0):
        rows = np.moveaxis(field, 2 + axis, -1).reshape(-1, data.shape[axis])
        rows = np.ma.masked_invalid(rows[np.isfinite(rows).any(axis=1)])
        waves = fft.dct((rows - rows.mean(axis=1, keepdims=True)).filled(0), norm="ortho")
        power = np.mean(waves**2, axis=0)
        finest = power[len(power) // 2 :]
        tail = np.cumsum((power - finest.mean())[::-1])[::-1]
        chance = 4 * finest.std() * math.sqrt(len(power))
        needed = max(needed, 2 * int(np.argmax(tail < _TAIL * rows.var() * len(power) + chance)))
    return needed


def _means(
    values: Float[np.ndarray, "trajectory time *pixel"],
    shares: list[Float[np.ndarray, "cell pixel"]],
) -> Float[np.ndarray, "trajectory time *cell"]:
    """A cell that holds a clipped pixel counts as not measured, since its mean is biased."""

    def mean(frame: np.ndarray) -> np.ndarray:
        for share in shares:
            frame = np.tensordot(frame, share, (0, 1))
        return frame

    some = values[:, :, *(slice(0, None, len(share.T) // len(share)) for share in shares)]
    limits = np.unique(some[clipping(some) != 0])
    means = np.full((*values.shape[:2], *map(len, shares)), np.nan)
    for index in np.ndindex(values.shape[:2]):
        frame = values[index]
        seen = mean(np.isfinite(frame))
        usable = (seen >= _WHOLE) & (mean(np.isin(frame, limits)) == 0)
        np.divide(mean(np.nan_to_num(frame)), seen, out=means[index], where=usable)
    return means
