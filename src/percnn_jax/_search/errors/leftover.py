"""Weak correlation over a long range, which hides under stronger noise. Row: errors/all.

Coefficients feel the noise at the longest waves, so an excess there widens their intervals, as in
the estimator of Newey and West (1987).
"""

import math

import numpy as np
from scipy import ndimage

from percnn_jax._posterior.errors.whitening import Readings, Used

_FRAMES, _PIXELS = 1.5, 2.5  # The widths of the smoothing.
# A fit takes up at most this share of the smoothed noise, and leaves about half of any excess.
# Both were measured on errors/all, with seeds 1000 to 1013.
_TAKEN, _SHOWN = 0.3, 0.5


def excess_power(white: Readings, used: Used, freedom: float) -> float:
    """At long waves, relative to white noise of unit variance, of which a fit took `freedom`."""
    widths = [_FRAMES, 0, 0, *[_PIXELS] * (white.ndim - 3)]
    found = np.sum(ndimage.gaussian_filter(white * used, widths, mode="constant") ** 2)
    # The square of a Gaussian is one that is narrower by the root of two.
    squares = ndimage.gaussian_filter(1.0 * used, np.divide(widths, math.sqrt(2)), mode="constant")
    expected = squares.sum() / math.prod(2 * math.sqrt(math.pi) * w for w in widths if w)
    expected *= 1 - min(freedom / expected, _TAKEN)
    return max(1.0, 1 + (found / expected - 1) / _SHOWN)
