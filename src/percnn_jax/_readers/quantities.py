"""Records with no axis of space: of totals, fluxes and baths."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from percnn_jax._data.domain import Extent
from percnn_jax._errors import InputError
from percnn_jax._readers.merging import unite
from percnn_jax._readers.record import Axis, Field, Picks, Record


def within(record: Record, extent: Extent) -> Record:
    """As one sensor in the middle of the domain would read them."""
    axes = {role: Axis(np.array([np.mean(ends)])) for role, ends in zip("xyz", extent)}
    frames = np.arange(len(record.time))
    fields = {name: _on(field, frames, spread=True) for name, field in record.fields.items()}
    return replace(record.with_axes(**axes), fields=fields, quantities=tuple(fields))


def apart(records: Sequence[Record]) -> list[list[Record]]:
    """Those with positions and those without, if they hold different things. Else one list."""
    placed, plain = ([r for r in records if bool(r.space) == has] for has in (True, False))
    if not (placed and plain) or placed[0].fields.keys() & plain[0].fields.keys():
        return [list(records)]
    if len(placed) != len(plain):
        raise InputError(
            f"There are {len(placed)} trajectory(ies) with positions, and {len(plain)} without. "
            "Give as many of each, in the same order."
        )
    return [placed, plain]


def beside(placed: Record, plain: Record) -> Record:
    times, (own, others) = unite([placed.time.values, plain.time.values])
    fields = {name: _on(field, own) for name, field in placed.fields.items()}
    fields |= {name: _on(field, others, spread=True) for name, field in plain.fields.items()}
    joined = placed.with_axes(t=replace(placed.time, values=times)).noting(*plain.notes)
    return replace(joined, fields=fields, quantities=tuple(plain.fields))


def _on(field: Field, frames: Int[np.ndarray, " time"], *, spread: bool = False) -> Field:
    """On another axis of time. With `spread`, it is the same at every position."""

    def read(picks: Picks) -> np.ndarray:
        if not spread:
            return field.take([frames[picks[0]], *picks[1:]])
        return np.multiply.outer(field.take([frames[picks[0]]]), np.ones([*map(len, picks[1:])]))

    return Field(read, field.unit)
