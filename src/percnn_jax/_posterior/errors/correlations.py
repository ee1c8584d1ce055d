"""The neighbours with which a reading shares its noise, and how much."""

import itertools
import math
from functools import cache

import numpy as np
from jaxtyping import Float

from percnn_jax._posterior.errors.whitening import Lags

MEMORY = 4  # Earlier frames from which a reading's noise is predicted.
_RADIUS = (6.0, 3.0, 1.5)  # The same in space, in 1D, 2D and 3D.


def lags_in_time(shape: tuple[int, ...]) -> Lags:
    return tuple((lag, *[0] * (len(shape) - 1)) for lag in range(min(MEMORY + 1, shape[0])))


def autocorrelation(
    frames: int, decay: float, share: float, shape: float
) -> Float[np.ndarray, " lag"]:
    lags = np.arange(frames)
    return np.where(lags, share * decay ** (lags**shape), 1.0)


def correlations_in_time(frames: int, *memory: float) -> Float[np.ndarray, "lag lag"]:
    lags = np.arange(min(MEMORY + 1, frames))
    return autocorrelation(len(lags), *memory)[np.abs(lags - lags[:, None])]


@cache
def lags_in_space(shape: tuple[int, ...]) -> Lags:
    radius = _RADIUS[len(shape) - 4]
    reaches = [min(int(radius), size // 4) for size in shape[3:]]
    steps = itertools.product(*(range(-reach, reach + 1) for reach in reaches))
    return tuple((0, 0, 0, *s) for s in steps if s >= (0,) * len(s) and math.hypot(*s) <= radius)
