"""`--flat` and `--dark`: take the lighting and the camera's offset out of each frame."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._readers.companions import check_view, laid_on, stored_order
from percnn_jax._readers.names import lookup
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Picks, Record
from percnn_jax._readers.sources import open_records
from percnn_jax._readers.values import Cut, Image


def corrected(cut: Cut, record: Record, options: Options) -> tuple[Cut, list[str]]:
    """A cut that gives (frame − dark) / (flat − dark)."""
    notes = []
    if options.dark is not None:
        cut = replace(cut, dark=_reference(options.dark, "--dark", record, cut.space))
        notes.append("The dark frame was subtracted.")
    if options.flat is not None:
        flat = _reference(options.flat, "--flat", record, cut.space)
        gain = {name: image - cut.dark.get(name, 0.0) for name, image in flat.items()}
        cut = replace(cut, gain={name: np.where(g > 0, g, np.nan) for name, g in gain.items()})
        notes.append("The frames were divided by the flat field.")
        if unlit := sum(np.count_nonzero(g <= 0) for g in gain.values()):
            notes.append(f"{unlit} pixel(s) that the flat field leaves dark count as missing.")
    return replace(cut, dark={}, deviations=True) if options.deviations else cut, notes


def _reference(
    path: str | os.PathLike[str], flag: str, record: Record, space: Picks
) -> dict[str, Image]:
    """For each field, the mean of the frames in a file."""
    own = Options(state=True, ndim=len(record.space), dt=1.0)
    if str(path).endswith(".npy"):  # A bare array lies as the frames do.
        own = replace(own, axes=("t", *stored_order(record)))
    with open_records(path, own) as (stored, *_):
        reference = laid_on(record, stored)
        check_view(reference, record, flag)
        names: Sequence[str | None] = [lookup(name, reference.fields) for name in record.fields]
        if len(reference.fields) == 1:
            names = list(reference.fields) * len(record.fields)
        elif None in names and len(reference.fields) == len(record.fields):
            names = list(reference.fields)
        images = {}
        for name, source in zip(record.fields, names):
            if source is None:
                raise InputError(
                    f"{flag} has no channel {name!r}. Give one, or one for each field."
                )
            frames = np.arange(len(reference.time))[:, None]
            total = sum(reference.fields[source].take([i, *space])[0].real for i in frames)
            images[name] = np.asarray(total) / len(frames)
    return images
