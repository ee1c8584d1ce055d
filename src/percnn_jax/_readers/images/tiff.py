"""TIFF stacks, decoded one plane at a time."""

import functools
import logging
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from percnn_jax._errors import InputError
from percnn_jax._readers.arrays.contents import UNNAMED, Contents, Index, Variable
from percnn_jax._readers.arrays.conventions import decoded
from percnn_jax._readers.images import calibration, tagged
from percnn_jax._readers.images.colours import COLOURS, SCALE_NOTE, in_colour, is_scale
from percnn_jax._readers.images.stacks import ROLES
from percnn_jax._readers.images.stamps import taken_at
from percnn_jax._readers.limits import check_bytes, raising_on
from percnn_jax._readers.options import Options

_FLIPPED = {2: "x", 3: "xy", 4: "y", 6: "x", 7: "xy", 8: "y"}  # By the orientation tag.
_PHOTOMETRIC = tifffile.PHOTOMETRIC


def read_tiff(path: Path, options: Options) -> list[Contents]:
    with raising_on("tifffile", _is_damage), tifffile.TiffFile(path) as file:
        if (compression := file.pages.first.compression) not in tifffile.TIFF.DECOMPRESSORS:
            name = getattr(compression, "name", compression)
            raise InputError(f"The compression {name} is not supported. Save the images without.")
        series, described = file.series[0], file.micromanager_metadata or {}
        if series.kind == "lsm":
            stack = tagged.from_lsm(_stored(series), file.lsm_metadata or {})
            return [tagged.with_default_names(stack, options)]
        if series.kind in ("mmstack", "ndtiff"):
            stack = tagged.from_micro_manager(_stored(series), series, described["Summary"])
            return [tagged.with_default_names(stack, options)]
        if described.get("MajorVersion", 0) > 1:
            raise InputError("Only NDTiff.index tells its planes apart. Put that file beside it.")
        if not (file.is_ome and series.kind == "ome"):
            return [_movie(file, options)]
        images = ElementTree.fromstring(file.ome_metadata or "").findall("{*}Image")
        return [
            calibration.from_ome(image, *_contents(_stored(series), series, options))
            for image, series in zip(images, file.series)
        ]


def companions(path: Path) -> set[Path]:
    with raising_on("tifffile", _is_damage), tifffile.TiffFile(path) as file:
        if file.is_micromanager and file.series[0].kind in ("mmstack", "ndtiff"):
            pages = (page for page in file.series[0].pages if page is not None)
            return {path.parent / page.parent.filename for page in pages} - {path}
        xml = file.ome_metadata if file.is_ome else None
    links = ElementTree.fromstring(xml).iterfind(".//{*}UUID") if xml else ()
    return {path.parent / link.get("FileName", "") for link in links} - {path}


def _is_damage(record: logging.LogRecord) -> bool:
    message = record.getMessage()
    # A run of Micro-Manager that was stopped early lacks its last frames, and its display settings.
    stopped = re.search("MMStack |read (display settings|comments)", message)
    worrying = re.search("missing|invalid|failed to read", message) and not stopped
    return record.levelno >= logging.ERROR or bool(worrying)


def _movie(file: Any, options: Options) -> Contents:
    """Frames that were appended one or a few at a time each count as a series, but are one."""
    first = max(file.series, key=lambda series: series.keyframe.size)
    alike = [series for series in file.series if _frame_shape(series) == _frame_shape(first)]
    values = _stored(first) if len(alike) == 1 else _appended(alike)
    contents, lengths = _contents(values, first, options)
    count = lengths.get("t", 1)
    if others := len(file.series) - len(alike):
        contents = contents.noting(f"{others} image(s) of another size were left out.")
    if 1 < len(alike) < count:
        contents = contents.noting(f"The file's {len(alike)} stacks were joined into one movie.")
    if file.is_imagej:
        contents = calibration.from_imagej(file.imagej_metadata, first.keyframe, contents, lengths)
    elif options.dx is None:
        contents = calibration.from_tags(first.keyframe, contents, lengths)

    if "t" not in contents.axes and "DateTime" in first.keyframe.tags:
        pages = [page for series in alike for page in series.pages]
        firsts = pages[:: max(len(pages) // count, 1)]
        times = taken_at([page.aspage().tags.valueof("DateTime") for page in firsts], options)
        if times is not None and len(times) == count:
            return replace(contents, axes={**contents.axes, "t": replace(times, stamped=count > 1)})
    return contents


def _frame_shape(series: Any) -> tuple[int, ...]:
    return series.shape[series.axes[0] in "QIT" :]


def _appended(parts: Sequence[Any]) -> Variable:
    shape, stored = _frame_shape(parts[0]), list(map(_stored, parts))
    frames = [
        (own, (slice(i, i + 1),) if own.shape != shape else ())
        for own in stored
        for i in range(own.shape[0] if own.shape != shape else 1)
    ]

    def read(index: Index) -> np.ndarray:
        blocks = [(own.read((*at, *index[1:])), at) for own, at in frames[index[0]]]
        return np.concatenate([block if at else block[None] for block, at in blocks])

    return Variable((len(frames), *shape), read, ("T", *stored[0].dims[-len(shape) :]))


def _stored(series: Any) -> Variable:
    """The numbers as they are in the file, with tifffile's letters for their axes."""
    shape, page, parent = series.shape, series.keyframe, series.parent
    if (offset := series.dataoffset) is not None:
        path, dtype = parent.filehandle.path, series.dtype.newbyteorder(parent.byteorder)
        if offset + series.nbytes > parent.filehandle.size:
            raise EOFError("it ends inside an image")
        mapped = functools.partial(np.memmap, path, dtype, "r", offset, shape)
        return Variable(shape, lambda index: np.array(mapped()[index]), tuple(series.axes))
    check_bytes(page.nbytes)
    pages = list(series.pages)
    leading = next(k for k in range(len(shape)) if math.prod(shape[:k]) == len(pages))

    def plane(number: int) -> np.ndarray:
        if pages[number] is None:  # It was planned, but never taken.
            return np.full(shape[leading:], np.nan)
        if not pages[number].offset and series.kind == "mmstack":
            raise EOFError("it ends inside an image")
        handle = pages[number].parent.filehandle
        handle.open()  # Only for a moment, as a series may have more files than can be open.
        try:
            with raising_on("tifffile", _is_damage):
                return pages[number].asarray(maxworkers=1)
        finally:
            handle.close()

    return Variable.of_planes(shape, leading, plane, series.axes)


def _contents(values: Variable, series: Any, options: Options) -> tuple[Contents, dict[str, int]]:
    """As a viewer shows it, and the length of each axis."""
    page, notes = series.keyframe, []
    dims = [ROLES.get(letter, letter) for letter in values.dims]
    stacked = [dim for dim in dims if dim not in ("x", "y", "field")]
    if len(stacked) == 1 and stacked != ["t"] and not options.axes:
        # ImageJ calls the images of any plain stack slices.
        volume = options.ndim == 3 or options.snapshot
        dims[dims.index(stacked[0])] = "z" if volume else "t"
        notes.append(f"The images of a stack are taken to be {'slices' if volume else 'times'}.")
    values = _upright(replace(values, dims=tuple(dims)), int(page.tags.valueof("Orientation", 1)))
    if "GDAL_NODATA" in page.tags:
        values = decoded(replace(values, attributes={"nodata": page.tags["GDAL_NODATA"].value}))

    coloured = page.photometric in (_PHOTOMETRIC.RGB, _PHOTOMETRIC.YCBCR) and "S" in series.axes
    # ImageJ's palettes, the inverted one too, only paint the measured values.
    shown = None if series.parent.is_imagej else page.photometric
    if shown == _PHOTOMETRIC.PALETTE and is_scale(_palette(page)):
        notes.append(SCALE_NOTE)
    elif shown == _PHOTOMETRIC.PALETTE:
        values, coloured = _through_palettes(values, series), True
    elif shown == _PHOTOMETRIC.MINISWHITE and page.dtype.kind == "u":
        values = values.mapped(lambda raw: 2**page.bitspersample - 1 - raw)
        notes.append("The file stores white as 0, so its values were inverted.")
    if coloured and not options.axes and values.dims.count("field") == 1:
        contents = in_colour(values, options)
    else:
        contents = Contents({UNNAMED: values}, channels=COLOURS * coloured)
    roles = options.axes if len(options.axes) == len(values.shape) else values.dims
    lengths = dict(zip(roles, values.shape))
    return replace(contents, notes=(*notes, *contents.notes)), {"x": 1, "y": 1} | lengths


def _upright(values: Variable, orientation: int) -> Variable:
    """With the first row at the top and the first column at the left."""
    if orientation > 4:
        values = replace(values, dims=tuple({"x": "y", "y": "x"}.get(d, d) for d in values.dims))
    for dim in set(_FLIPPED.get(orientation, "")) & set(values.dims):
        values = values.cut(dim, slice(None, None, -1))
    return values


def _palette(page: Any) -> np.ndarray:
    """`(entry, 3)`, from 0 to 255."""
    return page.colormap.T >> 8 if page.colormap.max() > 255 else page.colormap.T


def _through_palettes(values: Variable, series: Any) -> Variable:
    """Each page may have a palette of its own."""
    leading = len(values.shape) - 2
    pages = [page.aspage() for page in series.parent.pages if page.shape == series.keyframe.shape]
    palettes = [_palette(page if page.colormap is not None else series.keyframe) for page in pages]

    def plane(number: int) -> np.ndarray:
        at = [slice(i, i + 1) for i in np.unravel_index(number, values.shape[:leading] or (1,))]
        indices = values.read((*at[:leading], slice(None), slice(None)))
        return palettes[number % len(palettes)][indices]

    return Variable.of_planes((*values.shape, 3), leading, plane, (*values.dims, "field"))
