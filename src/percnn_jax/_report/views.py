"""Measurements as pictures of the whole domain, so that they line up with the model's."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from percnn_jax._data.domain import gaps
from percnn_jax._data.measurements import Data, places_of
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.grid import Grid
from percnn_jax._report.text import escape, with_unit

_PIXELS = 192
_FINE = 16  # With this many points, a spacing more or less at a wall hardly shows.
_DOT = 4.5  # Its radius in pixels.

Ends = tuple[float, float]


class Plane(NamedTuple):
    """A 2D view: the whole of a 2D domain, or a slice through the middle of a 3D one."""

    caption: str
    aspect: float
    axes: tuple[int, int]
    of_data: tuple[slice | int, ...]
    of_model: tuple[slice | int, ...]
    region: Bool[np.ndarray, "across up"] | None


def planes(data: Data, grid: Grid) -> Iterator[Plane]:
    names = [escape(with_unit(name, data.units)) for name in AXES]
    for cut in (2, 1, 0) if data.ndim == 3 else (None,):
        across, up = (axis for axis in range(data.ndim) if axis != cut)
        caption = f"{names[across]} runs across and {names[up]} upwards"
        aspect = float(np.clip(np.ptp(data.extent[across]) / np.ptp(data.extent[up]), 0.4, 4))
        of_data: list[slice | int] = [slice(None)] * data.ndim
        of_model = of_data.copy()
        if cut is not None:
            of_data[cut] = middle = data.shape[cut] // 2
            position = np.mean(data.extent[cut]) if data._listed else data.coordinates[cut][middle]
            of_model[cut] = int(np.abs(grid.coordinates[cut] - position).argmin())
            caption = f"The slice at {AXES[cut]} = {position:.4g}: {caption}"
        region = None if data.mask is None else data.mask[*of_data]
        yield Plane(caption, aspect, (across, up), tuple(of_data), tuple(of_model), region)


def in_plane(
    frames: Float[np.ndarray, "time *space"],
    data: Data,
    plane: Plane,
    *,
    dense: bool,
    times: Int[np.ndarray, " time"] | None = None,
) -> Float[np.ndarray, "time across up"]:
    """Scattered sensors in 3D are all shown, wherever they lie across the slice.

    Sensors that move need the `times`: each frame's place among the data's.
    """
    if dense:
        views = frames[:, *plane.of_data]
        for place, axis in enumerate(plane.axes, start=1):
            views = as_cells(views, place, data, axis)
        return views
    ends, dotted = [data.extent[axis] for axis in plane.axes], []
    places = places_of(data)
    for time, frame in zip(np.zeros(len(frames), int) if times is None else times, frames):
        index = np.nonzero(np.isfinite(frame))
        points = [places[axis][time][index] for axis in plane.axes]
        dotted.append(as_dots(frame[index], points, ends, plane.aspect))
    return np.array(dotted)


def as_cells(values: np.ndarray, place: int, data: Data, axis: int) -> np.ndarray:
    """With one of the data's axes, which is at `place` in `values`, stretched over the domain."""
    x, (lower, upper) = data.coordinates[axis], data.extent[axis]
    if data.fills_domain and (len(x) >= _FINE or max(gaps(x, (lower, upper))) < 0.51):
        return values
    pixels = lower + (upper - lower) * (np.arange(_PIXELS) + 0.5) / _PIXELS
    edges = np.concatenate(
        [[1.5 * x[0] - x[1] / 2], (x[1:] + x[:-1]) / 2, [1.5 * x[-1] - x[-2] / 2]]
    )
    widths = [(int(i == place),) * 2 for i in range(values.ndim)]
    return np.pad(values, widths, constant_values=np.nan).take(edges.searchsorted(pixels), place)


def as_dots(
    values: Float[np.ndarray, " point"],
    points: Sequence[Float[np.ndarray, " point"]],
    ends: Sequence[Ends],
    aspect: float,
) -> Float[np.ndarray, "across up"]:
    shape = round(_PIXELS * min(aspect, 1)), round(_PIXELS / max(aspect, 1))
    centres = [np.interp(x, own, (0, size - 1)) for x, own, size in zip(points, ends, shape)]
    pixels = np.moveaxis(np.indices(shape), 0, -1)
    _, nearest = KDTree(np.column_stack(centres)).query(pixels, distance_upper_bound=_DOT)
    return np.append(values, np.nan)[nearest]
