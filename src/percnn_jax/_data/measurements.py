"""Measured fields, and the apparatus in which they were measured."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from percnn_jax._data import domain, listing
from percnn_jax._data.arrays import as_axis, at_one_time, stack_fields
from percnn_jax._data.conditions import Column, check_conditions
from percnn_jax._data.domain import Extent
from percnn_jax._data.inputs import Input, check_inputs
from percnn_jax._data.labelled import list_to_dataset, to_dataset
from percnn_jax._data.lattice import Lattice, fit_lattices, is_even
from percnn_jax._data.masks import as_mask, spread_on
from percnn_jax._data.quantities import at_one_sensor, spread_out
from percnn_jax._data.seam import check_seam, join_ends
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES, MIN_POINTS, Boundary, WallPosition

if TYPE_CHECKING:
    import xarray

    from percnn_jax._numerics.grid import Geometry


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Data:
    """Measurements, checked and put in order.

    Args:
        values: `{field: array}` with arrays `([trajectory,] t, x[, y[, z]])`, or one array
            `([trajectory,] t, field, x[, y[, z]])`. NaN marks a missing value. A quantity
            with no position, such as a total, is an array `([trajectory,] t)`.
        t: The times of the snapshots. They may be uneven. A steady profile needs none.
        x, y, z: The positions. Those near an even lattice, perhaps with gaps, are put on it.
        positions: In their place, for scattered or moving sensors in 2D or 3D, the position of
            each reading: `([[trajectory,] t,] reading, axis)`. The values then end in `reading`.
        boundary: Such as `"periodic"` or `"neumann, x- = dirichlet(1)"`.
        wall: `"point"` if the walls lie on the outermost points, `"face"` if beyond them, as for
            cell-centred data. By default it is inferred from the positions.
        fields: The names of the fields of a single array: u, v, w by default.
        extent: The domain's `(lower, upper)` end along each axis, where it is known. One or two
            sensors need it, as do uneven ones on a periodic axis, and data with no positions.
        notes: Remarks to keep in front of those on what was inferred or tidied here.
        units: Those that are known, by the name of the axis or field: `{"t": "h", "u": "mM"}`.
        sampling: `"mean"` if each value is the mean over its pixel, as after binning.
        geometry: With `"radial"` or `"spherical"`, x is the radius of a disc or a ball.
        mask: True at the points of the region, or `"nan"` for those that were ever measured.
        inputs: Measured drivers by name: each a number, or a pair such as `({"t": t}, values)`
            with axes out of trajectory, t, x, y and z.
        conditions: A number or a label for each trajectory, by name: `{"group": ["a", "a", "b"]}`.
        quantities: Fields that have no position, though their arrays repeat them over space.

    Two waves that fade under `u_t = 0.2*lap(u)`, with noise:

    >>> import numpy as np, percnn_jax as pj
    >>> t, x = np.linspace(0, 2, 6), np.arange(16) * np.pi / 8
    >>> u = sum(np.exp(-0.2 * k**2 * t[:, None]) * np.cos(k * x + k) for k in (1, 2))
    >>> u += 0.003 * np.random.default_rng(0).normal(size=u.shape)
    >>> data = pj.Data({"u": u}, t=t, x=x, boundary="periodic")
    >>> data.values.shape
    (1, 6, 1, 16)
    """

    values: Float[np.ndarray, "trajectory time field *space"]
    """In float64, with NaN where nothing was measured."""
    fields: tuple[str, ...]
    t: Float[np.ndarray, " time"]
    coordinates: tuple[Float[np.ndarray, " point"], ...]
    """The distinct ones along each axis, ascending."""
    positions: Float[np.ndarray, "trajectory time reading axis"] | None
    """Only of a list of readings, whose `space` is `(reading, 1[, 1])`. NaN marks padding."""
    boundary: str
    wall: WallPosition
    extent: Extent
    notes: tuple[str, ...]
    units: Mapping[str, str]
    sampling: Literal["point", "mean"]
    geometry: "Geometry"
    mask: Bool[np.ndarray, " *space"] | None
    inputs: Mapping[str, Input]
    sigma: Float[np.ndarray, "trajectory time field *space"] | None
    """Known error bars, shaped like `values`, with NaN for a field that has none."""
    conditions: Mapping[str, Column]
    quantities: tuple[str, ...]
    """The fields that have no position. Each lies at one sensor, and is NaN at all others."""

    def __init__(
        self,
        values: Mapping[str, ArrayLike] | ArrayLike,
        *,
        t: ArrayLike | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        boundary: str,
        wall: WallPosition | None = None,
        fields: Sequence[str] | None = None,
        extent: Sequence[Sequence[float]] | None = None,
        notes: Sequence[str] = (),
        units: Mapping[str, str] | None = None,
        sampling: Literal["point", "mean"] = "point",
        geometry: "Geometry" = "cartesian",
        mask: ArrayLike | Literal["nan"] | None = None,
        inputs: Mapping[str, Any] | None = None,
        conditions: Mapping[str, Sequence[Any]] | None = None,
        quantities: Sequence[str] = (),
    ) -> None:
        if extent is not None and all(axis is None for axis in (x, y, z, positions)):
            middle = np.mean(domain.as_extent(extent, len(np.atleast_2d(extent))), axis=1)
            x, y, z = [*middle[:, None], None, None][:3]
            wall = wall or "face"  # What crosses such a wall is accounted for exactly.
        if positions is not None and any(axis is not None for axis in (x, y, z)):
            raise InputError("The positions are given twice. Give either x, y and z, or positions.")
        if positions is None and (x is None or (y is None and z is not None)):
            raise InputError(
                "An axis is left out. Give x, or x and y, or x, y and z. Quantities that have no "
                "position need the domain's extent instead."
            )
        if wall not in (None, "point", "face"):
            raise InputError(f"Expected the wall to be 'point' or 'face', got {wall!r}.")
        if sampling not in ("point", "mean"):
            raise InputError(f"Expected the sampling to be 'point' or 'mean', got {sampling!r}.")
        times = as_axis(0.0 if t is None else t, "t")
        axes = [as_axis(p, name) for name, p in zip(AXES, (x, y, z)) if p is not None]
        values = at_one_time(values, max(len(axes), 1)) if t is None else values
        if positions is None:
            placed, shape = None, (len(times), *map(len, axes))
            values, spread = spread_out(values, fields, shape)
            array, names = stack_fields(values, fields, shape)
            quantities = [*quantities, *spread]
        elif mask is None:
            array, names, placed = listing.as_list(values, fields, len(times), positions)
        else:
            raise InputError("A mask lies on a grid, and these sensors have none. Leave it out.")
        periodic = domain.periodic_axes(boundary, array.ndim - 3, geometry)
        ends = None if extent is None else domain.as_extent(extent, array.ndim - 3)
        drawn = mask is not None and not (isinstance(mask, str) and mask == "nan")
        region = as_mask(mask, array.shape[3:]) if drawn else None
        if region is not None:
            array[..., ~region] = np.nan
        count = len(array)
        array, kept, trajectories, time_notes = _tidy_snapshots(array, times, names)
        times, notes = times[kept], [*notes, *time_notes]

        if placed is None:
            lattices = fit_lattices(axes, ends)
            array = place_on(lattices, array)
            points = [lattice.points for lattice in lattices]
        else:
            placed = placed[np.ix_(trajectories, kept)]
            points = listing.distinct_coordinates(placed)
        if ends:
            domain.check_inside(points, ends)
        if placed is None:
            array, points, seam_notes = _close_seams(array, points, periodic, ends)
            notes += [*(n for a in lattices for n in a.notes), *seam_notes]
        if ends is None:
            wall, ends, wall_notes = domain.find_walls(points, periodic, wall)
            notes += wall_notes
        if geometry != "cartesian":
            ends = (domain.from_centre(points[0], ends[0]),)

        if region is not None:
            region = spread_on(lattices, region)[tuple(slice(len(p)) for p in points)]
        elif mask is not None:
            region = ~np.isnan(array).all(axis=(0, 1, 2))
        array = at_one_sensor(array, names, quantities)
        drivers, input_notes = check_inputs(inputs or {}, names, ends, count, trajectories)
        for frozen in (array, times, *points, region, placed):
            if frozen is not None:
                frozen.flags.writeable = False
        vars(self).update(
            values=array,
            fields=names,
            t=times,
            coordinates=tuple(points),
            positions=placed,
            boundary=boundary,
            wall=wall or domain.wall_within(points, ends),
            extent=ends,
            units=_check_units(units or {}, ("t", *AXES[: len(points)], *names, *drivers)),
            sampling=sampling,
            geometry=geometry,
            mask=region,
            inputs=drivers,
            sigma=None,
            conditions=check_conditions(
                {} if conditions is None else conditions, count, trajectories
            ),
            quantities=tuple(name for name in names if name in quantities),
        )
        vars(self)["notes"] = tuple(dict.fromkeys([*notes, *input_notes, *_check_boundary(self)]))
        if region is not None and not self.fills_domain:
            raise InputError(
                "A mask needs evenly spaced measurements that fill the domain, since it lies on "
                "their grid. Leave out the mask, or the domain if that is wider than the view."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis of space, or of readings in a list."""
        return self.values.shape[3:]

    @property
    def ndim(self) -> int:
        return len(self.coordinates)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The mean distance between points, or the domain's length where there is only one."""
        return tuple(map(domain.step_within, self.coordinates, self.extent))

    @property
    def regular(self) -> bool:
        """Whether every axis is an even lattice of at least 3 points."""
        return not self._listed and all(map(is_even, self.coordinates))

    @property
    def _listed(self) -> bool:
        """Whether the sensors are a list, in which neighbours need not be close to each other."""
        return self.positions is not None

    @property
    def _stationary(self) -> bool:
        """Whether each index of space stays one place throughout a trajectory, as on a lattice."""
        return self.positions is None or listing.stay_in_place(self.positions)

    @property
    def _scattered(self) -> bool:
        """Whether the readings are a list, or no lattice and mostly at other places each time."""
        if self._listed or self.fills_domain:
            return self._listed
        present = np.isfinite(self.values).any(axis=2).reshape(*self.values.shape[:2], -1)
        counts = present.sum(axis=2)
        return bool(2 * np.median(counts[counts > 0]) < present.any(axis=1).sum(axis=1).max())

    @property
    def fills_domain(self) -> bool:
        """Whether the data are regular, and end within one spacing of every wall."""
        axes = self.coordinates, self.extent, conditions_of(self).periodic
        enough = self.mask is not None or min(self.shape) >= MIN_POINTS  # Else they are probes.
        return enough and not self._listed and all(map(domain.fills, *axes))

    def to_xarray(self) -> "xarray.Dataset":
        """A variable `([trajectory,] t, x, ...)` for each field, with the units that are known.

        A list has `([trajectory,] t, reading)`, with x, y and z as coordinates of that shape.
        """
        if self.positions is not None:
            return list_to_dataset(self.values, self.t, self.positions, self.fields, self.units)
        return to_dataset(self.values, self.t, self.coordinates, self.fields, self.units)

    def _with(self, **changes: Any) -> "Data":
        """A copy with other attributes, which must need no checks."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def __repr__(self) -> str:
        return (
            f"Data(fields={self.fields}, shape={self.shape}, snapshots={len(self.t)}, "
            f"trajectories={len(self.values)}, boundary={self.boundary!r})"
        )


def conditions_of(data: Data) -> Boundary:
    """The boundary, as a grid over the data's domain reads it."""
    centre = data.geometry != "cartesian" and data.extent[0][0] == 0
    return Boundary.parse(data.boundary, data.ndim, rim=data.mask is not None, centre=centre)


def places_of(data: Data, trajectory: int = 0) -> listing.Places:
    if data.positions is None:
        return listing.lattice_places(data.coordinates, len(data.t))
    return listing.list_places(data.positions[trajectory])


def place_on(lattices: Sequence[Lattice], values: np.ndarray) -> np.ndarray:
    """Move the trailing axes of `values` onto their lattices, with NaN at absent points."""
    if all(np.array_equal(a.slots, np.arange(len(a.points))) for a in lattices):
        return values
    shape = (*values.shape[: -len(lattices)], *(len(a.points) for a in lattices))
    placed = np.full(shape, np.nan)
    index: tuple[Any, ...] = (..., *np.ix_(*(a.slots for a in lattices)))
    placed[index] = values
    return placed


def _close_seams(
    values: np.ndarray, points: list[np.ndarray], periodic: Sequence[bool], extent: Extent | None
) -> tuple[np.ndarray, list[np.ndarray], list[str]]:
    """Drop the last point of each periodic axis on which it is the first one again."""
    notes = []
    for axis in np.flatnonzero(periodic).tolist():
        p, name = points[axis], AXES[axis]
        if extent is None and is_even(p):
            repeated, seam_notes = check_seam(values, axis, p, name)
            notes += seam_notes
            if repeated:
                values, points[axis] = np.delete(values, -1, 3 + axis), p[:-1]
        elif extent is not None and domain.ends_meet(p, extent[axis]):
            values, points[axis] = join_ends(values, axis, p, name), p[:-1]
            notes.append(f"The last {name} point lies one period from the first, and was dropped.")
    return values, points, notes


def _check_units(units: Mapping[str, str], names: Sequence[str]) -> dict[str, str]:
    if not isinstance(units, Mapping) or not all(
        name in names and isinstance(unit, str) for name, unit in units.items()
    ):
        raise InputError(f"Expected the units as text for some of {', '.join(names)}, got {units}.")
    return {name: unit for name, unit in units.items() if unit}


def _check_boundary(data: Data) -> list[str]:
    boundary = conditions_of(data)
    if data.geometry != "cartesian" and any(boundary.periodic):
        raise InputError("A radius cannot be periodic. Use neumann, dirichlet, robin or open.")
    # An equation may have fields that weren't measured, so only a task can reject a name.
    unmeasured = [name for name in boundary.fields if name not in (*data.fields, "rim")]
    placed = [f for f in data.fields if f not in data.quantities or f in boundary.fields]
    boundary.check_fields([*placed, *unmeasured])
    notes = [f"The boundary names {name!r}, which is not a measured field." for name in unmeasured]
    notes = notes if placed else []
    if data.geometry != "cartesian" and not boundary.centre:
        inner, outer = data.extent[0]
        notes.append(
            f"The domain is hollow, with an inner wall at the radius {inner:.4g}. If it includes "
            f"the centre, pass --domain 0:{outer:.4g}."
        )
    return notes


def _tidy_snapshots(
    values: np.ndarray, t: np.ndarray, fields: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Sort by time, and keep the snapshots and trajectories in which something was measured.

    It gives the values, the indices of the times and of the trajectories that are kept, and notes.
    """
    notes = []
    if infinite := np.count_nonzero(np.isinf(values)):
        values = np.where(np.isinf(values), np.nan, values)
        notes.append(f"{infinite} infinite value(s) count as missing.")
    measured = ~np.isnan(values).all(axis=tuple(range(3, values.ndim)))
    for name, present in zip(fields, measured.any(axis=(0, 1))):
        if not present:
            raise InputError(f"All values of {name!r} are missing. Leave it out with --fields.")
    snapshots = measured.any(axis=2)
    trajectories = np.flatnonzero(snapshots.any(axis=1))
    times = np.array([i for i in np.argsort(t) if snapshots[:, i].any()])
    if empty := len(values) - len(trajectories):
        notes.append(f"{empty} trajectory(ies) with no values were dropped.")
    if empty := len(t) - len(times):
        notes.append(f"{empty} snapshot(s) with no values were dropped.")
    if not snapshots.all() or (np.diff(t) < 0).any():
        values = values[np.ix_(trajectories, times)]
    return values, times, trajectories, notes
