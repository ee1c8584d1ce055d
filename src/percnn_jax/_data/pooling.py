"""Averaging a camera's pixels into as few cells as resolve the signal.

A smooth field is measured as well by the means as by the pixels, at a fraction of the cost.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft

from percnn_jax._data.faults import clipping
from percnn_jax._data.measurements import Data, conditions_of

Edges = Float[np.ndarray, " edge"]
"""Of cells along one axis, in pixels from the outer edge of the first."""

MOST_VALUES, _MOST_PIXELS = 2_000_000, 128**2
_ENOUGH_VALUES, _ENOUGH_CELLS, _FEWEST_CELLS = 300_000, 56**2, 32  # The last is along an axis.
_TAIL = 1e-4  # The share of the signal's power that may lie in waves of under four cells.
_HIDDEN = 0.25  # The same, of the noise's power. On cleaner data, the cells' own error would show.
_OVERLAP = 0.04  # A correlation of neighbouring cells' noise that passes for none.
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
    axes = [_Axis.of(data, axis) for axis in range(data.ndim)]
    cells = [
        own.nearest(shrink * own.pixels, max(cells_needed(data, axis), _FEWEST_CELLS))
        for axis, own in enumerate(axes)
    ]
    if 3 * math.prod(cells) > pixels:
        return data

    edges = [own.edges(count) for own, count in zip(axes, cells)]
    centres, extent = [], []
    for own, places, x, step in zip(axes, edges, data.coordinates, data.spacing):
        places = x[0] + step * (places - 0.5)
        centres.append((places[1:] + places[:-1]) / 2)
        extent.append(tuple((places[[0, -1]] + own.periodic * np.ptp(places[:2]) / 2).tolist()))
    values = np.stack([_means(data.values[:, :, f], edges) for f in range(len(data.fields))], 2)
    layout = {"coordinates": tuple(centres), "extent": tuple(extent), "wall": "face"}
    return data._with(values=values, sampling="mean", **layout)


class _Axis(NamedTuple):
    pixels: int
    ends: Edges
    periodic: bool

    @classmethod
    def of(cls, data: Data, axis: int) -> "_Axis":
        x, periodic = data.coordinates[axis], conditions_of(data).periodic[axis]
        walls = (np.array(data.extent[axis]) - x[0]) / data.spacing[axis] + 0.5
        return cls(len(x), np.array([0, len(x)]) if periodic else walls, periodic)

    def edges(self, cells: int) -> Edges:
        return np.linspace(self.ends[0], self.ends[1], cells + 1)

    def nearest(self, wanted: float, least: int) -> int:
        """A count of cells. Two that split a pixel share its noise, which must stay negligible."""
        counts = sorted(range(least, self.pixels), key=lambda count: abs(math.log(count / wanted)))
        for count in counts:
            split = self.edges(count)[1:-1] % 1
            if np.mean(split * (1 - split)) * count / self.pixels < _OVERLAP:
                return count
        return self.pixels


def cells_needed(data: Data, axis: int, lost: float = _TAIL, hidden: float = _HIDDEN) -> int:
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
        allowed = min(lost * rows.var(), hidden * finest.mean()) * len(power) + chance
        needed = max(needed, 2 * int(np.argmax(tail <= allowed)))
    return needed


def _means(
    values: Float[np.ndarray, "trajectory time *pixel"], edges: Sequence[Edges]
) -> Float[np.ndarray, "trajectory time *cell"]:
    """A cell that holds a clipped pixel counts as not measured, since its mean is biased."""

    def mean(frame: np.ndarray) -> np.ndarray:
        return reduce(_along_first_axis, edges, frame.astype(float))

    cells = [len(own) - 1 for own in edges]
    some = values[:, :, *(slice(0, None, n // m) for n, m in zip(values.shape[2:], cells))]
    limits = np.unique(some[clipping(some) != 0])
    means = np.full((*values.shape[:2], *cells), np.nan)
    for index in np.ndindex(values.shape[:2]):
        frame = values[index]
        seen = mean(np.isfinite(frame))
        usable = (seen >= _WHOLE) & (np.abs(mean(np.isin(frame, limits))) < 1e-9)
        np.divide(mean(np.nan_to_num(frame)), seen, out=means[index], where=usable)
    return means


def _along_first_axis(
    values: Float[np.ndarray, "pixel *others"], edges: Edges
) -> Float[np.ndarray, "*others cell"]:
    """A pixel that is split has a slope. Taken as flat, it would leave a moiré pattern."""
    last, edges = len(values) - 1, edges.clip(0, len(values))
    pixel = np.minimum(edges.astype(int), last)
    below, above = np.maximum(pixel - 1, 0), np.minimum(pixel + 1, last)
    slopes = (values[above] - values[below]).T / (above - below)
    rest = pixel + 1 - edges
    totals = np.cumsum(values, axis=0)[pixel].T - rest * (values[pixel].T + slopes * (1 - rest) / 2)
    return np.moveaxis((np.diff(totals) / np.diff(edges)).T, 0, -1)
