"""Snapshots of fields on a uniform grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from percnn_jax._data.arrays import as_axis, as_real, stack_fields
from percnn_jax._data.labelled import to_dataset
from percnn_jax._data.lattice import Lattice, extent_of, fit_lattice, infer_wall, spacing_of
from percnn_jax._data.seam import check_seam
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES, Boundary, WallPosition

if TYPE_CHECKING:
    import xarray

Extent = tuple[tuple[float, float], ...]


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Data:
    """Measurements, checked and put in order.

    Args:
        values: `{field: array}` with arrays `([trajectory,] t, x[, y[, z]])`, or one array
            `([trajectory,] t, field, x[, y[, z]])`. NaN marks a missing value.
        t: The times of the snapshots. They may be uneven.
        x, y, z: Evenly spaced positions. They may be rounded or descending, or have gaps.
        boundary: Such as `"periodic"` or `"neumann, x- = dirichlet(1)"`.
        wall: `"point"` if the walls lie on the outermost points, `"face"` if beyond them, as for
            cell-centred data. By default it is inferred from the positions.
        fields: The names of the fields of a single array: u, v, w by default.
        extent: The domain's `(lower, upper)` end along each axis, where it is known.
        notes: Remarks to keep in front of those on what was inferred or tidied here.
        units: Those that are known, by the name of the axis or field: `{"t": "h", "u": "mM"}`.
        sampling: `"mean"` if each value is the mean over its pixel, as after binning.

    >>> data = Data({"u": np.ones((2, 4))}, t=[0, 1], x=[5, 15, 25, 35], boundary="neumann")
    >>> data.values.shape, data.wall, data.extent
    ((1, 2, 1, 4), 'face', ((0.0, 40.0),))
    """

    values: np.ndarray
    """`(trajectory, time, field, *space)` in float64, with NaN where nothing was measured."""
    fields: tuple[str, ...]
    t: np.ndarray
    coordinates: tuple[np.ndarray, ...]
    boundary: str
    wall: WallPosition
    extent: Extent
    notes: tuple[str, ...]
    units: Mapping[str, str]
    sampling: Literal["point", "mean"]

    def __init__(
        self,
        values: Mapping[str, ArrayLike] | ArrayLike,
        *,
        t: ArrayLike,
        x: ArrayLike,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        boundary: str,
        wall: WallPosition | None = None,
        fields: Sequence[str] | None = None,
        extent: Sequence[Sequence[float]] | None = None,
        notes: Sequence[str] = (),
        units: Mapping[str, str] | None = None,
        sampling: Literal["point", "mean"] = "point",
    ) -> None:
        if x is None or (y is None and z is not None):
            raise InputError("An axis is left out. Give x, or x and y, or x, y and z.")
        if wall not in (None, "point", "face"):
            raise InputError(f"Expected the wall to be 'point' or 'face', got {wall!r}.")
        if sampling not in ("point", "mean"):
            raise InputError(f"Expected the sampling to be 'point' or 'mean', got {sampling!r}.")
        times = as_axis(t, "t")
        positions = [as_axis(p, name) for name, p in zip(AXES, (x, y, z)) if p is not None]
        array, names = stack_fields(values, fields, (len(times), *map(len, positions)))
        periodic, boundary_notes = _check_boundary(boundary, len(positions), names)
        array, times, time_notes = _tidy_snapshots(array, times, names)

        lattices = [fit_lattice(p, name) for name, p in zip(AXES, positions)]
        array = place_on(lattices, array)
        points = [lattice.points for lattice in lattices]
        notes = [*notes, *boundary_notes, *time_notes, *(n for a in lattices for n in a.notes)]

        if extent is None:
            for axis in np.flatnonzero(periodic).tolist():
                repeated, seam_notes = check_seam(array, axis, points[axis], AXES[axis])
                notes += seam_notes
                if repeated:
                    array, points[axis] = np.delete(array, -1, 3 + axis), points[axis][:-1]
            wall, extent, wall_notes = find_walls(points, periodic, wall)
            notes += wall_notes
        ends = _check_extent(extent, points, periodic)
        if wall is None:
            on_points = [np.isclose(p[0], lower) for p, (lower, _) in zip(points, ends)]
            wall = "point" if all(on_points) else "face"

        for frozen in (array, times, *points):
            frozen.flags.writeable = False
        vars(self).update(
            values=array,
            fields=names,
            t=times,
            coordinates=tuple(points),
            boundary=boundary,
            wall=wall,
            extent=ends,
            notes=tuple(dict.fromkeys(notes)),
            units=_check_units(units or {}, ("t", *AXES[: len(points)], *names)),
            sampling=sampling,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis of space."""
        return self.values.shape[3:]

    @property
    def ndim(self) -> int:
        return len(self.coordinates)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(map(spacing_of, self.coordinates))

    def to_xarray(self) -> "xarray.Dataset":
        """A variable `([trajectory,] t, x, ...)` for each field, with the units that are known."""
        return to_dataset(self.values, self.t, self.coordinates, self.fields, self.units)

    def __repr__(self) -> str:
        return (
            f"Data(fields={self.fields}, shape={self.shape}, snapshots={len(self.t)}, "
            f"trajectories={len(self.values)}, boundary={self.boundary!r})"
        )


def place_on(lattices: Sequence[Lattice], values: np.ndarray) -> np.ndarray:
    """Move the trailing axes of `values` onto their lattices, with NaN at absent points."""
    if all(np.array_equal(a.slots, np.arange(len(a.points))) for a in lattices):
        return values
    shape = (*values.shape[: -len(lattices)], *(len(a.points) for a in lattices))
    placed = np.full(shape, np.nan)
    index: tuple[Any, ...] = (..., *np.ix_(*(a.slots for a in lattices)))
    placed[index] = values
    return placed


def find_walls(
    points: Sequence[np.ndarray],
    periodic: Sequence[bool],
    wall: WallPosition | None,
    *,
    pixels: bool = False,
) -> tuple[WallPosition, Extent, list[str]]:
    """The wall position and the extent, with a note if the former had to be inferred."""
    notes = []
    if wall is None:
        walled = [p for p, wraps in zip(points, periodic) if not wraps]
        wall = "face" if pixels and walled else infer_wall(walled)
        where, other = ("on", "face") if wall == "point" else ("beyond", "point")
        if not all(periodic):
            notes.append(
                f"The walls are taken to lie {where} the outermost points. "
                f"If they don't, pass --wall {other}."
            )
    return wall, tuple(extent_of(p, wraps, wall) for p, wraps in zip(points, periodic)), notes


def _check_units(units: Mapping[str, str], names: Sequence[str]) -> dict[str, str]:
    if not isinstance(units, Mapping) or not all(
        name in names and isinstance(unit, str) for name, unit in units.items()
    ):
        raise InputError(f"Expected the units as text for some of {', '.join(names)}, got {units}.")
    return {name: unit for name, unit in units.items() if unit}


def _check_boundary(
    text: str, ndim: int, fields: tuple[str, ...]
) -> tuple[tuple[bool, ...], list[str]]:
    boundary = Boundary.parse(text, ndim)
    # An equation may have fields that weren't measured, so only a task can reject a name.
    unmeasured = [name for name in boundary.fields if name not in fields]
    boundary.check_fields([*fields, *unmeasured])
    return boundary.periodic, [
        f"The boundary names {name!r}, which is not a measured field." for name in unmeasured
    ]


def _tidy_snapshots(
    values: np.ndarray, t: np.ndarray, fields: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Sort by time, and drop the snapshots and trajectories in which nothing was measured."""
    notes = []
    if infinite := np.count_nonzero(np.isinf(values)):
        values = np.where(np.isinf(values), np.nan, values)
        notes.append(f"{infinite} infinite value(s) count as missing.")
    measured = ~np.isnan(values).all(axis=tuple(range(3, values.ndim)))
    for name, present in zip(fields, measured.any(axis=(0, 1))):
        if not present:
            raise InputError(f"All values of {name!r} are missing. Leave it out with --fields.")
    snapshots = measured.any(axis=2)
    if (single := np.flatnonzero(snapshots.sum(axis=1) == 1)).size:
        which = f"Trajectory {single[0] + 1}" if len(values) > 1 else "The data"
        raise InputError(f"{which} has only one snapshot. Dynamics need at least two times.")
    trajectories = np.flatnonzero(snapshots.any(axis=1))
    times = np.array([i for i in np.argsort(t) if snapshots[:, i].any()])
    if empty := len(values) - len(trajectories):
        notes.append(f"{empty} trajectory(ies) with no values were dropped.")
    if empty := len(t) - len(times):
        notes.append(f"{empty} snapshot(s) with no values were dropped.")
    if not snapshots.all() or (np.diff(t) < 0).any():
        values = values[np.ix_(trajectories, times)]
    return values, t[times], notes


def _check_extent(extent: Any, points: Sequence[np.ndarray], periodic: Sequence[bool]) -> Extent:
    ends = np.atleast_2d(as_real(extent, "the extent"))
    if ends.shape != (len(points), 2) or not np.isfinite(ends).all():
        raise InputError(f"Expected the extent as one (lower, upper) for each axis, got {extent}.")
    for name, (lower, upper), p, wraps in zip(AXES, ends, points, periodic):
        step = spacing_of(p)
        if lower > p[0] + 1e-3 * step or upper < p[-1] - 1e-3 * step:
            raise InputError(
                f"The extent ({lower:g}, {upper:g}) leaves out some of the {name} positions, "
                f"which run from {p[0]:g} to {p[-1]:g}. Widen it."
            )
        if wraps and abs(upper - lower - len(p) * step) > 1e-3 * step:
            raise InputError(
                f"The periodic {name} axis has {len(p)} points {step:g} apart, so its extent "
                f"must be {len(p) * step:g} long, not {upper - lower:g}."
            )
    return tuple((float(lower), float(upper)) for lower, upper in ends)
