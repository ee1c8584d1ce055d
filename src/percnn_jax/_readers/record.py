"""What every reader gives: one trajectory as a labelled array, with units, not yet read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int, Num

from percnn_jax._data.units import convert

ABSENT = -1

Picks = Sequence[Int[np.ndarray, " _"]]
"""For t and each axis of space in turn, the indices that are wanted."""


@dataclass(frozen=True)
class Axis:
    values: Float[np.ndarray, " length"]
    """The coordinates, in the file's order."""
    unit: str = ""
    counted: bool = False
    """Whether `values` only count pixels or frames, which lie `step` apart."""
    step: float | None = None
    epoch: datetime | None = None
    """The moment at which a time is 0."""
    utc: bool = False
    """Whether the file states a time zone, so that the epoch is in UTC."""
    clocked: bool = False
    """Whether a time is in seconds only because dates and clocks have no unit of their own."""
    doubtful: bool = False
    """Whether the epoch's day and month may be swapped, which the steps alone don't mind."""
    stamped: bool = False
    """Whether times come from labels or a camera's clock, which `--dt` may replace."""
    given: bool = False
    """Whether `--times` and `--dt` have been taken into account already."""
    place: int = 0
    """Where it stands among the axes of the file's array."""

    @classmethod
    def counting(cls, length: int, step: float | None = None, unit: str = "") -> "Axis":
        return cls(np.arange(float(length)), unit, counted=True, step=step)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def lacks_step(self) -> bool:
        return self.counted and self.step is None and len(self) > 1

    def spaced(self, offset: float) -> "Axis":
        """With coordinates in place of counts, each `offset` of the way across its step."""
        return Axis((self.values + offset) * (self.step or 1), self.unit) if self.counted else self

    def at(self, index: slice | Int[np.ndarray, " _"]) -> "Axis":
        return replace(self, values=self.values[index])

    def to(self, unit: str) -> "Axis":
        if self.counted:
            return replace(self, step=self.step and convert(self.step, self.unit, unit), unit=unit)
        return replace(self, values=convert(self.values, self.unit, unit), unit=unit)


class Cells(NamedTuple):
    """The entries that a table has a cell for, in the order of its rows."""

    slots: Int[np.ndarray, "axis cell"]
    """Along t and each axis of space."""
    values: Float[np.ndarray, " cell"]


@dataclass(frozen=True)
class Field:
    read: Callable[[Picks], Num[np.ndarray, "time *space"]]
    unit: str = ""
    cells: Callable[[], Cells] | None = None
    """Of a table, which can be read without making the array."""

    def take(self, picks: Picks) -> Inexact[np.ndarray, "time *space"]:
        """Like `read`, in double precision, and with NaN for the indices that are `ABSENT`."""
        present = [np.flatnonzero(wanted != ABSENT) for wanted in picks]
        shape = tuple(map(len, picks))
        if not all(map(len, present)):
            return np.full(shape, np.nan)
        block = self.read([wanted[own] for wanted, own in zip(picks, present)])
        block = block.astype(complex if block.dtype.kind == "c" else float, copy=False)
        if block.shape == shape:
            return block
        padded = np.full(shape, np.nan, block.dtype)
        padded[np.ix_(*present)] = block
        return padded

    def to(self, unit: str) -> "Field":
        if unit == self.unit:
            return self
        converted = partial(convert, unit=self.unit, to=unit)
        converted(1.0)  # Refuse now, not after a long read.
        return self.viewed(
            lambda picks: converted(self.take(picks)),
            unit,
            lambda own: Cells(own.slots, converted(own.values)),
        )

    def viewed(
        self, read: Callable[[Picks], np.ndarray], unit: str, change: Callable[[Cells], Cells]
    ) -> "Field":
        """One that is `read` through this one, with the same `change` to any cells."""
        cells = self.cells
        return Field(read, unit, (lambda: change(cells())) if cells else None)


@dataclass(frozen=True)
class Record:
    """Positions may be uneven or absent, and there may be only one time."""

    fields: Mapping[str, Field]
    axes: Mapping[str, Axis]
    """Of t, and then of those of x, y and z that it has."""
    notes: tuple[str, ...] = ()
    quantities: tuple[str, ...] = ()
    """The fields that have no position, and are the same at all."""
    row: int = 0
    """Of the conditions, if they name its file."""

    @property
    def time(self) -> Axis:
        return self.axes["t"]

    @property
    def space(self) -> list[Axis]:
        return list(self.axes.values())[1:]

    @property
    def roles(self) -> list[str]:
        """Of the axes of space."""
        return list(self.axes)[1:]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.space))

    def with_axes(self, **axes: Axis) -> "Record":
        return replace(self, axes={**self.axes, **axes})

    def noting(self, *notes: str) -> "Record":
        return replace(self, notes=(*self.notes, *notes))

    def along(self, roles: Sequence[str]) -> "Record":
        """With only these axes of space, in this order. Any others have one point each."""
        axes = {role: self.axes[role] for role in ("t", *roles)}
        kept = [list(self.axes).index(role) for role in axes]

        def arranged(field: Field) -> Field:
            def read(picks: Picks) -> np.ndarray:
                wanted = dict(zip(axes, picks))
                block = field.read([wanted.get(role, np.zeros(1, int)) for role in self.axes])
                return np.moveaxis(block, kept, range(len(kept))).reshape(*map(len, picks))

            return field.viewed(read, field.unit, lambda own: Cells(own.slots[kept], own.values))

        return replace(self, fields={n: arranged(f) for n, f in self.fields.items()}, axes=axes)


@dataclass(frozen=True)
class Piece:
    """The trajectories in one file, sheet or group. Its name may tell their time."""

    name: str
    records: Sequence[Record]

    @property
    def is_snapshot(self) -> bool:
        return all(len(record.time) == 1 for record in self.records)


def indices_of(slots: Int[np.ndarray, " own"], length: int) -> Int[np.ndarray, " length"]:
    """For each of `length` shared points, which of an axis's own lies on it, or `ABSENT`."""
    indices = np.full(length, ABSENT)
    indices[slots] = np.arange(len(slots))
    return indices
