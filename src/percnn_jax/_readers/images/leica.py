"""Leica's LIF, a project of several images."""

import math
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from percnn_jax._data.units import convert
from percnn_jax._errors import InputError
from percnn_jax._readers.arrays.contents import Contents, Variable
from percnn_jax._readers.images.stacks import calibrated, the_movie
from percnn_jax._readers.limits import check_values, optional
from percnn_jax._readers.options import Options

_DESCRIPTION = "./Data/Image/ImageDescription/"
_LETTERS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}  # By Leica's numbers.


def read_lif(path: Path, options: Options, title: str | None = None) -> list[Contents]:
    file = optional("liffile", "lif").LifFile(path)
    try:
        images = {image.path: image for image in file.images if not image.is_flim}
        chosen, notes = the_movie({n: own.sizes.get("T", 1) for n, own in images.items()}, title)
        contents = _contents(image := images[chosen])
        if image.memory_block.offset + image.nbytes > path.stat().st_size:
            raise EOFError("it ends inside an image")
    except BaseException:
        file.close()
        raise
    # Its description is too long to parse for each frame, so it stays open while it can be read.
    (values,) = contents.variables.values()
    weakref.finalize(values.read, file.close)
    return [contents.noting(*notes)]


def _contents(image: Any) -> Contents:
    sizes, within = image.sizes, image.frames.frame_sizes
    outer = {letter: n for letter, n in sizes.items() if letter not in within}
    if list(sizes) != [*outer, *within]:
        raise InputError(f"The axes of {image.path!r} are interleaved. Export it as OME-TIFF.")
    if "S" in sizes and image.memory_block.size > image.nbytes:  # liffile would shear the frames.
        raise InputError(f"The rows of {image.path!r} are padded. Export it as OME-TIFF.")
    check_values(math.prod(within.values()))

    def plane(number: int) -> np.ndarray:
        at = np.unravel_index(number, tuple(outer.values())) if outer else ()
        return image.frame(**dict(zip(outer, map(int, at))))

    steps = {}
    for axis in image.xml_element.findall(f"{_DESCRIPTION}Dimensions/DimensionDescription"):
        letter, count = _LETTERS.get(axis.get("DimID")), int(axis.get("NumberOfElements"))
        if letter and count > 1 and (unit := axis.get("Unit")):
            step = abs(float(axis.get("Length"))) / (count - 1)  # From centre to centre.
            steps[letter] = convert(step, unit, "s" if letter == "T" else "µm")
    channels = image.xml_element.findall(f"{_DESCRIPTION}Channels/ChannelDescription")
    channels.sort(key=lambda channel: int(channel.get("BytesInc")))

    stamps, seconds = image.timestamps, np.zeros(0)
    stamped = stamps is not None and len(stamps) > 0
    if stamped and "T" in outer and len(stamps) == math.prod(outer.values()):
        first = tuple(slice(None) if letter == "T" else 0 for letter in outer)
        seconds = (stamps.reshape(*outer.values())[first] - stamps[0]) / np.timedelta64(1, "s")
    dims = ["P" if letter == "M" else letter for letter in sizes]
    return calibrated(
        Variable.of_planes(tuple(sizes.values()), len(outer), plane, dims),
        {letter: steps.get(letter) for letter in "XYZ"},
        seconds,
        [channel.get("LUTName", "") for channel in channels],
        interval=steps.get("T"),
        start=stamps[0].item() if stamped else None,
    )
