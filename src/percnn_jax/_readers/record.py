"""What every reader gives: one trajectory as a labelled array, with units, not yet read."""

from collections.abc import Callable, Collection, Mapping, Sequence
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
        convert(1.0, self.unit, unit)  # Refuse now, not after a long read.

        def cells() -> Cells:
            assert self.cells is not None
            index, values = self.cells()
            return Cells(index, convert(values, self.unit, unit))

        listed = cells if self.cells else None
        return Field(lambda picks: convert(self.take(picks), self.unit, unit), unit, listed)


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
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.space))

    def with_axes(self, **axes: Axis) -> "Record":
        return replace(self, axes={**self.axes, **axes})

    def noting(self, *notes: str) -> "Record":
        return replace(self, notes=(*self.notes, *notes))

    def without(self, roles: Collection[str]) -> "Record":
        """Without these axes of space, which have one point each."""
        flat = tuple(i for i, role in enumerate(self.axes) if role in roles)

        def read(whole: Field, picks: Picks) -> np.ndarray:
            rest = iter(picks)
            full = [np.zeros(1, int) if i in flat else next(rest) for i in range(len(self.axes))]
            return whole.read(full).squeeze(flat)

        def cells(whole: Field) -> Cells:
            assert whole.cells is not None
            index, values = whole.cells()
            return Cells(np.delete(index, flat, axis=0), values)

        fields = {
            name: Field(partial(read, own), own.unit, partial(cells, own) if own.cells else None)
            for name, own in self.fields.items()
        }
        axes = {role: axis for role, axis in self.axes.items() if role not in roles}
        return replace(self, fields=fields, axes=axes)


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
