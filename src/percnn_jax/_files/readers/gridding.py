"""The last step: from records to `Data`, which needs snapshots on one regular grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._data.domain import find_walls
from percnn_jax._data.lattice import OffGridError, fit_lattice, is_even
from percnn_jax._data.measurements import Data
from percnn_jax._data.seam import REACH, check_seam
from percnn_jax._errors import InputError
from percnn_jax._files.readers.flat_field import corrected
from percnn_jax._files.readers.limits import check_values
from percnn_jax._files.readers.merging import unite
from percnn_jax._files.readers.options import Options, whole_per_axis
from percnn_jax._files.readers.record import ABSENT, Axis, Record, indices_of
from percnn_jax._files.readers.values import Cut, read_values
from percnn_jax._numerics.boundaries import AXES, Boundary, WallPosition


class _Line(NamedTuple):
    """An axis of the grid."""

    points: Float[np.ndarray, " point"]
    where: Int[np.ndarray, "record point"]
    """Each point's index in each record, or `ABSENT`."""

    def at(self, index: slice | Int[np.ndarray, " _"]) -> "_Line":
        return _Line(self.points[index], self.where[:, index])


def to_data(
    records: Sequence[Record], options: Options, boundary: str | None, wall: WallPosition | None
) -> Data:
    """With no `boundary`, as for a first look, the axes are closed and the walls go unremarked."""
    first, ndim = records[0], len(records[0].space)
    periodic = Boundary.parse(boundary or "neumann", ndim or 1).periodic
    offsets = [0 if wraps or wall == "point" else 0.5 for wraps in periodic]
    lines, notes = require_grid(records, offsets)
    notes = [*(note for record in records for note in record.notes), *notes]
    lines, crop_notes = _cropped(lines, options.crop)
    strides = whole_per_axis(options.stride, ndim, "--stride")
    bins = whole_per_axis(options.bin, ndim, "--bin")
    for line, stride, size in zip(lines, strides, bins):
        if len(line.points) // size <= 2 * stride:
            flag = f"--bin {size}" if size > 1 else f"--stride {stride}"
            raise InputError(f"{flag} leaves an axis fewer than 3 points. Lower it.")
    t, frames = _shared_times(records, options.window)
    steps = [stride * size for stride, size in zip(strides, bins)]
    counts = [len(line.points) // step for line, step in zip(lines, steps)]
    check_values(len(records) * len(t) * len(first.fields) * math.prod(counts))

    # The seam and the walls belong to the whole view, so they are settled before it is thinned.
    for axis, name in enumerate(AXES[:ndim]):
        if periodic[axis]:
            repeated, seam_notes = _check_seam(records, frames, lines, steps, axis, options)
            lines[axis], notes = lines[axis].at(slice(-1 if repeated else None)), notes + seam_notes
            flag = "--bin" if bins[axis] > 1 else "--stride"
            _check_divides(flag, steps[axis], len(lines[axis].points), name)
        elif spare := len(lines[axis].points) % bins[axis]:
            lines[axis] = lines[axis].at(slice(-spare))
            notes.append(f"The last {spare} {name} point(s) don't fill a bin, and were left out.")
    pixels = all(axis.counted for axis in first.space)
    wall, extent, wall_notes = find_walls([a.points for a in lines], periodic, wall, pixels=pixels)

    kept = [np.arange(len(a.points)).reshape(-1, k)[::s] for a, k, s in zip(lines, bins, strides)]
    cuts = []
    for number, record in enumerate(records):
        cut = Cut(
            [a.where[number, own.ravel()] for a, own in zip(lines, kept)], bins, options.missing
        )
        cut, flat_notes = corrected(cut, record, options)
        cuts.append(cut)
    values, value_notes = read_values(records, frames, cuts)
    notes += crop_notes + flat_notes + value_notes + (wall_notes if boundary else [])
    if binned := max(bins) > 1:
        notes.append(f"Each value is the mean of {' × '.join(map(str, bins))} points.")
    axes: dict = {name: a.points[own].mean(axis=1) for name, a, own in zip(AXES, lines, kept)}
    return Data(
        values,
        t=t,
        **axes,
        boundary=boundary or "neumann",
        wall="face" if binned else wall,
        fields=tuple(first.fields),
        extent=extent,
        notes=notes,
        units=units_of(first, fields=options.flat is None),
        sampling="mean" if binned else "point",
    )


def units_of(record: Record, *, fields: bool = True) -> dict[str, str]:
    units = {name: field.unit for name, field in record.fields.items() if fields}
    units |= {name: axis.unit for name, axis in zip("t" + AXES, record.axes.values())}
    return {name: unit for name, unit in units.items() if unit}


def positions(axis: Axis, offset: float = 0.5) -> Float[np.ndarray, " point"]:
    """The coordinates, with a pixel's taken `offset` of the way across it."""
    return (axis.values + offset) * (axis.step or 1.0) if axis.counted else axis.values


def require_grid(
    records: Sequence[Record], offsets: Sequence[float]
) -> tuple[list[_Line], list[str]]:
    """The grid that the records share. Here, and nowhere before, those without one are refused."""
    first = records[0]
    if not first.space:
        raise OffGridError(
            "The values have no axis of space. Name it with --space or --axes. If each column is "
            "a sensor, say where, as in --fields u=T1,T2,T3 --positions 0 5 10."
        )
    lines, notes = [], list[str]()
    for axis, (name, offset) in enumerate(zip(AXES, offsets)):
        own = [positions(record.space[axis], offset) for record in records]
        points, where = unite(own, jitter=True)
        for number, indices in enumerate(where, start=1):
            if (indices == ABSENT).any():
                raise OffGridError(
                    f"Trajectory {number} lies on another grid than the rest. Different positions "
                    "cannot be fitted yet: interpolate the measurements onto the same ones."
                )
        lattice = fit_lattice(points, name)
        if not is_even(x := lattice.points):
            raise OffGridError(
                f"The grid is not uniform: {name} starts {', '.join(f'{p:.4g}' for p in x[:3])}, "
                f"and has {len(x)} point(s). Uneven positions go to Data(...)."
            )
        shared = indices_of(lattice.slots, len(lattice.points))
        lines.append(
            _Line(lattice.points, np.where(shared == ABSENT, ABSENT, np.array(where)[:, shared]))
        )
        notes += lattice.notes
    if any(len(record.time) == 1 for record in records):
        raise OffGridError(
            "The file has only one snapshot, and dynamics need at least two times. Give a file "
            "for each time, or if this one has more, name their axis with --time or --axes."
        )
    return lines, notes


def _cropped(lines: list[_Line], crop: Sequence[slice]) -> tuple[list[_Line], list[str]]:
    if not crop:
        return lines, []
    sizes = [len(line.points) for line in lines]
    ends = [(cut.start, size if cut.stop is None else cut.stop) for cut, size in zip(crop, sizes)]
    if len(crop) != len(sizes) or not all(a + 3 <= b <= n for (a, b), n in zip(ends, sizes)):
        raise InputError(
            "Expected --crop to keep at least 3 points along each axis, x first, within "
            f"{' '.join(f'0:{size}' for size in sizes)}."
        )
    kept = ", ".join(f"{a} to {b - 1} along {name}" for name, (a, b) in zip(AXES, ends))
    return [line.at(cut) for line, cut in zip(lines, crop)], [f"The crop keeps the points {kept}."]


def _shared_times(
    records: Sequence[Record], window: tuple[float, float]
) -> tuple[Float[np.ndarray, " time"], list[Int[np.ndarray, " time"]]]:
    """The union of the times in the window, and each record's frame for each of them."""
    t, frames = unite([record.time.values for record in records])
    order = np.argsort(t)
    slack = 1e-4 * np.diff(t[order]).min(initial=np.ptp(t))
    inside = order[(t[order] >= window[0] - slack) & (t[order] <= window[1] + slack)]
    if len(inside) < 2:
        raise InputError(
            f"--window keeps {len(inside)} of the times, which run from {t.min():g} to "
            f"{t.max():g}. Widen it to hold at least two."
        )
    return t[inside], [own[inside] for own in frames]


def _check_seam(
    records: Sequence[Record],
    frames: Sequence[Int[np.ndarray, " time"]],
    lines: Sequence[_Line],
    steps: Sequence[int],
    axis: int,
    options: Options,
) -> tuple[bool, list[str]]:
    ends = []
    for end in (slice(REACH), slice(-REACH, None)):
        cut = [a.at(end if i == axis else slice(None, None, steps[i])) for i, a in enumerate(lines)]
        picks = zip(*(line.where for line in cut))
        cuts = [Cut(own, [1] * len(lines), options.missing) for own in picks]
        ends.append(read_values(records, frames, cuts)[0])
    return check_seam(np.concatenate(ends, axis=3 + axis), axis, lines[axis].points, AXES[axis])


def _check_divides(flag: str, step: int, count: int, name: str) -> None:
    if count % step:
        divisors = [k for k in range(1, count // 3 + 1) if count % k == 0]
        nearest = sorted(sorted(divisors, key=lambda k: abs(k - step))[:6])
        raise InputError(
            f"{flag} {step} doesn't divide the {count} points of the periodic {name} axis. "
            f"Use one of {', '.join(map(str, nearest))}."
        )
