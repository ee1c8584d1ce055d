"""A few numbers that tell arrays apart, but not their roundings on different machines."""

import math

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

Signature = Float[np.ndarray, "array 4"]

_TOLERANCE = 1e-4  # Far above the rounding of float32.


def ripple(shape: tuple[int, ...], pitch: float = 1.0) -> np.ndarray:
    """Fixed numbers from -1 to 1 that follow no pattern in the data."""
    index = np.arange(math.prod(shape))
    return np.sin(pitch * (1 + index % 65521) ** 2).reshape(shape)


def summarised(array: ArrayLike) -> list[float]:
    """One row of a signature: the root mean square, and three projections of about that size."""
    values = np.nan_to_num(np.asarray(array, float).ravel(), posinf=0.0, neginf=0.0)
    values /= math.sqrt(max(values.size, 1))
    projections = (ripple(values.shape, pitch) @ values for pitch in (0.3, 0.7, 1.9))
    return [float(np.linalg.norm(values)), *map(float, projections)]


def alike(first: ArrayLike, second: ArrayLike) -> bool:
    a, b = (np.reshape(np.asarray(rows, float), (-1, 4)) for rows in (first, second))
    return a.shape == b.shape and bool((np.abs(a - b) <= _TOLERANCE * a[:, :1]).all())
