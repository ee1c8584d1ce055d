"""`load_data`: measurements from files."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from percnn_jax._data.lattice import Lattice, fit_lattice
from percnn_jax._data.measurements import Data, find_walls
from percnn_jax._data.seam import REACH, check_seam
from percnn_jax._errors import InputError
from percnn_jax._files.readers.contents import check_values
from percnn_jax._files.readers.cut import ABSENT, merge_close, read
from percnn_jax._files.readers.formats import open_layouts
from percnn_jax._files.readers.layout import Layout
from percnn_jax._files.readers.names import listing
from percnn_jax._files.readers.options import (
    Options,
    parse_axes,
    parse_names,
    parse_window,
    per_axis,
)
from percnn_jax._numerics.boundaries import AXES, Boundary, WallPosition


def load_data(
    source: Any,
    *,
    boundary: str,
    wall: WallPosition | None = None,
    time: str | None = None,
    space: str | Sequence[str] | None = None,
    fields: str | Sequence[str] | None = None,
    trajectory: str | None = None,
    axes: str | Sequence[str] | None = None,
    dx: float | Sequence[float] | None = None,
    dt: float | None = None,
    stride: int | Sequence[int] = 1,
    window: Sequence[float | None] | None = None,
) -> Data:
    """Read measurements from NumPy, MATLAB, HDF5, NetCDF or TIFF files, or from long tables.

    Args:
        source: A path, an xarray Dataset, or a list of these with a trajectory in each.
        boundary: Such as `"periodic"` or `"neumann, x- = dirichlet(1)"`.
        wall: `"point"` if the walls lie on the outermost points, `"face"` if beyond them.
        time, space, trajectory: The variables, dimensions or columns with these roles, where
            their names don't make it plain.
        fields: The variables or columns to read. `"u=a,b,c"` reads three as replicates of `u`.
        axes: The order of an array's axes, such as `"t,y,x,field"`.
        dx, dt: The steps of axes that have no coordinates.
        stride: Keep every k-th point in space.
        window: Keep the times from `window[0]` to `window[1]`. `None` leaves an end open.
    """
    options = Options(
        time=next(iter(parse_names(time, "--time", 1)), None),
        space=parse_names(space, "--space", 3),
        fields=parse_names(fields, "--fields"),
        trajectory=next(iter(parse_names(trajectory, "--trajectory", 1)), None),
        axes=parse_axes(axes),
    )
    with open_layouts(source, options) as layouts:
        periodic = Boundary.parse(boundary, len(layouts[0].space)).periodic
        lattices = _shared_lattices(layouts, dx, periodic, wall)
        strides = _strides(stride, lattices)
        t, frames = _shared_times(layouts, dt, parse_window(window))
        notes = [note for layout in layouts for note in layout.notes]
        notes += [note for lattice in lattices for note in lattice.notes]
        points = [lattice.points for lattice in lattices]
        where = [_file_indices(lattice) for lattice in lattices]

        # The seam and the walls belong to the uncut grid, so they are settled before striding.
        for axis in np.flatnonzero(periodic).tolist():
            picks = [indices[::k] for indices, k in zip(where, strides)]
            ends = [
                _read_all(layouts, frames, [*picks[:axis], end, *picks[axis + 1 :]]).real
                for end in (where[axis][:REACH], where[axis][-REACH:])
            ]
            seam = np.concatenate(ends, axis=3 + axis, dtype=float)
            repeated, seam_notes = check_seam(seam, axis, points[axis], AXES[axis])
            notes += seam_notes
            if repeated:
                points[axis], where[axis] = points[axis][:-1], where[axis][:-1]
            _check_divides(strides[axis], len(points[axis]), AXES[axis])
        wall, extent, wall_notes = find_walls(points, periodic, wall)
        values = _read_all(layouts, frames, [i[::k] for i, k in zip(where, strides)])

    x, y, z = [*(p[::k] for p, k in zip(points, strides)), None, None][:3]
    assert x is not None
    return Data(
        values,
        t=t,
        x=x,
        y=y,
        z=z,
        boundary=boundary,
        wall=wall,
        fields=tuple(layouts[0].fields),
        extent=extent,
        notes=notes + wall_notes,
    )


def _read_all(
    layouts: Sequence[Layout], frames: Sequence[np.ndarray], where: Sequence[np.ndarray]
) -> np.ndarray:
    names = list(layouts[0].fields)
    trajectories = sum(layout.trajectories for layout in layouts)
    check_values(trajectories * len(frames[0]) * len(names) * math.prod(map(len, where)))
    return np.concatenate(
        [
            read(layout, {"t": own, **dict(zip(layout.space, where))}, names)
            for layout, own in zip(layouts, frames)
        ]
    )


def _coordinate(layout: Layout, role: str, step: float | None, offset: float = 0) -> np.ndarray:
    """The file's coordinates along an axis, or those that `step` gives it."""
    flag = "--dt" if role == "t" else "--dx"
    stored = layout.coordinates.get(role)
    if stored is None:
        step = step or layout.steps.get(role)
        if step is None:
            raise InputError(
                f"The file has no {role} coordinates. Give the step with {flag}, "
                f"or name them with {'--time' if role == 't' else '--space'}."
            )
        return (np.arange(layout.lengths[role]) + offset) * step
    if step is None:
        return stored
    if (stored % 1).any() or np.diff(np.sort(stored)).min() != 1:
        raise InputError(f"The file has its own {role} coordinates. Leave out {flag}.")
    # Whole numbers one apart count pixels or frames.
    return (stored if role == "t" else stored - stored.min() + offset) * step


def _shared_lattices(
    layouts: Sequence[Layout], dx: Any, periodic: Sequence[bool], wall: WallPosition | None
) -> list[Lattice]:
    steps = [None] * len(periodic) if dx is None else per_axis(dx, len(periodic), "--dx")
    offsets = [0 if wraps or wall == "point" else 0.5 for wraps in periodic]
    first, *others = (
        [_coordinate(layout, *axis) for axis in zip(layout.space, steps, offsets)]
        for layout in layouts
    )
    for number, (layout, positions) in enumerate(zip(layouts[1:], others), start=2):
        if set(layout.fields) != set(layouts[0].fields):
            raise InputError(
                f"Trajectory {number} has the fields {listing(layout.fields)}, but the first has "
                f"{listing(layouts[0].fields)}. Choose shared ones with --fields."
            )
        if list(layout.lengths.values())[1:] != list(map(len, first)) or any(
            abs(a - b).max() > 0.02 * np.ptp(a) / len(a) for a, b in zip(first, positions)
        ):
            raise InputError(
                f"Trajectory {number} lies on another grid than the first. "
                "Interpolate them onto the same positions."
            )
    return [fit_lattice(positions, name) for name, positions in zip(AXES, first)]


def _shared_times(
    layouts: Sequence[Layout], dt: float | None, window: tuple[float, float]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The union of the times in the window, and each layout's frame for each of them."""
    if any(layout.lengths["t"] == 1 for layout in layouts):
        raise InputError(
            "The file has only one snapshot, and dynamics need at least two times. "
            "If it has more, name their axis with --time or --axes."
        )
    step = None if dt is None else per_axis(dt, 1, "--dt")[0]
    times = [_coordinate(layout, "t", step) for layout in layouts]
    t, slots = merge_close(np.concatenate(times))
    slack = 1e-4 * np.diff(t).min(initial=np.ptp(t))
    inside = (t >= window[0] - slack) & (t <= window[1] + slack)
    if inside.sum() < 2:
        raise InputError(
            f"--window keeps {inside.sum()} of the times, which run from {t[0]:g} to {t[-1]:g}. "
            "Widen it to hold at least two."
        )
    own_slots = np.split(slots, np.cumsum([len(own) for own in times])[:-1])
    return t[inside], [_file_indices(Lattice(t, own, ()))[inside] for own in own_slots]


def _file_indices(lattice: Lattice) -> np.ndarray:
    indices = np.full(len(lattice.points), ABSENT)
    indices[lattice.slots] = np.arange(len(lattice.slots))
    return indices


def _strides(stride: Any, lattices: Sequence[Lattice]) -> list[int]:
    strides = per_axis(stride, len(lattices), "--stride")
    if any(k % 1 for k in strides):
        raise InputError(f"Expected --stride to be a whole number, got {stride!r}.")
    if any(len(lattice.points) <= 2 * k for lattice, k in zip(lattices, strides)):
        raise InputError(f"--stride {stride} leaves an axis fewer than 3 points. Lower it.")
    return list(map(int, strides))


def _check_divides(stride: int, count: int, name: str) -> None:
    if count % stride:
        divisors = [k for k in range(1, count // 3 + 1) if count % k == 0]
        nearest = sorted(sorted(divisors, key=lambda k: abs(k - stride))[:6])
        raise InputError(
            f"--stride {stride} doesn't divide the {count} points of the periodic {name} axis. "
            f"Use one of {', '.join(map(str, nearest))}."
        )
