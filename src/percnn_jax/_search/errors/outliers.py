"""Readings and frames that the rest cannot explain."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, special

from percnn_jax._posterior.errors.detector import Detector
from percnn_jax._posterior.errors.whitening import Readings, Used
from percnn_jax._search.errors.screen import wild
from percnn_jax._search.errors.shared import FEWEST_PIXELS
from percnn_jax._search.errors.significance import Wanted

_MAD = 1 / special.ndtri(0.75)
_FINEST = 0.005  # Of the signal's deviation. Smaller residuals may be the grid's.
_SPECK = 0.1  # The most of the view's width that a lasting fault covers.
_BAD_GAIN, _BAD_SHARE = 6.0, 0.3  # In deviations of the frames' gains; of a frame's readings.


def without_outliers(detector: Detector, wanted: Wanted) -> Detector:
    """Unless they are required, one reading must be too wild for chance before any is dropped."""
    if "outliers" not in wanted.allowed:
        return detector
    present, plain = np.isfinite(detector.values), detector.plain
    residuals = np.nan_to_num(detector.values - detector.expected)
    residuals[detector.clipped * residuals < 0] = 0.0  # The signal may lie far beyond a limit.
    variance = detector.variance
    if detector.bars is None:  # Counts have a long upper tail (Anscombe, 1948).
        variance = np.maximum(variance, detector.variance_at(detector.lit + residuals / 2))
    variance = variance + _uncalibrated(detector) / detector.noise**2
    e = residuals / np.sqrt(variance)
    standard = np.abs(residuals / np.sqrt(detector.variance))[plain]
    noise = max(_MAD * np.median(standard), _FINEST * detector.lit[present].std())
    noise = max(noise, np.sqrt(np.mean(standard[standard < 8 * noise] ** 2)) * 0.9)
    levels = np.unique(detector.values[present][:5000])
    step = np.diff(levels).min(initial=np.inf) if len(levels) > 1 else 0.0
    e = np.sign(e) * (np.abs(e) - step / np.sqrt(variance)).clip(min=0) / noise  # For rounding.

    sure = _isolated(detector, e, wild(present.sum()), residuals)
    bad = _bad_frames(detector, sure)
    if (sure & ~bad).any() or "outliers" in wanted.required:
        # Now a reading goes if it is more probably wild than not.
        odds = max(np.sum(sure & ~bad), 1) / present.sum()
        threshold = min(wild(present.sum()), -special.ndtri(odds / 40))
        sure = _isolated(detector, e, threshold, residuals)
    return replace(detector, outliers=present & (sure | bad))


def _uncalibrated(detector: Detector) -> Readings:
    """The variance of gains and offsets that few readings show. Else none dropped could return."""
    sizes, used, squares = detector.sizes, detector.used, detector.lit**2
    by_pixel = sizes.pixel_gain**2 * squares + sizes.pixel_offset**2
    by_frame = sizes.flicker**2 * squares + sizes.background**2
    counts = used.sum(axis=0), used.sum(tuple(range(2, used.ndim)), keepdims=True)
    return by_pixel * (counts[0] < 3) + by_frame * (counts[1] < 3)


def _isolated(detector: Detector, e: Readings, threshold: float, residuals: Readings) -> Used:
    """A model errs smoothly, and over a stretch of both space and time. A fault does neither."""
    if not (found := np.abs(e) > threshold).any():
        return found
    at, calibration = np.nonzero(found), detector.calibration
    values = (detector.values - calibration(0)) / calibration.gain

    def around(array: np.ndarray) -> Float[np.ndarray, "axis 2 found"]:
        lags = np.eye(e.ndim, dtype=int)[[0, *range(3, e.ndim)], None] * [[1], [-1]]
        near = np.array(at) + lags[..., None]
        inside = ((near >= 0) & (near < np.array(e.shape)[:, None])).all(axis=2)
        return np.where(inside, array[*np.moveaxis(near, 2, 0) * inside], np.nan)

    def stands_out(level: np.ndarray) -> np.ndarray:
        return ~np.ma.filled((values[at] - level) * residuals[at] <= residuals[at] ** 2 / 2, False)

    good = np.ma.masked_invalid(around(np.where(found, np.nan, values)))
    jumps = stands_out(good.mean(axis=1)).any(axis=0)
    lone = stands_out(np.ma.median(np.ma.masked_invalid(around(values)), axis=(0, 1)))
    joined, spread = np.zeros((3,) * e.ndim, bool), np.zeros(e.shape, bool)
    joined[:, 1, 1] = True
    widest = np.maximum(3, _SPECK * np.array(e.shape[3:]))
    for sign in (1, -1):
        labels, _ = ndimage.label(sign * e > threshold, joined)
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            frames, _, _, *widths = (side.stop - side.start for side in box)
            if frames >= 3 and np.greater_equal(widths, widest).any():
                spread[box] |= labels[box] == label
    found[at] = lone | (jumps & ~spread[at])
    return found


def _bad_frames(detector: Detector, outliers: Used) -> Bool[np.ndarray, "frame segment *ones"]:
    """Those in which much is wild, or whose brightness is far from that of the frames around."""
    present, pixels = np.isfinite(detector.values), tuple(range(2, outliers.ndim))
    counts = present.sum(pixels)
    lit = detector.lit / detector.calibration.frame_gain * (present & (detector.clipped == 0))
    lit = np.where(outliers & (outliers.mean(pixels, keepdims=True) < _BAD_SHARE), 0, lit)
    values = np.nan_to_num(detector.values - detector.calibration(0))
    power = (lit**2).sum(pixels)
    gains = (lit * values).sum(pixels) / np.where(power, power, np.nan)
    bad = outliers.sum(pixels) > _BAD_SHARE * counts
    for own, gain, weight in zip(bad.T, gains.T, power.T):
        if len(seen := np.flatnonzero(np.isfinite(gain))) < 5:
            own[:] = False
            continue
        strays = gain[seen] - ndimage.median_filter(gain[seen], 5, mode="mirror")
        usual = _MAD * np.median(np.abs(np.diff(gain[seen]))) / np.sqrt(2)
        usual = np.maximum(usual, detector.noise / np.sqrt(weight[seen]))
        # Few frames tell little of what is usual: a median has 37% of their degrees of freedom.
        chance = -special.stdtrit(0.37 * len(seen), 0.005 / gains.size)
        own[seen] |= np.abs(strays) > np.maximum(max(_BAD_GAIN, chance) * usual, 0.15)
    bad &= (counts >= FEWEST_PIXELS) & (bad.sum(axis=0) <= 0.25 * (counts > 0).sum(axis=0))
    return np.expand_dims(bad, pixels)
