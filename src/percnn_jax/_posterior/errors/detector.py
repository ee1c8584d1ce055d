"""What is known of the errors in one field's readings: their sizes, and a calibration.

    reading = clip(gain * signal + offset + noise), but for outliers

The gain is a product of a frame's, a pixel's and the lighting's. Within a round of training it is
linearised about its last estimate, so that `Whitening` can integrate it out.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from percnn_jax._posterior.errors.correlations import (
    autocorrelation,
    correlations_in_time,
    lags_in_space,
    lags_in_time,
)
from percnn_jax._posterior.errors.whitening import (
    Autoregression,
    Chain,
    Deflation,
    Effects,
    Readings,
    Shared,
    Used,
    Whitening,
)

Matrix = Float[np.ndarray, "effect effect"]

_WAVES = (8, 6, 3)  # Of the lighting, along each axis.
_QUIETEST = 0.02  # The least variance that any reading is trusted to have, relative to the most.
_SLOW = 0.91  # A decay from frame to frame.
_WANDER = 0.3  # How far fading strays from a straight line, relative to its extent.


class Sizes(NamedTuple):
    """Standard deviations, but for the first two. A part that is absent is empty or zero."""

    variances: tuple[float, ...] = ()
    """The noise's, relative to the most, as a Bernstein polynomial in the signal."""
    memory: tuple[float, ...] = ()
    """The noise's correlation in time is `share * decay ** (frames ** shape)`."""
    pixel_gain: float = 0.0
    pixel_offset: float = 0.0
    flicker: float = 0.0
    fading: float = 0.0
    background: float = 0.0
    lighting: float = 0.0
    unseen: float = 0.0
    """Fading that the data do not show, but cannot rule out."""

    @property
    def shared(self) -> bool:
        return any((self.flicker, self.fading, self.background, self.lighting))


class Calibration(NamedTuple):
    """Each broadcasts against the readings."""

    frame_gain: Readings = 1.0
    pixel_gain: Readings = 1.0
    lighting: Readings = 1.0
    frame_offset: Readings = 0.0
    pixel_offset: Readings = 0.0

    @property
    def gain(self) -> Readings:
        return self.frame_gain * (self.pixel_gain * self.lighting)

    def __call__(self, signal: Readings) -> Readings:
        return self.gain * signal + (self.frame_offset + self.pixel_offset)


@dataclass(frozen=True, eq=False)
class Detector:
    values: Readings
    """As read, with NaN where there is none."""
    signal: Readings
    """The model's, when the errors were last estimated."""
    noise: float
    outliers: Used
    clipped: Int[np.ndarray, "frame segment 1 *sensor"]
    """1 where a reading sits at an upper limit, and -1 at a lower one."""
    bars: Readings | None = None
    """The error bars that the user stated."""
    sizes: Sizes = Sizes()  # noqa: RUF009
    blur: Float[np.ndarray, "lag lag"] | None = None
    """The noise's correlations among neighbours in space."""
    calibration: Calibration = Calibration()  # noqa: RUF009
    shrinking: Float[np.ndarray, " segment"] | float = 0.0
    """The slope of the initial state's negative log prior, against the logarithm of its scale."""

    @cached_property
    def used(self) -> Used:
        return np.isfinite(self.values) & ~self.outliers

    @property
    def parts(self) -> list[str]:
        sizes = self.sizes
        found = {
            "sigma": self.bars is not None,
            "outliers": self.outliers.any(),
            "counts": sizes.variances,
            "flicker": sizes.flicker or sizes.fading or sizes.background,
            "pattern": sizes.pixel_gain or sizes.pixel_offset or sizes.lighting,
            "correlated": sizes.memory or self.blur is not None,
            "clipped": self.clipped[self.used].any(),
        }
        return [part for part, present in found.items() if present]

    @property
    def smooth(self) -> bool:
        """Whether the noise is correlated in both space and time, as a model's error is."""
        lasting = self.sizes.memory or self.sizes.fading or len(self.values) < 4
        return bool(lasting) and self.blur is not None

    @property
    def slow(self) -> float:
        """For noise that wanders slowly, the readings that are worth one. Otherwise 1.

        Such noise is left unfiltered: it may well be the model's error, and filtering would then
        trade the fit's level for its quick wiggles. Row: data/streambed.
        """
        if not self.sizes.memory or self.sizes.memory[0] < _SLOW:
            return 1.0
        return float(2 * autocorrelation(len(self.values), *self.sizes.memory).sum() - 1)

    @property
    def limits(self) -> tuple[float, float]:
        low, high = (self.values[self.clipped == side] for side in (-1, 1))
        return low.max(initial=-np.inf), high.min(initial=np.inf)

    @cached_property
    def expected(self) -> Readings:
        return self.calibration(self.signal)

    @cached_property
    def lit(self) -> Readings:
        """What a change of any gain multiplies."""
        return self.calibration.gain * self.signal

    @cached_property
    def variance(self) -> Readings:
        """Of each reading, relative to `noise**2`."""
        if self.bars is not None:
            return np.nan_to_num((self.bars / self.stated) ** 2, nan=1.0)
        return self.variance_at(self.lit) + _QUIETEST * bool(self.sizes.variances)

    @cached_property
    def stated(self) -> float:
        """The typical error bar."""
        assert self.bars is not None
        return float(np.nanmedian(self.bars))

    def variance_at(self, level: Readings) -> Readings:
        if not self.sizes.variances:
            return np.ones(level.shape)
        return np.tensordot(self.sizes.variances, self.powers(level), 1)

    def powers(self, level: Readings) -> Float[np.ndarray, "3 frame segment 1 *sensor"]:
        """They span read noise, shot noise, noise in proportion, and that of crowded counts."""
        seen = np.abs(self.lit[self.used])
        s = ((np.abs(level) - seen.min()) / (np.ptp(seen) or 1.0)).clip(min=0)
        rest = (1 - s).clip(min=0)
        return np.stack([rest**2, 2 * s * rest, s**2])

    @cached_property
    def plain(self) -> Used:
        """The readings that show the noise: no limit is near, and its variance is not a floor."""
        (low, high) = self.limits
        margin = 2 * self.noise * np.sqrt(self.variance)
        plain = self.used & (self.clipped == 0)
        plain &= (low + margin < self.expected) & (self.expected < high - margin)
        if self.sizes.variances:
            plain &= self.variance > 2 * _QUIETEST
        return (
            plain if plain[1:].sum() > 0.05 * self.used.sum() else self.used & (self.clipped == 0)
        )

    @cached_property
    def _censored(self) -> tuple[Readings, Readings]:
        """Values and weights. For a clipped reading, Newton's for Tobin's (1958) likelihood."""
        values, deviation = np.nan_to_num(self.values), np.sqrt(self.variance)
        weights, at = self.used / deviation, np.nonzero(self.clipped)
        unit = self.clipped[at] * self.noise * deviation[at]
        beyond = ((self.expected[at] - values[at]) / unit).clip(-30, 30)
        slope = np.exp(-(beyond**2) / 2 - special.log_ndtr(beyond)) / math.sqrt(2 * math.pi)
        curvature = (slope * (slope + beyond)).clip(1e-3, 1)
        values[at] = self.expected[at] + unit * slope / curvature
        weights[at] *= np.sqrt(curvature)
        return values, weights

    @cached_property
    def errors(self) -> Readings:
        """The noise, and the whole effect of every gain and offset.

        A gain's prior is centred such that the mean of the gains is one, not of their inverses.
        """
        gains = self.calibration[:3]
        return self._censored[0] + (sum(gains) - len(gains) - 1) * self.lit

    def in_time(self, used: Used) -> Chain:
        """The filters that act on each pixel's series, but for its gain and offset."""
        chain = Chain(self._censored[1] * used)
        if self.sizes.memory and self.slow == 1:
            planned = Autoregression.planned(lags_in_time(used.shape), used & (self.clipped == 0))
            chain = chain.then(planned(correlations_in_time(len(used), *self.sizes.memory)))
        return chain

    def by_pixel(self, used: Used) -> Chain:
        sizes = np.array([self.sizes.pixel_gain, self.sizes.pixel_offset]) / self.noise
        return deflated(self.in_time(used), self.lit, *sizes)

    def chain(self, used: Used) -> Chain:
        chain = self.by_pixel(used)
        if self.blur is None:
            return chain
        planned = Autoregression.planned(lags_in_space(used.shape), used & (self.clipped == 0))
        return chain.then(planned(self.blur))

    @cached_property
    def shared(self) -> Shared:
        return Shared(self.lit, _lighting(self.values.shape[3:])[0])

    def prior(self, sizes: Sizes) -> Matrix:
        """A square root of the covariance of the shared effects, in units of the noise."""
        frames = len(self.values)
        age = np.linspace(0, 1, frames)
        fading = np.outer(age, age) + _WANDER**2 * np.minimum.outer(age, age)
        flicker = (sizes.flicker**2 + 1e-16) * np.eye(frames)
        gains = (sizes.fading + sizes.unseen) ** 2 * fading + flicker
        others = [sizes.background] * frames, sizes.lighting * _lighting(self.values.shape[3:])[1]
        root = np.diag(np.concatenate([np.zeros(frames), *others]))
        root[:frames, :frames] = np.linalg.cholesky(gains)
        return root / self.noise

    def effects(self, chain: Chain) -> Effects:
        """The most probable shared effects."""
        if not self.sizes.shared:
            return np.zeros((self.values.shape[1], self.shared.count))
        root, gram = self.prior(self.sizes), self.shared.gram(chain)
        pull = self.shared.transposed(chain.transposed(chain(self.errors))) @ root
        matrix = np.eye(len(root)) + root.T @ gram @ root
        return np.linalg.solve(matrix, pull[..., None])[..., 0] @ root.T

    def calibrated(self, used: Used, effects: Effects | None = None) -> "Detector":
        """With the gains and offsets that these readings show: one step of Newton's method."""
        sizes, old = self.sizes, self.calibration
        effects = self.effects(self.chain(used)) if effects is None else effects
        chain = self.in_time(used)
        scales = np.array([sizes.pixel_gain, sizes.pixel_offset])
        own = np.zeros((2, *used.shape[1:]))
        if scales.any():
            shapes = (self.lit, np.ones(used.shape))
            columns = np.stack([s / self.noise * chain(a) for s, a in zip(scales, shapes)], -1)
            gram = np.einsum("t...i,t...j->...ij", columns, columns) + np.eye(2)
            pull = np.einsum("t...i,t...->...i", columns, chain(self.errors - self.shared(effects)))
            own = np.moveaxis(np.linalg.solve(gram, pull[..., None])[..., 0] * scales, -1, 0)
            own /= self.noise

        def stepped(gain: Readings, total: Readings, present: float) -> Readings:
            return gain * (2 + total - gain).clip(0.2, 5) if present else 1.0

        frame_gain, frame_offset, lighting = self.shared.parts(effects)
        calibration = Calibration(
            stepped(old.frame_gain, frame_gain, sizes.flicker + sizes.fading),
            stepped(old.pixel_gain, own[0], sizes.pixel_gain),
            stepped(old.lighting, lighting, sizes.lighting),
            frame_offset if sizes.background else 0.0,
            own[1] if sizes.pixel_offset else 0.0,
        )
        return replace(self, calibration=calibration)

    def recalibrated(self, used: Used) -> "Detector":
        """After the signal has moved, which takes a second step."""
        return self.calibrated(used).calibrated(used)

    def whitening(self, within: Used) -> Whitening:
        used, ndim = self.used & within, self.values.ndim - 3
        chain, shared, mixing = self.chain(used), None, None
        log_determinant = chain.log_determinant
        if self.sizes.shared:
            shared, root = self.shared, self.prior(self.sizes)
            identity = np.eye(len(root))
            lower = np.linalg.cholesky(identity + root.T @ shared.gram(chain) @ root)
            mixing = root @ np.linalg.solve(lower @ (lower.mT + identity), root.T)
            log_determinant -= np.log(np.diagonal(lower, 0, 1, 2)).sum()
        gain = np.broadcast_to(self.calibration.gain, used.shape)
        count = int(np.sum(used & (self.clipped == 0)))
        correlated = np.array([bool(self.sizes.memory), *[self.blur is not None] * ndim])
        rest = (np.zeros(used.shape), count, 0.0, correlated, log_determinant)
        whitening = Whitening(gain, self.errors + self.lit, chain, shared, mixing, *rest)
        whitening = self._tilted(whitening, used) if shared else whitening
        if self.blur is None and not self.sizes.variances:
            return whitening
        found = np.sum(whitening(self.signal) ** 2) / max(count, 1)
        return replace(whitening, deficit=max(self.noise**2 - found, 0.0))

    def _tilted(self, whitening: Whitening, used: Used) -> Whitening:
        """A brighter first frame would let the initial state shrink, as its prior would like.

        That prior was scaled to this very frame, so it says nothing of the gain. Among many pixels
        its pull would bias any rate of decay, and this term cancels it.
        """
        first = used.reshape(*used.shape[:2], -1).any(axis=2).argmax(axis=0)
        root = self.prior(self.sizes) * self.noise
        centre = -np.reshape(self.shrinking, (-1, 1)) * (root[first] @ root.T)
        tilt = whitening.filtered(self.shared(centre))
        constant = np.sum(tilt**2) / self.noise**2 / 2
        return replace(whitening, tilt=tilt, log_determinant=whitening.log_determinant + constant)


def deflated(chain: Chain, lit: Readings, gain: float, offset: float) -> Chain:
    """With each pixel's gain and offset integrated out. Their sizes are in units of the noise."""
    # Both or neither, so that fewer programs are compiled.
    for size, shape in ((gain, lit), (offset, np.ones(lit.shape))) if gain or offset else ():
        chain = chain.then(Deflation(size * chain(shape)))
    return chain


@cache
def _lighting(shape: tuple[int, ...]) -> tuple[Float[np.ndarray, "wave pixel"], np.ndarray]:
    """The longest cosines but for the constant, and the share of the lighting that each has."""
    counts = [max(1, min(_WAVES[len(shape) - 1], size // 4)) for size in shape]
    orders = np.array([*np.ndindex(*counts)])[1:]
    waves: np.ndarray = np.ones((1, 1))
    for count, size in zip(counts, shape):
        waves = np.kron(waves, np.cos(np.pi * np.outer(range(count), np.arange(size) + 0.5) / size))
    shares = 1 / (1 + (orders**2).sum(axis=1))
    return waves[1:] / waves[1:].std(axis=1, keepdims=True), shares / (np.linalg.norm(shares) or 1)
