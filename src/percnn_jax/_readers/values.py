"""Read the values, a few frames at a time, so that a file may be larger than memory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, Int

from percnn_jax._data.averaging import Rings
from percnn_jax._readers.record import Picks, Record
from percnn_jax._readers.screening import check_real, outline_of_complex, screen, without_marks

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
    rings: Rings | None = None
    """Of the bins, for a radial average."""
    deviations: bool = False
    """Whether the values are error bars, which shrink in a mean over rings or over time."""

    @property
    def shape(self) -> tuple[int, ...]:
        if self.rings is not None:
            return (len(self.rings.radii),)
        return tuple(len(picks) // k for picks, k in zip(self.space, self.bins))


def read_values(
    records: Sequence[Record],
    frames: Sequence[Int[np.ndarray, " frame"]],
    cuts: Sequence[Cut],
    groups: Int[np.ndarray, " frame"] | None = None,
) -> tuple[Float[np.ndarray, "trajectory time field *space"], list[str]]:
    """With `groups`, which ascend from 0, the frames that share a number are averaged."""
    names, notes = list(records[0].fields), []
    times = len(frames[0]) if groups is None else groups[-1] + 1
    values = np.zeros((len(records), times, len(names), *cuts[0].shape))
    for number, name in enumerate(names):
        outline = []
        for out, record, own, cut in zip(values[:, :, number], records, frames, cuts):
            count = max(1, _BLOCK // math.prod(record.shape))
            counts = np.zeros(0 if groups is None else out.shape)
            for start in range(0, len(own), count):
                some = slice(start, start + count)
                block = record.fields[name].take([own[some], *cut.space])
                outline += outline_of_complex(block)
                block, more = _prepared(block.real, name, cut, averaged=groups is not None)
                notes += more
                if groups is None:
                    out[some] = block
                    continue
                known = np.isfinite(block)
                np.add.at(out, groups[some], np.where(known, block, 0) ** (1 + cut.deviations))
                np.add.at(counts, groups[some], known)
            if groups is not None:
                with np.errstate(invalid="ignore"):
                    out[:] = (np.sqrt(out) if cut.deviations else out) / counts
        values[:, :, number], more = screen(values[:, :, number], name)
        notes += check_real(outline, name) + more
    return values, notes


def _prepared(
    block: Float[np.ndarray, "time *fine"], name: str, cut: Cut, *, averaged: bool
) -> tuple[Float[np.ndarray, "time *space"], list[str]]:
    block, notes = without_marks(block, cut.missing), []
    if cut.region is not None:
        block = np.where(cut.region, block, np.nan)
    has_bins = max(cut.bins, default=1) > 1
    # Afterwards, a code would no longer be recognised.
    if averaged or has_bins or cut.rings or cut.dark or cut.gain:
        block, more = screen(block, name)
        notes = [note for note in more if "--missing" not in note]
        block = (block - cut.dark.get(name, 0.0)) / cut.gain.get(name, 1.0)
    block = binned(block, cut.bins) if has_bins else block
    if cut.rings is not None:
        average = cut.rings.deviation if cut.deviations else cut.rings.profile
        block = np.array(list(map(average, block)))
    return block, notes


def binned(block: Float[np.ndarray, "time *fine"], bins: Sequence[int]) -> np.ndarray:
    """The mean of what was measured in each bin."""
    shape = [n for length, k in zip(block.shape[1:], bins) for n in (length // k, k)]
    block = block.reshape(len(block), *shape)
    known, within = np.isfinite(block), tuple(range(2, block.ndim, 2))
    with np.errstate(invalid="ignore"):
        return np.where(known, block, 0).sum(within) / known.sum(within)
