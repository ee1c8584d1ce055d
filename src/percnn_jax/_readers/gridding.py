"""The last step: from records to `Data`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVarTuple

import numpy as np

from percnn_jax._data.averaging import Rings
from percnn_jax._data.domain import Extent, as_extent, find_walls, periodic_axes
from percnn_jax._data.inputs import as_input
from percnn_jax._data.lattice import OffGridError, fit_lattices, is_even
from percnn_jax._data.listing import distinct_coordinates
from percnn_jax._data.measurements import Data
from percnn_jax._data.seam import REACH, check_seam
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES, WallPosition
from percnn_jax._readers import scattered
from percnn_jax._readers.drivers import Driver, read_drivers
from percnn_jax._readers.flat_field import corrected
from percnn_jax._readers.limits import TooManyValuesError, check_values
from percnn_jax._readers.lines import Line, cropped, shared_lines
from percnn_jax._readers.names import lookup
from percnn_jax._readers.options import Options, whole_per_axis
from percnn_jax._readers.outline import in_bins, read_region
from percnn_jax._readers.quantities import within
from percnn_jax._readers.record import Record
from percnn_jax._readers.references import Reference
from percnn_jax._readers.selection import check_thinning, kept_times, units_of
from percnn_jax._readers.values import Cut, read_values

_Found = TypeVarTuple("_Found")


def to_data(
    source: Any,
    records: Sequence[Record],
    options: Options,
    boundary: str | None,
    wall: WallPosition | None,
    *,
    listed: bool = False,
) -> Data:
    """With no `boundary`, as for a first look, the axes are closed and the walls go unremarked.

    Scattered sensors become a list if it is asked for, or their lattice cannot be held.
    """
    records = [_without_companions(record, options) for record in records]
    if options.radial_average:
        return _Reading(source, records, options, boundary).profile(wall)
    if options.domain is not None and not records[0].space:
        extent = as_extent(options.domain, len(options.domain))
        records, wall = [within(record, extent) for record in records], wall or "face"
    try:
        if not listed:
            return _Reading(source, records, options, boundary).lattice(wall)
    except TooManyValuesError:
        if not scattered.are_scattered(records):
            raise
    scattered.check_flags(options)
    records = records if options.fields else scattered.without_labels(records)
    return _Reading(source, records, options, boundary).readings(wall)


@dataclass
class _Reading:
    """Collects the inputs and the notes on the way to one of the three kinds of `Data`."""

    source: Any
    records: Sequence[Record]
    options: Options
    boundary: str | None
    notes: list[str] = field(default_factory=list)
    drivers: dict[str, Driver] = field(default_factory=dict)

    def lattice(self, wall: WallPosition | None) -> Data:
        records, options, first = self.records, self.options, self.records[0]
        if not (ndim := len(first.space)):
            raise OffGridError(
                "The values have no axis of space. Name it with --space or --axes. If each column "
                "is a sensor, say where, as in --fields u=T1,T2,T3 --positions 0 5 10; likewise if "
                "each file is. For a total or a bath, give the sample's --domain."
            )
        extent = None if options.domain is None else as_extent(options.domain, ndim)
        periodic = periodic_axes(self.boundary or "neumann", ndim, options.geometry)
        offsets = [0 if wraps or wall == "point" else 0.5 for wraps in periodic]
        lines, strides, bins = self._view(offsets, extent)
        t, frames, groups = self._noted(kept_times(records, options))
        check_thinning(lines, strides, bins, len(records) * len(t) * len(first.fields))

        # The seam and the walls belong to the whole view, so they are settled before it is thinned.
        steps = [stride * size for stride, size in zip(strides, bins)]
        for axis, name in enumerate(AXES[:ndim]):
            if periodic[axis] and extent is None and is_even(lines[axis].points):
                lines[axis] = self._without_seam(frames, lines, steps, axis)
                flag = "--bin" if bins[axis] > 1 else "--stride"
                _check_divides(flag, steps[axis], len(lines[axis].points), name)
            elif spare := len(lines[axis].points) % bins[axis]:
                lines[axis] = lines[axis].at(slice(-spare))
                self.notes.append(
                    f"The last {spare} {name} point(s) don't fill a bin, and were left out."
                )
        binned, wall_notes = max(bins) > 1, list[str]()
        if extent is None:
            points, pixels = [a.points for a in lines], all(axis.counted for axis in first.space)
            wall, extent, wall_notes = find_walls(points, periodic, wall, pixels=pixels)
            wall = "face" if binned else wall

        lines, cuts = self._cuts(lines, strides, bins)
        (values,) = self._noted(read_values(records, frames, cuts, groups))
        self.notes += wall_notes if self.boundary else []
        if binned:
            self.notes.append(f"Each value is the mean of {' × '.join(map(str, bins))} points.")
        if len(first.time) == len(t) == 1 and t[0] == 0:
            self.notes.append(
                "There is one snapshot, at t = 0. Give its time with --times, or if the file has "
                "more, name their axis with --time or --axes."
            )
        return self._data(
            values,
            t=t,
            **{name: line.centres for name, line in zip(AXES, lines)},
            wall=wall,
            extent=extent,
            sampling="mean" if binned else "point",
            geometry=options.geometry,
            mask=options.mask if cuts[0].region is None else in_bins(cuts[0].region, bins),
            quantities=[name for name in first.quantities if name in first.fields],
        )

    def profile(self, wall: WallPosition | None) -> Data:
        """The means over rings or shells. The domain and the boundary are those of the radius."""
        records, options, ndim = self.records, self.options, len(self.records[0].space)
        centre, geometry = options.radial_average, "radial" if ndim == 2 else "spherical"
        if len(centre) != ndim or options.geometry not in ("cartesian", geometry):
            raise InputError(
                f"The data have {ndim} axis(es) of space. --radial-average takes a centre X Y in "
                "two, which makes them radial, or X Y Z in three, which makes them spherical."
            )
        lines, strides, bins = self._view([0 if wall == "point" else 0.5] * ndim, None)
        if not all(is_even(line.points) for line in lines):
            raise InputError("--radial-average needs an even grid, and this is none. Leave it out.")
        t, frames, groups = self._noted(kept_times(records, options))
        check_thinning(lines, strides, bins, 1)
        lines = [line.at(slice(len(line.points) // k * k)) for line, k in zip(lines, bins)]
        lines, cuts = self._cuts(lines, strides, bins)
        for name, driver in self.drivers.items():
            if set(as_input(name, driver.value)[0]) & set(AXES):
                raise InputError(
                    f"The input {name!r} depends on position, and --radial-average averages only "
                    "the fields. Save both as profiles."
                )
        if cuts[0].region is None and not isinstance(options.mask, str | None):
            raise InputError("Expected the mask to have the shape of the whole view, x first.")
        extent = None if options.domain is None else as_extent(options.domain, 1)[0]
        rings = Rings.about(centre, [line.centres for line in lines], extent)
        check_values(len(records) * len(t) * len(records[0].fields) * len(rings.radii))
        cuts = [replace(cut, rings=rings) for cut in cuts]
        (values,) = self._noted(read_values(records, frames, cuts, groups))
        self.notes.append(f"x is the distance from ({', '.join(f'{at:g}' for at in centre)}).")
        return self._data(
            values, t=t, x=rings.radii, wall="face", extent=[rings.extent], geometry=geometry
        )

    def readings(self, wall: WallPosition | None) -> Data:
        options, extent, geometry = self.options, self.options.domain, self.options.geometry
        t, frames, _ = self._noted(kept_times(self.records, options))
        values, positions = self._noted(scattered.read_list(self.records, frames, options))
        if extent is None:
            # Readings at a few pixels of an even grid still show its walls and its period.
            distinct = distinct_coordinates(positions)
            points = [lattice.points for lattice in fit_lattices(distinct)]
            periodic = periodic_axes(self.boundary or "neumann", len(points), geometry)
            wall, ends, wall_notes = find_walls(points, periodic, wall)
            extent = [(min(a, x[0]), max(b, x[-1])) for (a, b), x in zip(ends, distinct)]
            self.notes += wall_notes if self.boundary else []
        self.drivers = read_drivers(self.source, self.records, None, options)
        return self._data(
            values, t=t, positions=positions, wall=wall, extent=extent, geometry=geometry
        )

    def _noted(self, found: tuple[*_Found, list[str]]) -> tuple[*_Found]:
        """What a step found, less the notes at its end."""
        self.notes += found[-1]
        return found[:-1]

    def _view(
        self, offsets: Sequence[float], extent: Extent | None
    ) -> tuple[list[Line], list[int], list[int]]:
        """The lines within the crop, and the stride and the bin along each."""
        (lines,) = self._noted(shared_lines(self.records, offsets, extent))
        (lines,) = self._noted(cropped(lines, self.options.crop))
        strides = whole_per_axis(self.options.stride, len(lines), "--stride")
        return lines, strides, whole_per_axis(self.options.bin, len(lines), "--bin")

    def _without_seam(
        self, frames: scattered.Frames, lines: Sequence[Line], steps: Sequence[int], axis: int
    ) -> Line:
        """The periodic `axis`, less its last point if that repeats the first."""
        ends, cut = [], [line.at(slice(None, None, step)) for line, step in zip(lines, steps)]
        for end in (slice(REACH), slice(-REACH, None)):
            cut[axis] = lines[axis].at(end)
            picks = zip(*(line.where for line in cut))
            cuts = [Cut(own, [1] * len(lines), self.options.missing) for own in picks]
            ends.append(read_values(self.records, frames, cuts)[0])
        values = np.concatenate(ends, axis=3 + axis)
        (repeated,) = self._noted(check_seam(values, axis, lines[axis].points, AXES[axis]))
        return lines[axis].at(slice(-1 if repeated else None))

    def _cuts(
        self, lines: Sequence[Line], strides: Sequence[int], bins: Sequence[int]
    ) -> tuple[list[Line], list[Cut]]:
        """The thinned lines, and each record's cut with the mask and the flat field."""
        options = self.options
        # An input keeps the points that a stride passes over, since the model's grid may have them.
        lines = [line._replace(bin=size) for line, size in zip(lines, bins)]
        self.drivers = read_drivers(self.source, self.records, lines, options)
        lines = list(map(Line.every, lines, strides))
        region, cuts = read_region(self.source, self.records[0], lines, options), []
        if isinstance(options.mask, Reference) and options.mask.path:
            self.notes.append(
                f"The mask is the non-zero part of {options.mask.path.name}. Without coordinates, "
                "its axes are taken in the order in which the data's are stored."
            )
        for number, record in enumerate(self.records):
            cut = Cut([line.where[number] for line in lines], bins, options.missing, region=region)
            cut, flat_notes = corrected(cut, record, options)
            cuts.append(cut)
        self.notes += flat_notes
        return lines, cuts

    def _data(self, values: np.ndarray, **own: Any) -> Data:
        first, options, drivers = self.records[0], self.options, self.drivers
        notes = [note for record in self.records for note in record.notes] + self.notes
        units = {name: driver.unit for name, driver in drivers.items()}
        axes = "x" if options.radial_average else AXES
        rows = [record.row for record in self.records]
        return Data(
            values,
            fields=tuple(first.fields),
            boundary=self.boundary or "neumann",
            notes=notes + [note for driver in drivers.values() for note in driver.notes],
            units=units | units_of(first, axes, fields=options.flat is None),
            inputs={name: driver.value for name, driver in drivers.items()},
            conditions=options.conditions and options.conditions.of_rows(rows),
            **own,
        )


def _without_companions(record: Record, options: Options) -> Record:
    """An input may be a channel or a species, which no reader can leave out by itself."""
    # A single letter keeps its case: beside the field u, U is a voltage.
    taken = {lookup(n, record.fields) if len(n) > 1 else n for n in options.not_fields}
    fields = {name: field for name, field in record.fields.items() if name not in taken}
    if not fields:
        raise InputError("The data hold nothing but their inputs. Name a field with --fields.")
    return replace(record, fields=fields)


def _check_divides(flag: str, step: int, count: int, name: str) -> None:
    if count % step:
        divisors = [k for k in range(1, count // 3 + 1) if count % k == 0]
        nearest = sorted(sorted(divisors, key=lambda k: abs(k - step))[:6])
        raise InputError(
            f"{flag} {step} doesn't divide the {count} points of the periodic {name} axis. "
            f"Use one of {', '.join(map(str, nearest))}."
        )
