"""Score tests (Rao, 1948) of white noise against every part. They cost next to nothing."""

import numpy as np
from jaxtyping import Float
from scipy import special

from percnn_jax._posterior.errors.whitening import Readings, Used, neighbour
from percnn_jax._search.errors.significance import LEVEL, SLIGHT, Z


def looks_white(residuals: Readings, signal: Readings, used: Used) -> bool:
    # The fitted start has taken up much of the first frame's noise.
    later = used & (np.arange(len(used)) > 0).reshape(-1, *[1] * (used.ndim - 1))
    count = later.sum()
    noise = np.sqrt(np.mean(residuals[later] ** 2))
    e = np.where(later, residuals / noise, 0.0)
    lit = later * signal
    if np.abs(residuals[used]).max() > wild(count) * noise:
        return False
    if any(is_correlated(e, later, axis) for axis in (0, *range(3, e.ndim))):
        return False
    pixels, frames = (0,), tuple(range(2, e.ndim))
    for shape, axes, slight in ((s, *a) for s in (lit, later) for a in ((pixels, 1), (frames, 0))):
        pull, weight = (shape * e).sum(axes), (shape**2).sum(axes)
        # Where the signal is faint, a gain shows nothing.
        shares = weight / (weight + (np.mean(weight) or 1.0))
        total = np.sum(shares * pull**2 / np.where(weight, weight, 1))
        mean, variance = shares.sum(), 2 * np.sum(shares**2)
        surprising = mean and special.gammaincc(mean**2 / variance, total * mean / variance) < LEVEL
        if surprising and (total - mean) ** 2 > 2 * variance * slight * SLIGHT * count:
            return False
    return not varies_with(np.abs(signal[later]), e[later] ** 2)


def wild(count: int) -> float:
    """The deviations that Gaussian noise is unlikely to reach in so many readings."""
    return float(-special.ndtri(LEVEL / 2 / count))


def is_correlated(e: Readings, used: Used, axis: int, overlap: float = 1.0) -> bool:
    """`overlap` is how many readings are worth an independent one."""
    lag = tuple(int(other == axis) for other in range(e.ndim))
    products = (e * neighbour(e, lag))[used & neighbour(used, lag)]
    if not products.any():
        return False
    correlation = products.mean() / np.mean(e[used] ** 2)
    return (
        products.sum() > Z * np.sqrt(overlap * np.sum(products**2)) and correlation**2 > 2 * SLIGHT
    )


def varies_with(
    level: Float[np.ndarray, " n"], squares: Float[np.ndarray, " n"], overlap: float = 1.0
) -> bool:
    """Whether the noise depends on the signal, by the test of Koenker (1981)."""
    level = (level - level.mean()) / (level.std() or 1.0)
    powers, excess = np.vander(level, 3), squares - squares.mean()
    explained = np.sum((powers @ np.linalg.lstsq(powers, excess)[0]) ** 2) / (excess.var() or 1.0)
    return explained / 2 > max(-np.log(LEVEL) * overlap, 5 * SLIGHT * len(level))
