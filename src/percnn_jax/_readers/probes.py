"""Files that each hold the log of one probe, as one trajectory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Int

from percnn_jax._data.units import convert
from percnn_jax._errors import InputError
from percnn_jax._readers.agreement import on_one_clock, same_units
from percnn_jax._readers.limits import MAX_FIELDS
from percnn_jax._readers.merging import unite
from percnn_jax._readers.names import listing
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Axis, Field, Picks, Piece, Record
from percnn_jax._readers.series import as_meant
from percnn_jax._readers.tables.headings import is_located, read_coordinates, read_headings


def is_log(piece: Piece, fields: int = MAX_FIELDS) -> bool:
    """Whether it has one trajectory of at most so many fields, at no more than one position."""
    record, *others = piece.records
    return not others and record.shape in ((), (1,)) and len(record.fields) <= fields


def join_probes(pieces: Sequence[Piece], options: Options) -> Record | None:
    """`None` unless these are logs, and something says that they lie at different positions."""
    if len(pieces) < 2 or not all(map(is_log, pieces)):
        return None
    if (found := _placed(pieces, options)) is None:
        return None
    x, probes = found
    if len(np.unique(x.values)) < len(x):
        raise InputError(
            f"Some of {listing(piece.name for piece in probes)} lie at the same position. Put each "
            "profile in a folder of its own, or give --positions."
        )
    logs = [piece.records[0].along([]) for piece in probes]
    names = _field_names(logs)
    if len(names) == len(logs) and len(set(names)) > 1:
        shared = _shared_name(names)
        logs = [replace(log, fields={shared: log.fields[n]}) for log, n in zip(logs, names)]
    logs = same_units(logs, "files")
    clocks, notes = on_one_clock([log.time for log in logs])
    times, frames = unite([clock.values for clock in clocks])
    fields = {
        name: Field(partial(_read, [log.fields[name] for log in logs], frames), field.unit)
        for name, field in logs[0].fields.items()
    }
    pairs = ", ".join(f"{piece.name!r} at {at:g}" for piece, at in zip(probes, x.values))
    notes.append(f"Each file is a probe: {pairs} {x.unit}".strip() + ".")
    if others := [piece.name for piece in pieces if all(piece is not own for own in probes)]:
        notes.append(f"These files give no position, and were left out: {listing(others)}.")
    axes = {"t": replace(clocks[0], values=times), "x": x}
    return Record(fields, axes, (*(note for log in logs for note in log.notes), *notes))


def _placed(pieces: Sequence[Piece], options: Options) -> tuple[Axis, list[Piece]] | None:
    """The positions, from the flag, the files' names, their headings or a column; and the files."""
    if options.positions is not None:
        order = np.argsort(as_meant(pieces, options.positions))
        return options.positions, [pieces[i] for i in order]
    records = [piece.records[0] for piece in pieces]
    for labels in ([piece.name for piece in pieces], _field_names(records)):
        located = _located(labels)
        if len(labels) == len(pieces) and len(set(located.values())) > 1:
            names = [label for label in labels if label in located]
            probes = [piece for piece, label in zip(pieces, labels) if label in located]
            return read_coordinates([located[name] for name in names], "x", None, names)[0], probes
    # Without dates to show that they were read together, they may be separate samples.
    if all(record.space and record.time.epoch for record in records):
        axes = [record.space[0] for record in records]
        x = np.concatenate([convert(axis.values, axis.unit, axes[0].unit) for axis in axes])
        if len(np.unique(x)) == len(x):
            return Axis(x, axes[0].unit), list(pieces)
    return None


def _located(labels: Sequence[str]) -> Mapping[str, str]:
    headings, guesses = read_headings(labels, "xyz", "x")
    # Numbers with no unit mostly count replicates, unless they are called depths or the like.
    bare = (heading.name or label[:1].isdigit() for label, heading in headings.items())
    stated = any(map(is_located, headings))
    if (guesses and not stated and any(bare)) or any(len(h.at) > 1 for h in headings.values()):
        return {}
    return {label: at for label, heading in headings.items() for at in heading.at.values()}


def _field_names(logs: Sequence[Record]) -> list[str]:
    return [name for log in logs for name in log.fields]


def _shared_name(names: Sequence[str]) -> str:
    """`T`, for columns that are called `T_5cm` and `T_10cm`."""
    stems = {heading.name for heading in read_headings(names, "x", "x")[0].values()}
    return stems.pop() if len(stems) == 1 and all(stems) else "u"


def _read(
    logs: Sequence[Field], frames: Sequence[Int[np.ndarray, " time"]], picks: Picks
) -> np.ndarray:
    times, probes = picks
    return np.column_stack([logs[i].take([frames[i][times]]) for i in probes])
