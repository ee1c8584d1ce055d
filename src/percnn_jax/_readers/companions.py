"""Open what goes with the data, such as an input or a mask, and lay its axes on theirs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from percnn_jax._errors import InputError
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Record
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
    if len(record.space) != len(data.space):
        return record
    if all(axis.counted for axis in record.space):
        partners = dict(zip(stored_order(data), stored_order(record)))
        turned = record.along([partners[role] for role in data.roles])
        record = turned if turned.shape == data.shape else record
    return replace(record, axes=dict(zip(data.axes, record.axes.values())))


def check_view(record: Record, data: Record, subject: str) -> None:
    if record.shape != data.shape:
        own, theirs = (" × ".join(map(str, r.shape)) or "no" for r in (record, data))
        raise InputError(
            f"{subject} has {own} points, but the data have {theirs}. Give an image or an array of "
            "the whole view, before any crop, with the data's order of axes."
        )


def stored_order(record: Record) -> list[str]:
    return sorted(record.roles, key=lambda role: record.axes[role].place)
