"""Zeiss's CZI, a directory of tiles that each hold a part of the stack."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import tifffile
from jaxtyping import Int

from percnn_jax._errors import InputError
from percnn_jax._readers.arrays.contents import Contents, Index, Variable
from percnn_jax._readers.images.stacks import calibrated
from percnn_jax._readers.limits import check_values, optional
from percnn_jax._readers.names import one_of
from percnn_jax._readers.options import Options

_ZSTD, _ZSTD_WITH_HEADER = 5, 6
_IMAGE = "Metadata/Information/Image/"

Corners = Int[np.ndarray, "tile axis"]


def read_czi(path: Path, options: Options, title: str | None = None) -> list[Contents]:
    czifile = optional("czifile", "czi")
    with czifile.CziFile(path) as file:
        tiles = [tile for tile in file.subblock_directory if not tile.pyramid_type]
        root = ElementTree.fromstring(file.metadata() or "<none/>")
        attached = file.attachments() if file.header.attachment_directory_position else ()
        stamps = [own.data() for own in attached if own.attachment_entry.name == "TimeStamps"]
    if any(tile.file_part for tile in tiles):
        raise InputError("The images are spread over several files. Save them as one.")
    # The rest are coarser copies. Where tiles overlap, the later one shows.
    tiles = [tile for tile in tiles if tile.stored_shape == tile.shape] or tiles
    tiles.sort(key=lambda tile: tile.mosaic_index or 0)
    letters, starts, stops = _corners(tiles)
    kept = _scenes(starts, stops, title)
    tiles, starts, stops = [tiles[i] for i in kept], starts[kept], stops[kept]
    first = dict(zip(letters, starts.min(axis=0)))
    starts, stops = _from_zero(letters, starts, stops)
    check_values(int((stops - starts).prod(axis=1, dtype=float).max()))
    values = _painted(starts, stops, lambda number: _pixels(czifile, path, tiles[number]))
    values = replace(values, dims=letters)

    scales = root.iterfind("Metadata/Scaling/Items/Distance")
    metres = {scale.get("Id"): float(scale.findtext("Value") or 0) for scale in scales}
    names = [c.get("Name", "") for c in root.iterfind(f"{_IMAGE}Dimensions/Channels/Channel")]
    if not any(names):
        names = [c.get("Name", "") for c in root.iterfind("Metadata/DisplaySetting/*/Channel")]
    planned = root.findtext(f"{_IMAGE}Dimensions/T/Positions/Interval/Increment")
    listed = root.findtext(f"{_IMAGE}Dimensions/T/Positions/List/Offsets", "").split()
    seconds = stamps[0] if stamps else np.array(listed, float)
    contents = calibrated(
        values,
        {letter: 1e6 * metres.get(letter, 0) for letter in "XYZ"},
        seconds[first.get("T", 0) :][: values.sizes.get("T", 1)],
        names[first.get("C", 0) :][: values.sizes.get("C", 1)],
        interval=float(planned or 0),
        start=_moment(root.findtext(f"{_IMAGE}AcquisitionDateAndTime", "")),
    )
    return [contents]


def _corners(tiles: Sequence[Any]) -> tuple[tuple[str, ...], Corners, Corners]:
    """The letters of the axes, from the scene's P to the colour's S; and each tile's ends."""
    boxes = []
    for tile in tiles:
        # czifile was rewritten in 2026, and only its earlier form installs on Python 3.11.
        dims = tile.dims if hasattr(tile, "dims") else tile.axes
        box = dict(zip(dims[:-1], zip(tile.start, tile.shape)))
        scene = box.pop("S", (max(getattr(tile, "scene_index", 0), 0), 1))
        boxes.append({"P": scene, **box, "S": (0, min(tile.shape[-1], 3))})
    fullest = max(boxes, key=len)
    letters = tuple(fullest)
    spans = np.array([[box.get(letter, (0, 1)) for letter in letters] for box in boxes], int)
    return letters, spans[..., 0], spans.sum(axis=2)


def _scenes(starts: Corners, stops: Corners, title: str | None) -> Int[np.ndarray, " kept"]:
    """The tiles of all scenes if these have one size, or else of the one that the path names."""
    scenes = {str(n): np.flatnonzero(starts[:, 0] == n) for n in np.unique(starts[:, 0])}
    sizes = {tuple(stops[own].max(0) - starts[own].min(0)) for own in scenes.values()}
    if title is None and len(sizes) == 1:
        return np.arange(len(starts))
    return scenes[one_of(scenes, title, "scenes of different sizes")]


def _from_zero(letters: Sequence[str], starts: Corners, stops: Corners) -> tuple[Corners, Corners]:
    """Each scene has its own place on the stage."""
    scenes, numbers = np.unique(starts[:, 0], return_inverse=True)
    origins = np.array([starts[numbers == n].min(axis=0) for n in range(len(scenes))])[numbers]
    origins[:, letters.index("P")] -= numbers
    return starts - origins, stops - origins


def _painted(starts: Corners, stops: Corners, pixels: Callable[[int], np.ndarray]) -> Variable:
    """Only the tiles that are wanted are decoded, one at a time. What none covers is missing."""
    shape = tuple(stops.max(axis=0).tolist())

    def read(index: Index) -> np.ndarray:
        wanted = [np.arange(length)[cut] for length, cut in zip(shape, index)]
        lows, highs = (
            np.column_stack(list(map(np.searchsorted, wanted, ends.T))) for ends in (starts, stops)
        )
        block = np.full(list(map(len, wanted)), np.nan)
        for number in np.flatnonzero((lows < highs).all(axis=1)).tolist():
            places = tuple(map(slice, lows[number], highs[number]))
            own = [at[place] - start for at, place, start in zip(wanted, places, starts[number])]
            tile = pixels(number)[..., :3].reshape(stops[number] - starts[number])
            block[places] = tile[np.ix_(*own)]
        return block

    return Variable(shape, read)


def _pixels(czifile: Any, path: Path, tile: Any) -> np.ndarray:
    if hasattr(tile, "read_segment_data"):
        with czifile.CziFile(path) as file:
            return _enlarged(tile.read_segment_data(file).data(), tile.shape)
    with tifffile.FileHandle(path) as handle:
        segment = czifile.czifile.Segment(handle, tile.file_position).data()
        if tile.compression in (_ZSTD, _ZSTD_WITH_HEADER):  # It is older than these.
            return _enlarged(_unpacked(segment.data(raw=True), tile), tile.shape)
        if tile.compression not in czifile.czifile.DECOMPRESS:
            raise InputError("Its compression is not supported. Save it without, or as OME-TIFF.")
        return _enlarged(segment.data(resize=False), tile.shape)


def _unpacked(packed: bytes, tile: Any) -> np.ndarray:
    """The header says whether the low bytes of all the values come before the high ones."""
    header = packed[: packed[0]] if tile.compression == _ZSTD_WITH_HEADER else b""
    dtype = np.dtype(tile.dtype).base
    size = math.prod(tile.stored_shape) * dtype.itemsize
    raw = np.frombuffer(imagecodecs.zstd_decode(packed[len(header) :], out=size), np.uint8)
    if len(header) > 2 and header[2] & 1 and dtype.itemsize == 2:
        raw = raw.reshape(2, -1).T.ravel()
    return raw.view(dtype).reshape(tile.stored_shape)[..., 2::-1]  # Blue is stored first.


def _enlarged(pixels: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Some scanners store fewer lines than they show."""
    if pixels.shape[:-1] == tuple(shape[:-1]):
        return pixels
    nearest = [np.arange(n) * stored // n for n, stored in zip(shape[:-1], pixels.shape)]
    return pixels[np.ix_(*nearest)]


def _moment(text: str) -> datetime | None:
    """The files of one series share their time zone."""
    try:
        return datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError:
        return None
