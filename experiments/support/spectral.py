"""Reference solutions by SciPy, with spectral derivatives: none of the product's numerics."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.integrate import solve_ivp

import percnn_jax as pj


@dataclass(frozen=True)
class Box:
    """A periodic line or square. One with zero-flux walls is half of a mirrored one."""

    points: int
    length: float
    ndim: int = 1
    boundary: str = "periodic"

    @property
    def copies(self) -> int:
        return 1 + (self.boundary == "neumann")

    @property
    def x(self) -> np.ndarray:
        """Along each axis, the mirrored half included."""
        return np.arange(self.copies * self.points) * self.length / self.points

    def d(self, u: np.ndarray, order: int = 1, axis: int = -1) -> np.ndarray:
        """The derivative of this order."""
        k = 2j * np.pi * np.fft.rfftfreq(len(self.x), self.length / self.points)
        spectrum = k**order * np.fft.rfft(np.moveaxis(u, axis, -1))
        return np.moveaxis(np.fft.irfft(spectrum, len(self.x)), -1, axis)

    def lap(self, u: np.ndarray) -> np.ndarray:
        return sum(self.d(u, 2, axis) for axis in range(-self.ndim, 0))

    def flux(self, b: np.ndarray, q: np.ndarray) -> np.ndarray:
        """`div(b*grad(q))`."""
        return sum(self.d(b * self.d(q, 1, axis), 1, axis) for axis in range(-self.ndim, 0))

    def hills(self, seed: int, width: float, low: float, high: float) -> np.ndarray:
        """A smooth random field from `low` to `high`."""
        shape = (len(self.x),) * self.ndim
        modes = np.fft.fftn(np.random.default_rng(seed).standard_normal(shape))
        k = 2 * np.pi * np.fft.fftfreq(len(self.x), self.length / self.points)
        squares = sum(wave**2 for wave in np.meshgrid(*[k] * self.ndim))
        field = np.fft.ifftn(modes * np.exp(-squares * width**2 / 2)).real
        for axis in range(self.ndim * (self.copies - 1)):
            field = field + np.roll(np.flip(field, axis), 1, axis)
        return low + (high - low) * (field - field.min()) / np.ptp(field)

    def bumps(self, seed: int, width: float) -> np.ndarray:
        """A periodic random field of unit deviation, blurred over `width` points."""
        white = np.random.default_rng(seed).standard_normal((self.points,) * self.ndim)
        smooth = ndimage.gaussian_filter(white, width, mode="wrap")
        return (smooth - smooth.mean()) / smooth.std()

    def data(
        self, frames: np.ndarray, times: np.ndarray, noise: float, seed: int, stride: int = 1
    ) -> pj.Data:
        thin = (..., *[slice(None, None, stride)] * self.ndim)
        axes = dict.fromkeys("xy"[: self.ndim], self.x[::stride])
        values = noisy(frames, noise, seed, self.ndim)[thin]
        return pj.Data(values, t=times, **axes, boundary="periodic")


def solve(rates: Callable, start: list, times: np.ndarray, method: str = "RK45") -> np.ndarray:
    """`(time, field, *space)` for `rates(*fields, t)`."""
    shape = np.shape(start)
    solution = solve_ivp(
        lambda t, y: np.ravel(rates(*y.reshape(shape), t)),
        (times[0], times[-1]),
        np.ravel(start),
        method,
        times,
        rtol=1e-8,
        atol=1e-10,
    )
    return solution.y.T.reshape(len(times), *shape)


def noisy(frames: np.ndarray, noise: float, seed: int, ndim: int = 1) -> np.ndarray:
    """With Gaussian noise, as a share of each field's deviation. Frames end in `ndim` axes."""
    others = tuple(axis for axis in range(frames.ndim) if axis != frames.ndim - ndim - 1)
    deviation = np.nanstd(frames, others, keepdims=True)
    return frames + noise * deviation * np.random.default_rng(seed).standard_normal(frames.shape)
