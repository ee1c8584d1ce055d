"""Fields as pixels."""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from PIL import Image
from scipy.ndimage import binary_dilation

_SEQUENTIAL = ("#14143c", "#31508f", "#22918f", "#7bc96a", "#fbf08a")
_DIVERGING = ("#1c4f96", "#7fb0d8", "#f8f8f8", "#ec9272", "#a31629")
_SHADES, _RIM, _MISSING, _BLANK = 253, 253, 254, 255  # A palette ends in black, grey and white.
_MAX_PIXELS = 512
TIMELINE = 12
_FRAME_MS = 100

Region = Bool[np.ndarray, "across up"] | None


class Scale(NamedTuple):
    """From values to colours."""

    lower: float
    upper: float
    colours: tuple[str, ...]

    @classmethod
    def spanning(cls, *arrays: np.ndarray) -> "Scale":
        values = np.concatenate([array[np.isfinite(array)] for array in arrays])
        values = values if values.size else np.zeros(1)
        return cls(float(values.min()), float(values.max()), _SEQUENTIAL)

    @classmethod
    def around_zero(cls, array: np.ndarray) -> "Scale":
        size = float(np.abs(np.nan_to_num(array)).max())
        return cls(-size, size, _DIVERGING)

    def shades(self, values: np.ndarray) -> np.ndarray:
        """Palette indices for `(x, y)` values, as rows with y upwards."""
        width = self.upper - self.lower
        share = np.clip((values - self.lower) / width, 0, 1) if width else 0 * values + 0.5
        return np.nan_to_num(share * (_SHADES - 1), nan=_MISSING).round().astype(np.uint8).T[::-1]

    def paint(self, shades: np.ndarray) -> Image.Image:
        anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in self.colours])
        places = np.linspace(0, len(anchors) - 1, _SHADES)
        ramp = np.column_stack([np.interp(places, range(len(anchors)), c) for c in anchors.T])
        image = Image.fromarray(np.ascontiguousarray(shades))
        image.putpalette(
            np.vstack([ramp, [0] * 3, [170] * 3, [255] * 3]).astype(np.uint8).tobytes()
        )
        return image


def picture(values: Float[np.ndarray, "across up"], scale: Scale, region: Region = None) -> str:
    """As the address of an image."""
    shape = np.minimum(values.shape, _MAX_PIXELS)
    return _embedded([scale.paint(_shaded(values, scale, region, *shape))])


def animation(
    panels: Sequence[Float[np.ndarray, "time across up"]],
    scale: Scale,
    size: tuple[int, int],
    gap: int,
    region: Region = None,
) -> str:
    """Films of this `size` side by side, under a bar `TIMELINE` pixels high that shows the time."""
    (width, height), frames = size, []
    for index, views in enumerate(zip(*panels)):
        canvas = np.full((height + TIMELINE, len(views) * (width + gap) - gap), _BLANK, np.uint8)
        for left, view in zip(range(0, canvas.shape[1], width + gap), views):
            canvas[TIMELINE:, left : left + width] = _shaded(view, scale, region, width, height)
        canvas[: TIMELINE // 2] = _MISSING
        canvas[: TIMELINE // 2, : canvas.shape[1] * index // (len(panels[0]) - 1)] = 0
        frames.append(scale.paint(canvas))
    return _embedded(frames)


def _shaded(values: np.ndarray, scale: Scale, region: Region, *shape: int) -> np.ndarray:
    """With a line around the region, and nothing outside it."""
    shades = scale.shades(_resized(values, *shape))
    if region is None:
        return shades
    inside = _resized(region, *shape).T[::-1]
    outside = np.where(binary_dilation(inside), _RIM, _BLANK).astype(np.uint8)
    return np.where(inside, shades, outside)


def _resized(values: np.ndarray, *shape: int) -> np.ndarray:
    nearest = (((np.arange(n) + 0.5) * old / n).astype(int) for old, n in zip(values.shape, shape))
    return values[np.ix_(*nearest)]


def _embedded(frames: Sequence[Image.Image]) -> str:
    (first, *rest), buffer = frames, io.BytesIO()
    kind = "gif" if rest else "png"
    film = {"append_images": rest, "duration": _FRAME_MS, "loop": 0} if rest else {}
    first.save(buffer, kind, save_all=bool(rest), optimize=False, **film)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
