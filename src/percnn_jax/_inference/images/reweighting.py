"""Which readings of an image are wild, and what the clipped ones count for."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from percnn_jax._inference.images.calibration import Calibration
from percnn_jax._model.noise import Mask, Noise, Values

_REACH = 2  # Of the neighbours, along each axis.


def reweighted(calibration: Calibration, *, robust: bool) -> Noise:
    scene, variances = calibration.scene, calibration.errors.variances
    expected, spreads = calibration.expected + calibration.strays, calibration.spreads
    noise, wild = scene.noise, scene.noise.wild
    if robust:
        # Counts have a long upper tail (Anscombe, 1948).
        halfway = np.where(noise.present, (scene.signal + noise.values / scene.gain) / 2, 0)
        tail = calibration.within(replace(scene, signal=halfway)).errors.variances - variances
        far = noise.wild_values(variances, expected, spreads + tail.clip(min=0))
        errors = np.where(noise.present & (noise.clipped == 0), noise.values - expected, np.nan)
        whole = far.all(axis=2, keepdims=True, where=noise.present)
        whole &= far.sum(2, keepdims=True) > 1
        wild = far & (whole | _alone(errors, far & ~whole, scene.frames.lattice.shape))
        # Where most frames are wild, it is the model that is.
        wild &= ~whole | (whole.mean(axis=0) < 0.25)
        wild |= noise.wild_frames(scene.gain, expected)
    return noise.reweighted(wild, variances, expected, spreads)


def _alone(errors: Values, among: Mask, shape: tuple[int, ...]) -> Mask:
    """A model errs smoothly in both space and time. A fault stands out in one of them."""
    alone, size = np.zeros(among.shape, bool), 2 * _REACH + 1
    frames, chosen = (array.reshape(*array.shape[:2], *shape) for array in (errors, among))
    for axes in (0,), tuple(range(2, frames.ndim)):
        margins = [(_REACH * (axis in axes),) * 2 for axis in range(frames.ndim)]
        padded = np.pad(frames, margins, constant_values=np.nan)
        windows = sliding_window_view(padded, [size] * len(axes), axes)[chosen]
        with warnings.catch_warnings(action="ignore"):  # Of windows that hold no reading.
            usual = np.nanmedian(windows.reshape(len(windows), size ** len(axes)), axis=1)
        alone[among] |= ~(usual / errors[among] > 1 / 4)
    return alone
