"""Finding a fixed pattern that the estimated initial state has taken up."""

from dataclasses import replace
from itertools import starmap

import numpy as np

from percnn_jax._data.faults import fixed_pattern
from percnn_jax._posterior.errors.detector import Detector, Sizes
from percnn_jax._posterior.errors.instrument import Detectors
from percnn_jax._search.errors.detectors import detectors_of, is_exact
from percnn_jax._search.errors.shared import can_share
from percnn_jax._search.errors.significance import Wanted
from percnn_jax._search.estimate import Estimate

_PERSISTS = 4.0  # The z-score of a fixed pattern. Correlated noise widens its spread.
_LIGHTING = 0.1  # A size that is ample.


def with_pattern(fit: Estimate, wanted: Wanted, found: Detectors) -> Detectors:
    """A free start takes up a fixed pattern and stops diffusion, so the residuals may hide it.

    The sizes start ample, since from below they would never grow. Rows: data/assay10, data/frap.
    """
    record = fit.record
    if "pattern" not in wanted.allowed or record.intervals < 2:
        return ()
    sizes, stopped = np.zeros(len(record.scale)), is_stopped(fit)
    for f in np.flatnonzero(record.measured):
        size, score = fixed_pattern(record.values[:, :, f].swapaxes(0, 1))
        lasts = found and (own := found[f]) and ("pattern" in own.parts or own.sizes.memory)
        shown = stopped or (lasts and score > 2)
        sizes[f] = max(size, record.noise[f]) if shown else size * (score > _PERSISTS)
    sizes *= (sizes > record.noise / 4) & ~is_exact(fit)
    lighting = _LIGHTING * (record.values.ndim > 4 and can_share(record.values.shape))

    def patterned(f: int, detector: Detector | None) -> Detector | None:
        if not (detector and sizes[f]):
            return detector if detector and detector.parts else None
        own = (found[f] if found else None) or detector
        level = np.sqrt(np.mean(detector.signal**2))
        uneven = stopped or own.sizes.lighting or own.blur is not None
        light = lighting * bool(uneven)
        ample = Sizes(pixel_gain=sizes[f] / level, pixel_offset=sizes[f], lighting=light)
        ample = ample._replace(flicker=own.sizes.flicker, unseen=own.sizes.unseen)
        noise = min(detector.noise, record.noise[f])
        return replace(detector, outliers=own.outliers, sizes=ample, noise=noise)

    return tuple(starmap(patterned, enumerate(detectors_of(fit)))) if sizes.any() else ()


def restarted(fit: Estimate) -> Estimate:
    """From a prior of the initial state that does not take the pattern for detail."""
    detectors = fit.problem.instrument.detectors
    errors = np.array([np.hypot(d.noise, d.sizes.pixel_offset) if d else 0.0 for d in detectors])
    problem = replace(fit.problem, start=replace(fit.problem.start, errors=errors))
    weights = None if is_stopped(fit) else problem.setup.devices.get(fit.z.weights)
    return replace(fit, problem=problem, z=problem.guess(weights))


def is_stopped(fit: Estimate, deviations: float = 2.0) -> bool:
    """Whether a weight, such as a diffusivity, lies this near to a bound of zero."""
    weights = fit.problem.ansatz.weights
    z = fit.problem.setup.devices.get(fit.z.weights)
    known = deviations and fit.dense and not fit.white
    near = deviations * np.sqrt(np.diag(fit.laplace.covariance)) if known else 0.0
    return bool(np.any(((weights.lower == 0) | (weights.upper == 0)) & (np.abs(z) <= near)))
