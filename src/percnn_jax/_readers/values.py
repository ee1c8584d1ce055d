"""Read the values, a few frames at a time, so that a file may be larger than memory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, Int

from percnn_jax._readers.record import Field, Picks, Record
from percnn_jax._readers.screening import real_part, screen, without_marks

_BLOCK = 2**20  # Values.

Image = Float[np.ndarray, "*space"]


@dataclass(frozen=True)
class Cut:
    """Which points of a record are read, and what is done to them."""

    space: Picks
    bins: Sequence[int]
    """Along each axis, how many successive points of `space` are averaged."""
    missing: Sequence[str] = ()
    dark: Mapping[str, Image] = field(default_factory=dict)
    gain: Mapping[str, Image] = field(default_factory=dict)
    region: Bool[np.ndarray, "*space"] | None = None
    """The points that count, where some don't."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(picks) // k for picks, k in zip(self.space, self.bins))


def read_values(
    records: Sequence[Record], frames: Sequence[Int[np.ndarray, " time"]], cuts: Sequence[Cut]
) -> tuple[Float[np.ndarray, "trajectory time field *space"], list[str]]:
    names, notes = list(records[0].fields), []
    values = np.empty((len(records), len(frames[0]), len(names), *cuts[0].shape))
    for number, name in enumerate(names):
        for out, record, own, cut in zip(values[:, :, number], records, frames, cuts):
            count = max(1, _BLOCK // math.prod(map(len, record.space)))
            for start in range(0, len(own), count):
                block = slice(start, start + count)
                out[block], more = _read_block(record.fields[name], name, own[block], cut)
                notes += more
        values[:, :, number], more = screen(values[:, :, number], name)
        notes += more
    return values, notes


def _read_block(
    source: Field, name: str, frames: Int[np.ndarray, " time"], cut: Cut
) -> tuple[Float[np.ndarray, "time *space"], list[str]]:
    block, notes = real_part(source.take([frames, *cut.space]), name)
    block = without_marks(block, cut.missing)
    if cut.region is not None:
        block = np.where(cut.region, block, np.nan)
    averaged = max(cut.bins, default=1) > 1
    if averaged or cut.dark or cut.gain:  # Afterwards, a code would no longer be recognised.
        block, more = screen(block, name)
        notes += [note for note in more if "--missing" not in note]
        block = (block - cut.dark.get(name, 0.0)) / cut.gain.get(name, 1.0)
    return binned(block, cut.bins) if averaged else block, notes


def binned(block: Float[np.ndarray, "time *fine"], bins: Sequence[int]) -> np.ndarray:
    """The mean of what was measured in each bin."""
    shape = [n for length, k in zip(block.shape[1:], bins) for n in (length // k, k)]
    block = block.reshape(len(block), *shape)
    known, within = np.isfinite(block), tuple(range(2, block.ndim, 2))
    with np.errstate(invalid="ignore"):
        return np.where(known, block, 0).sum(within) / known.sum(within)
