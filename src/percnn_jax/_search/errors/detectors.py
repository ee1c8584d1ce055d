"""A fit's detectors: as it has them, and as its residuals show them."""

from dataclasses import replace
from functools import cache
from itertools import starmap

import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._posterior.errors.detector import Detector
from percnn_jax._posterior.errors.instrument import Detectors, Instrument
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.unknowns import START, Field, Latent, States
from percnn_jax._search.errors.changes import changes_of
from percnn_jax._search.errors.diagnose import diagnose
from percnn_jax._search.errors.screen import looks_white
from percnn_jax._search.errors.shared import can_share
from percnn_jax._search.errors.significance import Wanted
from percnn_jax._search.estimate import Estimate

_EXACT = 2e-3  # A misfit so small that it is the solver's, and no instrument's.


def with_errors(fit: Estimate, detectors: Detectors) -> Estimate:
    errors = Instrument(fit.problem.setup, detectors)
    return replace(fit, problem=replace(fit.problem, errors=errors))


def known_errors(fit: Estimate) -> Detectors:
    """Error bars and limits, which need no residuals."""
    return tuple(d if d and {"sigma", "clipped"} & {*d.parts} else None for d in detectors_of(fit))


def detectors_of(fit: Estimate) -> Detectors:
    signal = fit.problem.setup.devices.get(fit.plan.signal)
    return shrunk_to(fit, fit.problem.instrument.at(signal, fit.noise), fit.z)


def shrunk_to(fit: Estimate, detectors: Detectors, z: Latent) -> Detectors:
    """With the pull that the prior has at z, on the scale of the fit's initial state."""
    prior, get = fit.problem.start.prior, fit.problem.setup.devices.get
    slopes = get(_shrinking(prior, fit.z.fields[START], z.fields[START]))
    return tuple(d and replace(d, shrinking=own) for d, own in zip(detectors, slopes.T))


@program
def _shrinking(start: Field, fitted: States, z: States) -> Float[Array, "segment field"]:
    return (z * start.steer(start(fitted))).reshape(*z.shape[:2], -1).sum(axis=2)


def diagnosed(fit: Estimate, wanted: Wanted, sweeps: int) -> Detectors:
    changes = cache(lambda: changes_of(fit))
    sharing = can_share(fit.record.values.shape) and {"flicker", "pattern"} & {*wanted.allowed}

    def of(f: int, detector: Detector | None) -> Detector | None:
        if not (detector and is_suspicious(fit, f, detector, wanted)):
            return None
        found = diagnose(detector, changes()[:, :, :, [f]] if sharing else None, wanted, sweeps)
        readmits = (found.used != fit.record.present[:, :, [f]]).any()
        return found if found.parts or readmits else None

    return tuple(starmap(of, enumerate(detectors_of(fit))))


def is_exact(fit: Estimate) -> np.ndarray:
    """For each field. The noise is never taken to be below the finest detail that counts."""
    exact = fit.noise <= max(_EXACT, fit.record.finest) * fit.record.scale
    return exact | (fit.misfit < _EXACT / 4)  # Clean but sparse data. Row: paper/S2-clean.


def is_suspicious(fit: Estimate, field: int, detector: Detector, wanted: Wanted) -> bool:
    if detector.parts or wanted.required:
        return True
    if not wanted.allowed or is_exact(fit)[field]:
        return False
    residuals = np.nan_to_num(detector.values - detector.signal)
    return not looks_white(residuals, detector.signal, detector.used)
