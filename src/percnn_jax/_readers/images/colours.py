"""From colours to fields, as an image viewer shows them."""

import numpy as np
from jaxtyping import Int

from percnn_jax._readers.arrays.contents import UNNAMED, Contents, Variable
from percnn_jax._readers.options import Options

COLOURS = ("red", "green", "blue")
SCALE_NOTE = "The image is painted with a colour scale. The values under it were read."


def in_colour(values: Variable, options: Options, *, tolerance: int = 0) -> Contents:
    """A field for each colour of an image, or a single one if it is grey. Opacity is dropped."""
    if "field" not in values.dims:
        return Contents({UNNAMED: values})
    grey, coloured = (values.cut("field", slice(count)) for count in (1, 3))
    if values.sizes["field"] < 3:
        return Contents({UNNAMED: grey})
    asked = len(options.fields) > 1 or {name.lower() for name in options.fields} & set(COLOURS)
    if asked or not _is_grey(coloured, tolerance):
        return Contents({UNNAMED: coloured}, channels=COLOURS)
    return Contents({UNNAMED: grey}).noting("The colours are grey, and are read as one field.")


def _is_grey(values: Variable, tolerance: int) -> bool:
    """Judged by the first, the middle and the last image."""
    stacked = [dim not in ("y", "x", "field") for dim in values.dims]
    for share in (0, 0.5, 1) if any(stacked) else (0,):
        places = [int(share * (length - 1)) for length in values.shape]
        image = values.read(
            tuple(slice(i, i + 1) if s else slice(None) for i, s in zip(places, stacked))
        )
        if np.ptp(image, values.dims.index("field")).max() > tolerance:
            return False
    return True


def is_scale(palette: Int[np.ndarray, "entry 3"]) -> bool:
    """Whether colours from 0 to 255 are a smooth scale, which only paints the stored values."""
    smooth = abs(np.diff(palette.astype(int), axis=0)).mean() < 6
    return bool(smooth and np.ptp(palette, axis=1).any() and len(np.unique(palette, axis=0)) > 128)
