"""From colours to fields, as an image viewer shows them."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from percnn_jax._readers.arrays.contents import UNNAMED, Contents, Variable
from percnn_jax._readers.options import Options

COLOURS = ("red", "green", "blue")
SCALE_NOTE = "The image is painted with a colour scale. The values under it were read."


def in_colour(values: Variable, options: Options, *, tolerance: int = 0) -> Contents:
    """A field for each colour of an image, or a single one if it is grey. Opacity is dropped."""
    if not values.dims or "field" not in values.dims:
        return Contents({UNNAMED: values})
    axis = values.dims.index("field")

    def first(count: int) -> Variable:
        def read(index: tuple[slice, ...]) -> np.ndarray:
            cut = slice(*index[axis].indices(count))
            return values.read((*index[:axis], cut, *index[axis + 1 :]))

        shape = (*values.shape[:axis], count, *values.shape[axis + 1 :])
        return replace(values, shape=shape, read=read)

    if values.shape[axis] < 3:
        return Contents({UNNAMED: first(1)})
    coloured = first(3)
    asked = len(options.fields) > 1 or {name.lower() for name in options.fields} & set(COLOURS)
    if asked or not _is_grey(coloured, axis, tolerance):
        return Contents({UNNAMED: coloured}, channels=COLOURS)
    return Contents({UNNAMED: first(1)}).noting("The colours are grey, and are read as one field.")


def _is_grey(values: Variable, axis: int, tolerance: int) -> bool:
    """Judged by the first, the middle and the last image."""
    stacked = [dim not in ("y", "x", "field") for dim in values.dims or ()]
    for share in (0, 0.5, 1) if any(stacked) else (0,):
        places = [int(share * (length - 1)) for length in values.shape]
        image = values.read(
            tuple(slice(i, i + 1) if s else slice(None) for i, s in zip(places, stacked))
        )
        if (image.max(axis) - image.min(axis)).max() > tolerance:
            return False
    return True


def is_scale(palette: Int[np.ndarray, "entry 3"]) -> bool:
    """Whether colours from 0 to 255 are a smooth scale, which only paints the stored values."""
    smooth = abs(np.diff(palette.astype(int), axis=0)).mean() < 6
    return bool(smooth and np.ptp(palette, axis=1).any() and len(np.unique(palette, axis=0)) > 128)
