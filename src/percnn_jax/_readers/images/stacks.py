"""What microscopes' own formats share: lettered axes, a calibration, and a stamp on each frame."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from percnn_jax._readers.arrays.contents import UNNAMED, Contents, Index, Variable
from percnn_jax._readers.images.colours import COLOURS
from percnn_jax._readers.names import listing, one_of
from percnn_jax._readers.record import Axis

ROLES = {"T": "t", "X": "x", "Y": "y", "Z": "z", "C": "field", "S": "field"}


def calibrated(
    values: Variable,
    microns: Mapping[str, float | None],
    seconds: Sequence[float] | np.ndarray = (),
    channels: Sequence[str] = (),
    *,
    interval: float | None = None,
    start: datetime | None = None,
    colours: Sequence[str] = COLOURS,
) -> Contents:
    """A stack whose `dims` are capital letters, with C for channels and S for their colours.

    Args:
        microns: The size of a pixel along X, Y and Z, where it is known.
        seconds: When each frame was really taken, from any origin.
        interval: The planned time between frames, in seconds, for a file with no such stamps.
        start: When the first frame was taken, which places a single one in a series of files.
    """
    sizes, notes = values.sizes, []
    if sizes.get("S", 1) > 1:
        many = sizes.get("C", 1) > 1
        channels = [f"{name} {own}" for name in channels for own in colours] if many else colours
        values = _with_colours_as_channels(values) if many else values
    axes = {
        letter.lower(): Axis.counting(sizes.get(letter, 1), float(size), "µm")
        for letter, size in microns.items()
        if size
    }
    count, stamps = sizes.get("T", 1), np.asarray(seconds, float)
    if count == 1 and start is not None:
        axes["t"] = Axis(np.zeros(1), "s", epoch=start, clocked=True, stamped=True)
    elif len(stamps) == count > 1 and (np.diff(stamps) > 0).all():
        axes["t"] = Axis(stamps - stamps[0], "s", stamped=True)
        notes.append("The times are the frames' own stamps, from the first. --dt replaces them.")
    elif interval:
        axes["t"] = Axis.counting(count, float(interval), "s")
    if sizes.get("P", 1) > 1:
        notes.append(f"Each of the {sizes['P']} positions of the stage is a trajectory.")
    dims = tuple((ROLES | {"P": "trajectory"}).get(letter, letter) for letter in values.dims)
    named = tuple(channels) if all(channels) else ()
    return Contents({UNNAMED: replace(values, dims=dims)}, channels=named, axes=axes).noting(*notes)


def the_movie(frames: Mapping[str, int], title: str | None) -> tuple[str, tuple[str, ...]]:
    """Of images with so many frames, the one that the path names, or else the only time series."""
    movies = [name for name, count in frames.items() if count > 1]
    chosen = one_of(movies if title is None and movies else frames, title, "images")
    others = [name for name in frames if name != chosen and title is None]
    note = f"These images were left out: {listing(others)}. FILE/NAME reads one."
    return chosen, (note,) if others else ()


def _with_colours_as_channels(values: Variable) -> Variable:
    """S is the last axis."""
    dims, count = values.dims, values.shape[-1]
    axis = dims.index("C")
    shape = [n * count if i == axis else n for i, n in enumerate(values.shape[:-1])]

    def read(index: Index) -> np.ndarray:
        blocks = []
        for channel, colour in (divmod(n, count) for n in range(shape[axis])[index[axis]]):
            own = [*index, slice(colour, colour + 1)]
            own[axis] = slice(channel, channel + 1)
            blocks.append(values.read(tuple(own))[..., 0])
        return np.concatenate(blocks, axis)

    return Variable(tuple(shape), read, dims[:-1])
