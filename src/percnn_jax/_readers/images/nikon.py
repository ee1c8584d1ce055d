"""Nikon's ND2."""

import math
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from percnn_jax._readers.arrays.contents import Contents, Index, Variable
from percnn_jax._readers.images.stacks import calibrated
from percnn_jax._readers.limits import check_values, optional
from percnn_jax._readers.options import Options

_JULIAN_1970 = 2440587.5


def read_nd2(path: Path, options: Options) -> list[Contents]:
    file = optional("nd2", "nd2").ND2File(path)
    with file:
        sizes, taken = dict(file.sizes), file.attributes.sequenceCount
        channels = file.metadata.channels
        loops = {letter: n for letter, n in sizes.items() if letter not in "CYXS"}
        stride = 1  # From one time's first frame to the next one's.
        if "T" in loops:
            stride = math.prod(list(loops.values())[list(loops).index("T") + 1 :])
        if list(loops)[:1] == ["T"]:  # A run may have been stopped early.
            sizes["T"] = min(loops["T"], math.ceil(taken / stride))
        stamps = _stamps(file, range(0, stride * sizes.get("T", 1), stride), taken)
    shape = tuple(sizes.values())
    check_values(math.prod(shape[len(loops) :]))

    def plane(number: int) -> np.ndarray:
        if number >= taken:
            return np.full(shape[len(loops) :], np.nan)
        return np.array(file.read_frame(number))  # A view would not outlive the file's closing.

    def read(index: Index) -> np.ndarray:
        with file:
            return planes.read(index)

    volume = channels[0].volume
    microns = {
        letter: size
        for letter, size, known in zip("XYZ", volume.axesCalibration, volume.axesCalibrated)
        if known
    }
    # A line that is scanned over and over is stored as one image.
    timed = {a: "T" for a, kind in zip("XY", volume.axesInterpretation) if kind == "time"}
    day = stamps[0].absoluteJulianDayNumber - _JULIAN_1970 if stamps else 0
    planes = Variable.of_planes(shape, len(loops), plane, [timed.get(a, a) for a in sizes])
    contents = calibrated(
        replace(planes, read=read),
        microns,
        [stamp.relativeTimeMs / 1000 for stamp in stamps],
        [channel.channel.name for channel in channels],
        start=datetime(1970, 1, 1) + timedelta(days=day) if 0 < day < 1e5 else None,
        colours="uvw",
    )
    note = "The camera's three colours are u, v and w, in the order in which they are stored."
    return [contents.noting(note) if "S" in sizes else contents]


def _stamps(file: Any, frames: range, taken: int) -> list[Any]:
    if file.is_legacy or frames[-1] >= taken:
        return []
    try:
        return [file.frame_metadata(number).channels[0].time for number in frames]
    except IndexError:  # Processed files may lack them.
        return []
