"""Measurements as pictures of the whole domain, so that they line up with the model's."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from percnn_jax._data.domain import gaps
from percnn_jax._data.listing import Places
from percnn_jax._data.measurements import Data, places_of
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.grid import Grid
from percnn_jax._report.drawing import Ends
from percnn_jax._report.maps import Axes
from percnn_jax._report.text import with_unit

_PIXELS, _DOTTED = 256, 192
_FINE = 16  # With this many points, a spacing more or less at a wall hardly shows.
_DOT = 4.5  # Its radius in pixels.


class Plane(NamedTuple):
    """A 2D view: the whole of a 2D domain, or a slice through the middle of a 3D one."""

    where: str
    """Of a slice, such as `z = 2`."""
    axes: tuple[int, int]
    of_data: tuple[slice | int, ...]
    of_model: tuple[slice | int, ...]
    frame: Axes

    @property
    def caption(self) -> str:
        return f"The slice at {self.where}." if self.where else ""

    def spanned(
        self, views: Float[np.ndarray, "*time across up"], coordinates: Sequence[np.ndarray]
    ) -> Float[np.ndarray, "*time pixel pixel"]:
        """`coordinates` are those of all the domain's axes."""
        for place, axis, ends in zip((-2, -1), self.axes, self.frame.ends):
            views = stretched(views, place, coordinates[axis], ends)
        return views


def planes(data: Data, grid: Grid) -> Iterator[Plane]:
    for cut in (2, 1, 0) if data.ndim == 3 else (None,):
        across, up = (axis for axis in range(data.ndim) if axis != cut)
        aspect = float(np.clip(np.ptp(data.extent[across]) / np.ptp(data.extent[up]), 0.4, 4))
        of_data: list[slice | int] = [slice(None)] * data.ndim
        of_model, where = of_data.copy(), ""
        if cut is not None:
            of_data[cut] = middle = data.shape[cut] // 2
            position = np.mean(data.extent[cut]) if data._listed else data.coordinates[cut][middle]
            of_model[cut] = int(np.abs(grid.coordinates[cut] - position).argmin())
            where = f"{AXES[cut]} = {position:.4g} {data.units.get(AXES[cut], '')}".strip()
        labels = with_unit(AXES[across], data.units), with_unit(AXES[up], data.units)
        frame = Axes(labels, (data.extent[across], data.extent[up]), aspect)
        plane = Plane(where, (across, up), tuple(of_data), tuple(of_model), frame)
        region = None if data.mask is None else plane.spanned(data.mask[*of_data], data.coordinates)
        yield plane._replace(frame=frame._replace(region=region))


def in_plane(
    frames: Float[np.ndarray, "time *space"],
    data: Data,
    plane: Plane,
    *,
    dense: bool,
    places: Places | None = None,
) -> Float[np.ndarray, "time across up"]:
    """Scattered sensors in 3D are all shown, wherever they lie across the slice.

    Sensors that move need their `places` in each frame.
    """
    if dense:
        views = frames[:, *plane.of_data]
        for place, axis in enumerate(plane.axes, start=1):
            views = as_cells(views, place, data, axis)
        return views
    places, dotted = places or places_of(data), []
    for time, frame in enumerate(frames):
        index = np.nonzero(np.isfinite(frame))
        points = [places[axis][time][index] for axis in plane.axes]
        dotted.append(as_dots(frame[index], points, plane.frame.ends, plane.frame.aspect))
    return np.array(dotted)


def stretched(values: np.ndarray, place: int, x: Float[np.ndarray, " _"], ends: Ends) -> np.ndarray:
    """With even pixels between the `ends` along this `place`. Each takes the nearest of `x`."""
    return values.take(((x[1:] + x[:-1]) / 2).searchsorted(_pixels(x, ends)), place)


def as_cells(values: np.ndarray, place: int, data: Data, axis: int) -> np.ndarray:
    """As `stretched` for one of the data's axes, with NaN beyond the sensors."""
    x, ends = data.coordinates[axis], data.extent[axis]
    cells = stretched(values, place, x, ends)
    if not (data.fills_domain and (len(x) >= _FINE or max(gaps(x, ends)) < 0.51)):
        pixels = _pixels(x, ends)
        beyond = (pixels < 1.5 * x[0] - x[1] / 2) | (pixels > 1.5 * x[-1] - x[-2] / 2)
        np.moveaxis(cells, place, 0)[beyond] = np.nan
    return cells


def _pixels(x: Float[np.ndarray, " _"], ends: Ends) -> Float[np.ndarray, " pixel"]:
    count = min(max(len(x), _PIXELS), 2 * _PIXELS)
    return ends[0] + (ends[1] - ends[0]) * (np.arange(count) + 0.5) / count


def as_dots(
    values: Float[np.ndarray, " point"],
    points: Sequence[Float[np.ndarray, " point"]],
    ends: Sequence[Ends],
    aspect: float,
) -> Float[np.ndarray, "across up"]:
    shape = round(_DOTTED * min(aspect, 1)), round(_DOTTED / max(aspect, 1))
    centres = [np.interp(x, limits, (0, size - 1)) for x, limits, size in zip(points, ends, shape)]
    pixels = np.moveaxis(np.indices(shape), 0, -1)
    _, nearest = KDTree(np.column_stack(centres)).query(pixels, distance_upper_bound=_DOT)
    return np.append(values, np.nan)[nearest]
