"""The positions and times that the trajectories share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._data.domain import Extent
from percnn_jax._data.lattice import OffGridError, fit_lattice, fit_lattices, is_even
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._readers.merging import unite
from percnn_jax._readers.record import ABSENT, Axis, Record, indices_of


class Line(NamedTuple):
    """An axis of space, ascending."""

    points: Float[np.ndarray, " point"]
    where: Int[np.ndarray, "record point"]
    """Each point's index in each record, or `ABSENT`."""
    bin: int = 1
    """How many successive points are averaged."""

    def at(self, index: slice | Int[np.ndarray, " _"]) -> "Line":
        return Line(self.points[index], self.where[:, index], self.bin)

    def every(self, stride: int) -> "Line":
        """Every `stride`-th bin."""
        return self.at(np.arange(len(self.points)).reshape(-1, self.bin)[::stride].ravel())

    @property
    def centres(self) -> Float[np.ndarray, " bin"]:
        return self.points.reshape(-1, self.bin).mean(axis=1)


def positions(axis: Axis, offset: float = 0.5) -> Float[np.ndarray, " point"]:
    """The coordinates, with a pixel's taken `offset` of the way across it."""
    return axis.spaced(offset).values


def shared_lines(
    records: Sequence[Record], offsets: Sequence[float], domain: Extent | None
) -> tuple[list[Line], list[str]]:
    """Along each axis, every position that any record has."""
    united, lines, notes = [], [], list[str]()
    for axis, (name, offset) in enumerate(zip(AXES, offsets)):
        own = [positions(record.space[axis], offset) for record in records]
        points, where = unite(own, jitter=True)
        if (np.array(where) == ABSENT).any():
            notes.append(f"The {name} positions differ between the trajectories, and were merged.")
            if domain is None:
                _check_same_view(own, name)
        united.append((points, where))
    for (_, where), lattice in zip(united, fit_lattices([x for x, _ in united], domain)):
        shared = indices_of(lattice.slots, len(lattice.points))
        lines.append(
            Line(lattice.points, np.where(shared == ABSENT, ABSENT, np.array(where)[:, shared]))
        )
        notes += lattice.notes
    return lines, notes


def _check_same_view(own: Sequence[np.ndarray], name: str) -> None:
    """Whole grids that end in different places are likely to have had different walls."""
    grids = [fit_lattice(x, name).points for x in own]
    if all(map(is_even, grids)):
        ends, step = np.array([x[[0, -1]] for x in grids]), max(x[1] - x[0] for x in grids)
        if (apart := abs(ends - ends[0]).max(axis=1) > 0.75 * step).any():
            raise OffGridError(
                f"Trajectory {apart.argmax() + 1} lies on another grid than the first, which "
                f"ends elsewhere along {name}. If they share their walls, give those with --domain."
            )


def cropped(lines: list[Line], crop: Sequence[slice]) -> tuple[list[Line], list[str]]:
    if not crop:
        return lines, []
    sizes = [len(line.points) for line in lines]
    ends = [(cut.start, size if cut.stop is None else cut.stop) for cut, size in zip(crop, sizes)]
    if len(crop) != len(sizes) or not all(
        a + min(3, n) <= b <= n for (a, b), n in zip(ends, sizes)
    ):
        raise InputError(
            "Expected --crop to keep at least 3 points along each axis, x first, within "
            f"{' '.join(f'0:{size}' for size in sizes)}."
        )
    kept = ", ".join(f"{a} to {b - 1} along {name}" for name, (a, b) in zip(AXES, ends))
    return [line.at(cut) for line, cut in zip(lines, crop)], [f"The crop keeps the points {kept}."]


def shared_times(
    records: Sequence[Record], window: tuple[float, float] = (-np.inf, np.inf)
) -> tuple[Float[np.ndarray, " time"], list[Int[np.ndarray, " time"]]]:
    """The union of the times in the window, and each record's frame for each of them."""
    t, frames = unite([record.time.values for record in records])
    order = np.argsort(t)
    slack = 1e-4 * np.diff(t[order]).min(initial=np.ptp(t))
    inside = order[(t[order] >= window[0] - slack) & (t[order] <= window[1] + slack)]
    if not len(inside):
        raise InputError(
            f"--window keeps 0 of the times, which run from {t.min():g} to {t.max():g}. Widen it."
        )
    return t[inside], [own[inside] for own in frames]
