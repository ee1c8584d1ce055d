"""Zeiss's LSM and Micro-Manager's stacks, which are TIFF with tags of their own."""

from dataclasses import replace
from typing import Any

import numpy as np

from percnn_jax._data.aliases import channels_note
from percnn_jax._data.arrays import default_names
from percnn_jax._readers.arrays.contents import Contents, Variable
from percnn_jax._readers.images.stacks import calibrated
from percnn_jax._readers.options import Options


def from_lsm(values: Variable, described: dict[str, Any]) -> Contents:
    dims = values.dims
    positions = "P" if "P" not in dims else "M"
    return calibrated(
        replace(values, dims=tuple(positions if letter == "M" else letter for letter in dims)),
        {letter: 1e6 * described[f"VoxelSize{letter}"] for letter in "XYZ"},
        described.get("TimeStamps", np.zeros(0))[: described["DimensionTime"]],
        described.get("ChannelColors", {}).get("ColorNames", ()),
        interval=described.get("TimeIntervall"),
    )


def from_micro_manager(values: Variable, series: Any, summary: dict[str, Any]) -> Contents:
    dims = tuple("P" if letter == "R" else letter for letter in values.dims)
    planes = dict(zip(dims[: dims.index("Y")], values.shape))
    numbers = np.arange(len(series.pages)).reshape(tuple(planes.values()))

    def along(axis: str) -> list[dict[str, Any]]:
        """What was noted with the first plane at each step of an axis."""
        first = tuple(slice(None) if letter == axis else 0 for letter in planes)
        return [_noted(series.pages[int(number)]) for number in np.ravel(numbers[first])]

    frames = along("T")
    names = [own.get("Axes", {}).get("channel") or own.get("Channel") for own in along("C")]
    # Its versions differ in the key and in where they put it. It is 0 if uncalibrated.
    sizes = (own.get(k) for own in (frames[0], summary) for k in ("PixelSizeUm", "PixelSize_um"))
    pixel = float(next(filter(None, sizes), 0))
    return calibrated(
        replace(values, dims=dims),
        {"X": pixel, "Y": pixel, "Z": abs(summary.get("z-step_um") or 0)},
        [float(own.get("ElapsedTime-ms", np.nan)) / 1000 for own in frames],
        [str(name or "") for name in summary.get("ChNames") or names],
        interval=float(summary.get("Interval_ms") or 0) / 1000,
    )


def with_default_names(contents: Contents, options: Options) -> Contents:
    """The channels still go by `u`, `v` and so on, as a plain TIFF's do. A single one is `u`."""
    channels = contents.channels
    defaults = {*default_names(len(channels))} - {*channels}
    if len(channels) < 2 or defaults & {*options.field_parts(), *options.not_fields}:
        return replace(contents, channels=())
    return contents.noting(channels_note(channels))


def _noted(page: Any) -> dict[str, Any]:
    if page is None or not page.dataoffsets[0]:
        return {}
    handle = page.parent.filehandle
    closed = handle.closed
    handle.open()
    try:
        # NDTiff's index has only the place of a frame's pixels, and none of its tags.
        stored = page.parent.pages[page.index] if page.is_virtual else page
        return stored.aspage().tags.valueof("MicroManagerMetadata", {})
    finally:
        if closed:
            handle.close()
