"""Fields as pictures, embedded in the page."""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.ndimage import binary_dilation

from percnn_jax._data.describe import rounded
from percnn_jax._report.text import escape

_SEQUENTIAL = ("#14143c", "#31508f", "#22918f", "#7bc96a", "#fbf08a")
_DIVERGING = ("#1c4f96", "#7fb0d8", "#f8f8f8", "#ec9272", "#a31629")
_SHADES, _RIM, _MISSING, _BLANK = 253, 253, 254, 255  # A palette ends in black, grey and white.
_MAX_PIXELS = 256
_OUTLINED = 180  # Pixels, so that a rim one pixel wide is a thin line that still shows.
_FRAME_MS = 100


class Scale(NamedTuple):
    """From values to colours."""

    lower: float
    upper: float
    colours: tuple[str, ...]

    @classmethod
    def spanning(cls, *arrays: np.ndarray) -> "Scale":
        values = np.concatenate([array[np.isfinite(array)] for array in arrays])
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

    def bar(self) -> str:
        gradient = f"linear-gradient(to right,{','.join(self.colours)})"
        return (
            f'<span class="scale">{rounded(self.lower)}<i style="background:{gradient}"></i>'
            f"{rounded(self.upper)}</span>"
        )


def picture(
    values: np.ndarray, scale: Scale, aspect: float, label: str, region: np.ndarray | None = None
) -> str:
    shape = np.minimum(values.shape, _MAX_PIXELS) if region is None else _sides(_OUTLINED, aspect)
    return _embedded([scale.paint(_shaded(values, scale, region, *shape))], aspect, label)


def animation(
    panels: Sequence[np.ndarray],
    scale: Scale,
    aspect: float,
    label: str,
    region: np.ndarray | None = None,
) -> str:
    """Films `(time, x, y)` side by side, above a bar that shows the time."""
    side = int(np.clip(max(max(panel.shape[1:]) for panel in panels), 96, _MAX_PIXELS))
    side = side if region is None else _OUTLINED
    width, height = _sides(side, aspect)
    gap, frames = side // 32, []
    for index, views in enumerate(zip(*panels)):
        canvas = np.full((height + 2 * gap, len(views) * (width + gap) - gap), _BLANK, np.uint8)
        for left, view in zip(range(0, canvas.shape[1], width + gap), views):
            canvas[:height, left : left + width] = _shaded(view, scale, region, width, height)
        canvas[-gap:] = _MISSING
        canvas[-gap:, : canvas.shape[1] * index // (len(panels[0]) - 1)] = 0
        frames.append(scale.paint(canvas))
    return _embedded(frames, frames[0].width / frames[0].height, label)


def _sides(longest: int, aspect: float) -> tuple[int, int]:
    return round(longest * min(aspect, 1)), round(longest / max(aspect, 1))


def _shaded(values: np.ndarray, scale: Scale, region: np.ndarray | None, *shape: int) -> np.ndarray:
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


def _embedded(frames: Sequence[Image.Image], aspect: float, label: str) -> str:
    (first, *rest), buffer = frames, io.BytesIO()
    kind = "gif" if rest else "png"
    film = {"append_images": rest, "duration": _FRAME_MS, "loop": 0} if rest else {}
    first.save(buffer, kind, save_all=bool(rest), optimize=False, **film)
    return (
        f'<img alt="{escape(label)}" style="aspect-ratio:{aspect:.4g}" '
        f'src="data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}">'
    )
