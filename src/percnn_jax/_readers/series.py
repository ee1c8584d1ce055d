"""Files, sheets or groups that each hold one snapshot, as one trajectory."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from percnn_jax._errors import InputError
from percnn_jax._readers.agreement import on_one_clock, same_units
from percnn_jax._readers.limits import check_values
from percnn_jax._readers.merging import unite
from percnn_jax._readers.names import listing
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import ABSENT, Axis, Cells, Field, Picks, Piece, Record
from percnn_jax._readers.times.dates import UNDATED
from percnn_jax._readers.times.stamps import Name, Stamps, varying_stamps
from percnn_jax._readers.times.written import past_midnight


def natural_order(name: str) -> list[tuple[str, float]]:
    """A key that puts t2 before t10."""
    parts = re.findall(r"(\D*)(\d{0,300})", name.casefold())
    return [(text, float(digits or -1)) for text, digits in parts]


def assemble(pieces: Sequence[Piece], options: Options, kind: str = "files") -> list[Record]:
    """Snapshots become the frames of a trajectory. Other pieces stay trajectories of their own."""
    if len(pieces) == 1 or not all(piece.is_snapshot for piece in pieces):
        names = [piece.name for piece in pieces if piece.name and kind == "groups"]
        notes = [f"Each of {listing(names, 4)} is a trajectory."] * (len(names) > 1)
        return [record.noting(*notes) for piece in pieces for record in piece.records]
    if len({len(piece.records) for piece in pieces}) > 1:
        raise InputError(f"The {kind} differ in their number of replicates. Give matching ones.")
    time, notes = _find_times(pieces, options, kind)
    order = np.argsort(time.values)
    ends = [repr(pieces[i].name) for i in order[[0, -1]]]
    notes = [
        f"{len(pieces)} {kind}, {' to '.join(ends)}, are one trajectory. {notes[0]}",
        *notes[1:],
    ]
    replicates = zip(*(pieces[i].records for i in order))
    time = replace(time.at(order), given=True)
    return [_stack(frames, time, kind).noting(*notes) for frames in replicates]


def _find_times(pieces: Sequence[Piece], options: Options, kind: str) -> tuple[Axis, list[str]]:
    names = [Name.parse(piece.name) for piece in pieces]
    alike = len({len(name.tokens) for name in names}) == 1
    named = varying_stamps(names, options.date_order) if alike else None
    if options.times is not None:
        if len(options.times) != len(pieces):
            raise InputError(
                f"--times has {len(options.times)} times for {len(pieces)} {kind}: "
                f"{listing([piece.name for piece in pieces], 6)}. Give one for each."
            )
        order = as_meant(pieces, options.times, named)
        return options.times.at(order), ["Their times are from --times."]

    unused = ["--dt was not used."] if options.dt else []
    # A file's name comes first. A group's is made by a program, and mostly numbers its steps.
    by_name = kind == "files" and named and (named.sure or options.dt)
    if not by_name and (own := _own_stamps([piece.records[0].time for piece in pieces])):
        unused += ["The numbers in their names were not used."] * bool(named and kind == "files")
        return own, ["Their times are from their own time stamps.", *unused]
    if named and named.sure:
        return named.axis, ["Their times are from their names.", *named.notes, *unused]
    first = pieces[0].records[0].time
    step, unit = (options.dt, options.dt_unit) if options.dt else (first.step, first.unit)
    if named and not step:
        source = "Their times are the numbers in their names. If those only count, give --dt."
        return named.axis, [source, *named.notes]
    if not step:
        raise InputError(
            f"Neither the names of the {kind}, {listing([p.name for p in pieces], 4)}, nor time "
            "stamps tell their times. Give --times, or --dt if they are evenly spaced."
        )
    counts = np.arange(float(len(pieces)))
    if named and not (named.axis.values % 1).any() and not named.axis.clocked:
        counts = named.axis.values - named.axis.values.min()  # A lost frame leaves its gap.
        counts /= math.gcd(*map(int, counts))
    elif named:
        counts = np.argsort(np.argsort(named.axis.values)).astype(float)
    elif _as_a_shell_lists(pieces):
        counts = _natural_ranks(pieces).astype(float)
    apart = "--dt" if options.dt else "their frame interval"
    return Axis(counts * step, unit), [f"They lie {apart} apart, in this order."]


def as_meant(
    pieces: Sequence[Piece], given: Axis, named: Stamps | None = None
) -> Int[np.ndarray, " piece"]:
    """Which of the `given` coordinates is each piece's.

    A shell lists t10 before t2, which is not the order that ascending ones were meant for.
    """
    if not ((np.diff(given.values) > 0).all() and _as_a_shell_lists(pieces)):
        return np.arange(len(pieces))
    return np.argsort(np.argsort(named.axis.values)) if named else _natural_ranks(pieces)


def _as_a_shell_lists(pieces: Sequence[Piece]) -> bool:
    names = [piece.name for piece in pieces]
    whole = (lambda name: f"{name}.", lambda name: re.sub(r"[\W_]", "", name.casefold()) + "a")
    return any(names == sorted(names, key=key) for key in (str, natural_order, *whole))


def _natural_ranks(pieces: Sequence[Piece]) -> Int[np.ndarray, " piece"]:
    return np.argsort(sorted(range(len(pieces)), key=lambda i: natural_order(pieces[i].name)))


def _own_stamps(stamps: Sequence[Axis]) -> Axis | None:
    if any(stamp.counted for stamp in stamps):
        return None
    stamps, _ = on_one_clock(stamps)
    times = np.concatenate([stamp.values for stamp in stamps])
    if stamps[0].epoch == UNDATED and stamps[0].clocked:
        times = past_midnight(times, ordered=False)
    return replace(stamps[0], values=times) if len(set(times)) == len(times) else None


def _stack(frames: Sequence[Record], time: Axis, kind: str) -> Record:
    frames = same_units(frames, kind)
    first, axes, where = frames[0], {"t": time}, []
    notes = [note for frame in frames for note in frame.notes]
    for number, (role, axis) in enumerate(zip(first.roles, first.space)):
        own = [frame.space[number] for frame in frames]
        if any(a.counted for a in own) and len({(len(a), a.counted, a.step) for a in own}) > 1:
            raise InputError(
                f"The {kind} differ in size or scale along {role}. Give matching ones."
            )
        if not np.array_equal(own[-1].values, axis.values):
            check_values(len(frames) * len(np.unique(np.concatenate([a.values for a in own]))))
            notes.append(f"The {role} positions differ between the {kind}, and were merged.")
        points, indices = unite([a.values for a in own], jitter=True)
        axes[role] = replace(axis, values=points)
        where.append(indices)

    def field(name: str) -> Field:
        def frame(index: int, space: Picks) -> np.ndarray:
            own = [indices[index][wanted] for indices, wanted in zip(where, space)]
            return frames[index].fields[name].take([np.zeros(1, int), *own])

        tables = [read for each in frames if (read := each.fields[name].cells)]

        def cells() -> Cells:
            parts, values = [], []
            for number, read in enumerate(tables):
                own = read()
                space = map(_shared_slots, (indices[number] for indices in where), own.slots[1:])
                parts.append([np.full(len(own.values), number), *space])
                values.append(own.values)
            return Cells(np.concatenate(parts, axis=1), np.concatenate(values))

        return Field(
            lambda picks: np.concatenate([frame(index, picks[1:]) for index in picks[0]]),
            first.fields[name].unit,
            cells if len(tables) == len(frames) else None,
        )

    return Record({name: field(name) for name in first.fields}, axes, tuple(dict.fromkeys(notes)))


def _shared_slots(
    indices: Int[np.ndarray, " shared"], own: Int[np.ndarray, " cell"]
) -> Int[np.ndarray, " cell"]:
    """From a frame's `own` points to the shared ones, of which it has those at `indices`."""
    shared = np.flatnonzero(indices != ABSENT)
    # A point that was merged with a close one takes the place of the next.
    order = np.argsort(indices[shared])
    return shared[order[np.searchsorted(indices[shared][order], own).clip(max=len(order) - 1)]]
