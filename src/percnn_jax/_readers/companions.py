"""Open what goes with the data, such as an input or a mask, and lay its axes on theirs."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Axis, Field, Picks, Record
from percnn_jax._readers.references import Reference
from percnn_jax._readers.sources import open_records


@contextmanager
def open_companion(
    reference: Reference, default: str, source: Any, data: Record, options: Options
) -> Iterator[list[Record]]:
    """Records with some of the axes of `data`, which came from `source`.

    Where the reference names no variable, it is the one called `default`, or else all there are.
    """
    *hopeful, last = _ways_to_read(reference, default, data, options)
    with ExitStack() as stack:
        place = reference.path or source
        for own in hopeful:
            with suppress(InputError):
                records = stack.enter_context(open_records(place, own))
                break
        else:
            records = stack.enter_context(open_records(place, last))
        yield [laid_on(data, record) if reference.path else record for record in records]


def _ways_to_read(
    reference: Reference, default: str, data: Record, options: Options
) -> list[Options]:
    fields = (reference.name or default,)
    if reference.path is None:
        return [replace(options, fields=fields, positions=None, inputs={}, mask=None, partial=True)]
    plain = Options(
        date_order=options.date_order,
        decimal=options.decimal,
        missing=options.missing,
        state=True,
        ndim=len(data.space),
        partial=True,
        apart=True,
    )
    # The flags that name the data's axes may suit this file too.
    named = [replace(plain, time=options.time, space=options.space, trajectory=options.trajectory)]
    choices = [fields] if reference.name else [fields, ()]
    ways = [*named * bool(options.named), plain]
    return [replace(way, fields=own) for own in choices for way in ways]


def laid_on(data: Record, record: Record) -> Record:
    """With the data's names for its axes. An array with no coordinates lies as the data's do."""
    roles, space = list(data.axes)[1:], record.space
    if len(space) != len(roles):
        return record
    order = list(range(len(space)))
    if all(axis.counted for axis in space):
        stored = stored_order(space)
        alike = [stored[rank] for rank in np.argsort(stored_order(data.space))]
        fits = tuple(len(space[i]) for i in alike) == data.shape
        order = alike if fits else order

    def turned(field: Field) -> Field:
        def read(picks: Picks) -> np.ndarray:
            own = [picks[0], *(picks[1 + i] for i in np.argsort(order))]
            return field.read(own).transpose(0, *(1 + i for i in order))

        return Field(read, field.unit)

    axes = {"t": record.time, **{role: space[i] for role, i in zip(roles, order)}}
    return Record({name: turned(f) for name, f in record.fields.items()}, axes, record.notes)


def check_view(record: Record, data: Record, subject: str) -> None:
    if record.shape != data.shape:
        own, theirs = (" × ".join(map(str, r.shape)) or "no" for r in (record, data))
        raise InputError(
            f"{subject} has {own} points, but the data have {theirs}. Give an image or an array of "
            "the whole view, before any crop, with the data's order of axes."
        )


def stored_order(space: Sequence[Axis]) -> list[int]:
    return sorted(range(len(space)), key=lambda i: space[i].place)
