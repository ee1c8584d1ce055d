"""Readings and frames that the rest cannot explain."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool
from scipy import ndimage, special

from percnn_jax._posterior.detector import Detector
from percnn_jax._posterior.whitening import Readings, Used, neighbour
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


def _isolated(detector: Detector, e: Readings, threshold: float, residuals: Readings) -> Used:
    """A model errs smoothly, and over a stretch of both space and time. A fault does neither."""
    found, values = np.abs(e) > threshold, np.nan_to_num(detector.values - detector.calibration(0))
    if not found.any():
        return found
    good, jumps = np.isfinite(detector.values) & ~found, np.zeros(found.shape, bool)
    values = np.where(good, values / detector.calibration.gain, 0)
    own = (detector.values - detector.calibration(0)) / detector.calibration.gain
    for axis in (0, *range(3, e.ndim)):
        lags = [tuple(step * (a == axis) for a in range(e.ndim)) for step in (1, -1)]
        total, count = (sum(neighbour(a, lag) for lag in lags) for a in (values, 1.0 * good))
        jump = own - total / np.maximum(count, 1)
        jumps |= (count == 0) | (jump * residuals > residuals**2 / 2)
    joined = np.zeros((3,) * e.ndim, bool)
    joined[:, 1, 1], widest = True, np.maximum(3, _SPECK * np.array(e.shape[3:]))
    for sign in (1, -1):
        labels, _ = ndimage.label(sign * e > threshold, joined)
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            frames, _, _, *widths = (side.stop - side.start for side in box)
            cluster = labels[box] == label
            if frames >= 3 and np.greater_equal(widths, widest).any() and cluster.sum() >= 7:
                found[box] &= ~cluster
    return found & jumps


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
        own[seen] |= np.abs(strays) > np.maximum(_BAD_GAIN * usual, 0.15)
    bad &= (counts >= FEWEST_PIXELS) & (bad.sum(axis=0) <= 0.25 * (counts > 0).sum(axis=0))
    return np.expand_dims(bad, pixels)
