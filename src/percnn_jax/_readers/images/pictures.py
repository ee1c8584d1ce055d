"""PNG, JPEG, GIF and the other formats that Pillow reads."""

import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps, ImageSequence

from percnn_jax._readers.arrays.contents import Contents, Variable
from percnn_jax._readers.images.colours import SCALE_NOTE, in_colour, is_scale
from percnn_jax._readers.images.reel import Reel
from percnn_jax._readers.images.stamps import taken_at
from percnn_jax._readers.limits import check_values
from percnn_jax._readers.options import Options

_GREYS = ("1", "L", "I", "F", "I;16", "I;16B", "I;16L")
_THERMAL = re.compile(
    r"FLIR|Fluke|Testo|HIKMICRO|InfiRay|InfraTec|Optris|Workswell|Guide ?Sens|therm(al|o)|infrared",
    re.I,
)
_THERMAL_NOTE = (
    "This is a thermal camera's picture, whose colours are no temperatures. "
    "Export those with its software, as CSV or TIFF."
)


def read_picture(path: Path, options: Options) -> list[Contents]:
    with _open(path) as image:
        check_values(image.width * image.height)
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        exif = image.getexif() if image.format != "PNG" or "exif" in image.info else Image.Exif()
        turned = exif.get(ExifTags.Base.Orientation, 1) > 4
        size = image.size if turned else image.size[::-1]
        indexed = image.mode == "P" and count == 1 and _has_scale(image)
        grey = (image.mode in _GREYS and image.format != "GIF") or indexed
        thermal = _is_thermal(image, exif)
        lossy = image.format in ("JPEG", "MPO", "WEBP")
        shown = _frames_shown(image) if image.format == "GIF" and count > 1 else np.arange(count)

    def frames() -> Iterator[np.ndarray]:
        with _open(path) as image:
            for frame in itertools.islice(ImageSequence.Iterator(image), count):
                yield _pixels(path, frame, grey)

    reel, dims = Reel(frames, count), ("t", "y", "x", "field")[: 3 if grey else 4]
    shape = (len(shown), *size, 3)[: len(dims)]
    values = Variable.of_planes(shape, 1, lambda i: reel[shown[i]], dims)
    contents = in_colour(values, options, tolerance=3 * lossy)

    notes = ["The format is lossy, so the values are approximate."] * lossy
    notes += [SCALE_NOTE] * indexed + [_THERMAL_NOTE] * thermal
    if len(shown) > count:
        notes.append(f"{len(shown) - count} frame(s) that the GIF holds on screen were repeated.")
    details = exif.get_ifd(ExifTags.IFD.Exif)
    moment = details.get(ExifTags.Base.DateTimeOriginal) or exif.get(ExifTags.Base.DateTime)
    decimals = details.get(ExifTags.Base.SubsecTimeOriginal)
    stamp = count == 1 and taken_at([f"{moment}.{decimals}" if decimals else moment], options)
    return [replace(contents, axes={"t": stamp} if stamp else {}).noting(*notes)]


def _open(path: Path) -> Image.Image:
    # The size is checked here, against the stated limit.
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        return Image.open(path)


def _is_thermal(image: Image.Image, exif: Image.Exif) -> bool:
    """By the camera's name, or by the segments in which it keeps its raw readings."""
    tags = (ExifTags.Base.Make, ExifTags.Base.Model, ExifTags.Base.Software)
    texts = [str(exif.get(tag, "")) for tag in tags]
    texts += [segment[:4].decode("latin-1") for _, segment in getattr(image, "applist", ())]
    source = re.search(rb'ImageSource="(\w+)"', image.info.get("xmp", b"")[: 2**16])  # A drone's.
    return bool(_THERMAL.search(" ".join([*texts, source[1].decode() if source else ""])))


def _has_scale(image: Image.Image) -> bool:
    palette = image.palette
    if palette is None or len(stored := palette.getdata()[1]) != 3 * 256:
        return False
    return is_scale(np.frombuffer(stored, np.uint8).reshape(-1, 3))


def _frames_shown(image: Image.Image) -> np.ndarray:
    """Writers merge equal frames into one that lasts several times as long."""
    durations = np.array([frame.info.get("duration", 0) for frame in ImageSequence.Iterator(image)])
    usual = int(np.median(durations))
    merged = usual and not (durations % usual).any() and durations.all()
    repeats = durations // usual if merged else np.ones_like(durations)
    repeats[-1] = 1  # The last is often held before the loop starts again.
    return np.repeat(np.arange(len(durations)), repeats)


def _pixels(path: Path, frame: Image.Image, grey: bool) -> np.ndarray:
    if frame.format == "PNG" and not grey and ";16" in str(getattr(frame, "tile", "")):
        import imagecodecs  # Pillow would keep only 8 of the 16 bits.

        deep = imagecodecs.png_decode(path.read_bytes())
        return deep[..., :3] if deep.shape[-1] > 2 else deep[..., [0, 0, 0]]
    upright = ImageOps.exif_transpose(frame)
    return np.asarray(upright if grey else upright.convert("RGB"))
