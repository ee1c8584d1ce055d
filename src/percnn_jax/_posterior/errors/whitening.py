"""Linear filters that turn one detector's errors into white noise.

Each undoes one part, and has a known determinant, so any chain of them is a Gaussian likelihood.
Gains and offsets are thus integrated out, and add no unknowns. All work on NumPy and JAX arrays.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from percnn_jax._posterior.devices import pytree, static

Readings = Float[Any, "frame segment 1 *sensor"]
Used = Bool[Any, "frame segment 1 *sensor"]
Effects = Float[Any, "segment effect"]
Window = tuple[Any, ...]
Lags = tuple[tuple[int, ...], ...]
"""Each is a step back along every axis of the readings. The first is no step at all."""


@pytree
class Autoregression:
    """Each reading less its prediction from a few earlier neighbours (Vecchia, 1988)."""

    lags: Lags = static()
    weights: Float[Any, "lag frame segment 1 *sensor"]

    @classmethod
    def planned(cls, lags: Lags, used: Used) -> Callable[[np.ndarray], "Autoregression"]:
        """A function from the correlations `(lag, lag)` to the filter. Gaps pass unfiltered."""
        codes = sum((used & neighbour(used, lag)) << np.int32(j) for j, lag in enumerate(lags))
        patterns, index = np.unique(np.asarray(codes) | 1, return_inverse=True)
        present = (patterns[:, None] >> np.arange(len(lags)) & 1).astype(bool)
        both = present[:, :, None] & present[:, None]
        identity = np.eye(len(lags))

        def filter_for(correlations: Float[np.ndarray, "lag lag"]) -> "Autoregression":
            rows = np.linalg.solve(np.where(both, correlations, identity), identity[0])
            return cls(lags, (rows / np.sqrt(rows[:, :1])).T[:, index.reshape(used.shape)])

        return filter_for

    def __call__(self, readings: Readings) -> Readings:
        padded, windows = _padded(readings, self.lags, 1)
        return sum(weight * padded[window] for weight, window in zip(self.weights, windows))

    def transposed(self, readings: Readings) -> Readings:
        padded, windows = _padded(self.weights * readings, self.lags, -1)
        return sum(padded[j][window] for j, window in enumerate(windows))

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.weights[0]).sum())


@pytree
class Deflation:
    """Shrinks each pixel's series along a `direction`, in which it has an unknown effect."""

    direction: Readings
    """What an effect of one standard deviation would add."""

    def __call__(self, readings: Readings) -> Readings:
        root = self.root
        return readings - self.direction * ((self.direction * readings).sum(0) / (root + root**2))

    transposed = __call__

    @property
    def log_determinant(self) -> float:
        return -float(np.log(self.root).sum())

    @property
    def root(self) -> Float[Any, "segment 1 *sensor"]:
        return (1 + (self.direction**2).sum(0)) ** 0.5


@pytree
class Chain:
    """Weights, and then filters."""

    weights: Readings
    """Zero for a reading that is not used."""
    filters: tuple[Autoregression | Deflation, ...] = ()

    def __call__(self, readings: Readings) -> Readings:
        xp = readings.__array_namespace__()
        readings = xp.where(self.weights > 0, self.weights * readings, 0)
        for each in self.filters:
            readings = each(readings)
        return readings

    def transposed(self, readings: Readings) -> Readings:
        for each in reversed(self.filters):
            readings = each.transposed(readings)
        return self.weights * readings

    def then(self, last: Autoregression | Deflation) -> "Chain":
        return Chain(self.weights, (*self.filters, last))

    @property
    def log_determinant(self) -> float:
        own = np.log(self.weights[self.weights > 0]).sum()
        return float(own) + sum(each.log_determinant for each in self.filters)


@pytree
class Shared:
    """Effects that many pixels share: each frame's gain, its offset, and waves in the lighting."""

    signal: Readings
    waves: Float[Any, "wave pixel"]

    @property
    def count(self) -> int:
        return 2 * len(self.signal) + len(self.waves)

    def parts(self, effects: Effects) -> tuple[Readings, Readings, Readings]:
        """The gains, the offsets and the lighting, shaped to broadcast."""
        frames, *others = self.signal.shape
        by_frame = effects[:, : 2 * frames].T.reshape(2, frames, -1, *[1] * (len(others) - 1))
        return by_frame[0], by_frame[1], (effects[:, 2 * frames :] @ self.waves).reshape(others)

    def __call__(self, effects: Effects) -> Readings:
        gains, offsets, lighting = self.parts(effects)
        return (gains + lighting) * self.signal + offsets

    def transposed(self, readings: Readings) -> Effects:
        plain, lit = (a.reshape(*a.shape[:2], -1) for a in (readings, readings * self.signal))
        sums = [lit.sum(2).T, plain.sum(2).T, lit.sum(0) @ self.waves.T]
        return readings.__array_namespace__().concat(sums, axis=1)

    def gram(self, chain: Chain) -> Float[np.ndarray, "segment effect effect"]:
        """The inner products of the effects, once filtered. On the host."""
        frames, segments = self.signal.shape[:2]
        deflations = [each for each in chain.filters if isinstance(each, Deflation)]
        if len(deflations) < len(chain.filters):
            units = (np.tile(unit, (segments, 1)) for unit in np.eye(self.count))
            return np.stack([self.transposed(chain.transposed(chain(self(u)))) for u in units], 1)

        def by_pixel(readings: Readings) -> Float[np.ndarray, "segment effect pixel"]:
            """As `transposed`, but not yet summed over the pixels."""
            pair = np.concatenate([readings * self.signal, readings])
            pair = pair.reshape(2 * frames, segments, -1).swapaxes(0, 1)
            return np.hstack([pair, pair[:, :frames].sum(1, keepdims=True) * self.waves])

        # Weights alone couple no two frames, and each deflation takes out one vector a pixel.
        lit, plain = (by_pixel(chain.weights**2 * each) for each in (self.signal, 1.0))
        gram = np.zeros((segments, self.count, self.count))
        lighting = lit @ self.waves.T
        gram[:, :, 2 * frames :], gram[:, 2 * frames :] = lighting, lighting.mT
        rows = np.arange(2 * frames)
        for first, sums in ((0, lit), (frames, plain)):
            gram[:, rows, first + rows % frames] = sums[:, rows].sum(axis=2)
        for done, last in enumerate(deflations):
            before = Chain(chain.weights, chain.filters[:done])
            taken = by_pixel(before.transposed(last.direction / last.root))
            gram -= taken @ taken.mT
        return gram


@pytree
class Whitening:
    """From one field's signal to residuals that are white, and as large as its noise."""

    gain: Readings
    target: Readings
    chain: Chain
    shared: Shared | None
    mixing: Float[Any, "segment effect effect"] | None
    """Of Andrews' (1968) square root of a low-rank update, which deflates the shared effects."""
    draw: Readings
    """White noise to add, so as to measure again."""
    count: Int[Any, ""]
    deficit: Float[Any, ""]
    """The variance that is lacking because some noise is taken to be larger than it is."""
    correlated: Bool[Any, " axis"]
    """In time, and along each axis of space."""
    log_determinant: Float[Any, ""]
    tilt: Readings = 0.0
    """Added in the loss alone, where it makes a term that is linear in the shared effects."""

    def __call__(self, signal: Readings) -> Readings:
        return self.filtered(self.gain * signal - self.target) + self.draw

    def filtered(self, errors: Readings) -> Readings:
        white = self.chain(errors)
        if self.shared is not None:
            seen = self.shared.transposed(self.chain.transposed(white))
            white = white - self.chain(self.shared((self.mixing * seen[:, None]).sum(axis=2)))
        return white


def neighbour(array: np.ndarray, lag: tuple[int, ...]) -> np.ndarray:
    """The entry one `lag` before each, and zero where that lies outside."""
    padded, (window,) = _padded(array, (lag,), 1)
    return padded[window]


def _padded(array: Any, lags: Lags, sign: int) -> tuple[Any, list[Window]]:
    """With zeros around it, and the window that shows it moved by each lag."""
    margins, size, inner, windows = _layout(array.shape, lags, sign)
    if not isinstance(array, np.ndarray):
        return jnp.pad(array, margins), windows
    padded = np.zeros(size, array.dtype)  # For small arrays, many times quicker than np.pad.
    padded[inner] = array
    return padded, windows


@cache
def _layout(shape: tuple[int, ...], lags: Lags, sign: int) -> tuple[Any, Any, Window, list[Window]]:
    batch, reach = len(shape) - len(lags[0]), np.abs(lags).max(axis=0)
    starts = (reach - sign * np.array([np.zeros_like(reach), *lags])).tolist()
    inner, *windows = (tuple(slice(s, s + n) for s, n in zip(o, shape[batch:])) for o in starts)
    margins = [(0, 0)] * batch + [(m, m) for m in reach.tolist()]
    return margins, np.add(shape, np.sum(margins, axis=1)), (..., *inner), windows
