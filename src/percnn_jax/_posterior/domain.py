"""The model's grid: its points, its region, and a named function for each open edge."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from percnn_jax._data.lattice import is_even
from percnn_jax._data.measurements import Data, conditions_of
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES, MIN_POINTS, OPEN
from percnn_jax._numerics.grid import Grid

_CELLS = (32, 24, 12)  # Along each axis in 1D, 2D and 3D, where the sensors suggest no grid.


class Edge(NamedTuple):
    field: str
    axis: int
    side: int

    @property
    def name(self) -> str:
        return f"edge_{self.field}_{AXES[self.axis]}{('low', 'high')[self.side]}"

    @property
    def place(self) -> str:
        return AXES[self.axis] + "-+"[self.side]


def open_edges(data: Data, fields: Sequence[str]) -> list[Edge]:
    walls = conditions_of(data)
    return [
        Edge(field, axis, side)
        for field in fields
        for axis, sides in enumerate(walls.of(field))
        for side, wall in enumerate(sides or ())
        if wall == OPEN
    ]


def follows_sensors(data: Data) -> bool:
    """Whether the sensors can serve as the grid. A few between driven walls cannot."""
    clauses = conditions_of(data).clauses
    driven = any(clause.wall and clause.wall.expressions for clause in clauses)
    return data.fills_domain and not (driven and min(data.shape) < 8)


def model_grid(
    data: Data,
    refine: int,
    order: int = 4,
    points: Sequence[int] | None = None,
    fields: Sequence[str] = (),
) -> Grid:
    """A grid over the data's domain, `refine` times finer than the data's or than `points`."""
    if not isinstance(refine, int | np.integer) or refine < 1:
        raise InputError(
            f"Expected refine as a whole number of at least 1, or auto; got {refine!r}."
        )
    periodic, lengths = conditions_of(data).periodic, np.ptp(data.extent, axis=1)
    ends = np.array([not wraps and data.wall == "point" for wraps in periodic])
    if points is not None:
        counts = np.atleast_1d(points)
        if (
            counts.dtype.kind not in "iu"
            or len(counts) not in (1, data.ndim)
            or counts.min() < MIN_POINTS
        ):
            raise InputError(
                f"Expected the points as one whole number of at least {MIN_POINTS}, or one for "
                f"each axis; got {points!r}."
            )
        cells = counts - ends.astype(float)
    elif data.fills_domain:
        cells = lengths / data.spacing
        cells *= 1 if follows_sensors(data) else np.ceil(12 / cells)
    else:
        cells = np.maximum(np.round(_CELLS[data.ndim - 1] * lengths / lengths.max()), 8)
    cells = np.array([round(count * refine) for count in cells])
    even = all(map(is_even, data.coordinates))  # A list gets the grid that its lattice would.
    origin = [
        (x[0] if even else lower) if wraps else lower + (data.wall == "face") * step / 2
        for x, (lower, _), step, wraps in zip(
            data.coordinates, data.extent, lengths / cells, periodic
        )
    ]
    named = (f"{e.field} {e.place} = dirichlet({e.name})" for e in open_edges(data, fields))
    boundary = ", ".join([data.boundary, *named])
    shape, spacing = (cells + ends).tolist(), (lengths / cells).tolist()
    mask = None
    if data.mask is not None and math.prod(shape) < 2**31:
        coordinates = (o + h * np.arange(n) for o, h, n in zip(origin, spacing, shape))
        steps = zip(coordinates, data.coordinates, data.spacing)
        nearest = (
            np.floor((x - p[0]) / h + 0.499).astype(int).clip(0, len(p) - 1) for x, p, h in steps
        )
        mask = data.mask[np.ix_(*nearest)]
    options = {"wall": data.wall, "origin": origin, "order": order, "geometry": data.geometry}
    return Grid(shape, spacing, boundary, mask=mask, **options)  # type: ignore[arg-type]
