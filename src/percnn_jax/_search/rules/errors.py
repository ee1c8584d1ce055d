"""Letting the residuals say what spoiled the measurements, and refitting until that settles.

Rows: errors/*, and the files of cases/instruments.
"""

import math
from dataclasses import replace
from functools import cache
from itertools import starmap

import numpy as np

from percnn_jax._data.faults import fixed_pattern
from percnn_jax._posterior.detector import Detector, Sizes
from percnn_jax._posterior.instrument import Detectors, Instrument
from percnn_jax._search.decide import decide, decide_by_evidence
from percnn_jax._search.errors.changes import changes_of
from percnn_jax._search.errors.diagnose import diagnose
from percnn_jax._search.errors.outliers import without_outliers
from percnn_jax._search.errors.screen import looks_white
from percnn_jax._search.errors.shared import can_share
from percnn_jax._search.errors.significance import Wanted
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.forecast import forecast
from percnn_jax._search.rounds import refit
from percnn_jax._solver.monitor import Monitor

_REFITS = 8
_SETTLED = 1.0, 2e-3  # A fall in the loss that ends the refits: in all, or for each reading.
_ASTRAY = 0.05  # A loss of evidence for each reading that shows the refits going astray.
_EXACT = 2e-3  # A misfit so small that it is the solver's, and no instrument's.
_PERSISTS = 4.0  # The z-score of a fixed pattern. Correlated noise widens its spread.
_LIGHTING = 0.1  # A size that is ample.


def is_spoiled(fit: Estimate, wanted: Wanted) -> bool:
    """Whether there is any sign of more than white noise."""
    signs = (d and _suspicious(fit, f, d, wanted) for f, d in enumerate(detectors_of(fit)))
    return any(signs) or bool(_with_pattern(fit, wanted, ()))


def choose_errors(fit: Estimate, wanted: Wanted, monitor: Monitor, *, law: bool) -> Estimate:
    """Unless the equation is a stated `law`, what it may yet explain is left to it."""
    monitor.stage = "modelling the errors"
    if any(known := known_errors(fit)):  # Until they are allowed for, false parts would show.
        known = tuple(each and without_outliers(each, wanted) for each in known)
        fit = refit(with_errors(fit, known), monitor)
    plain, first = fit, diagnosed(fit, wanted, sweeps=3)
    tried = wanted
    if patterned := _with_pattern(fit, wanted, first):
        if _is_stopped(fit):  # Or the start would take the pattern back. Row: data/assay10.
            tried = wanted._replace(required={*wanted.required, "pattern"})
        fit = refit(_restarted(with_errors(fit, patterned)), monitor, rounds=2)
        first = diagnosed(fit, tried, sweeps=3)
    if not (law or wanted.required) and any(d and d.smooth for d in first):
        fit, tried = plain, _gross(wanted)
        first = diagnosed(fit, tried, sweeps=3)
    fit = _settled(fit, first, tried, monitor)
    parts = sorted({part for _, own in _parts(fit.problem.instrument.detectors) for part in own})
    if wanted.required or not {*parts} - {"outliers", "clipped", "sigma"}:
        return fit
    text = f"Allow for these errors: {', '.join(parts)}"
    # Filtering can stress the detail that lasts until it stops diffusion. Run: measured, assay14.
    if not _is_stopped(fit, 0) or _is_stopped(plain, 0):
        # A free model can trade its growth for a lamp's. Only a forecast shows that.
        traded = not law and any(d and d.sizes.fading for d in fit.problem.instrument.detectors)
        gain = fit.evidence - plain.evidence
        if not traded and decide_by_evidence(monitor, "errors", text, plain, gain):
            return fit
        errors = (f.misfit if (f := forecast(e, monitor)) else math.inf for e in (plain, fit))
        if decide(monitor, "forecast", text, next(errors), next(errors), 1.0):
            return fit
    else:
        decide(monitor, "errors", f"{text}, though that stops diffusion", plain.misfit, math.inf, 1)
    return _settled(plain, diagnosed(plain, _gross(wanted), sweeps=2), _gross(wanted), monitor)


def with_errors(fit: Estimate, detectors: Detectors) -> Estimate:
    errors = Instrument(fit.problem.setup, detectors)
    return replace(fit, problem=replace(fit.problem, errors=errors))


def known_errors(fit: Estimate) -> Detectors:
    """Error bars and limits, which need no residuals."""
    return tuple(d if d and {"sigma", "clipped"} & {*d.parts} else None for d in detectors_of(fit))


def detectors_of(fit: Estimate) -> Detectors:
    return fit.problem.instrument.at(fit.problem.setup.devices.get(fit.plan.signal), fit.noise)


def diagnosed(fit: Estimate, wanted: Wanted, sweeps: int) -> Detectors:
    changes = cache(lambda: changes_of(fit))
    sharing = can_share(fit.record.values.shape) and {"flicker", "pattern"} & {*wanted.allowed}

    def of(f: int, detector: Detector | None) -> Detector | None:
        if not (detector and _suspicious(fit, f, detector, wanted)):
            return None
        found = diagnose(detector, changes()[:, :, :, [f]] if sharing else None, wanted, sweeps)
        readmits = (found.used != fit.record.present[:, :, [f]]).any()
        return found if found.parts or readmits else None

    return tuple(starmap(of, enumerate(detectors_of(fit))))


def _settled(fit: Estimate, new: Detectors, wanted: Wanted, monitor: Monitor) -> Estimate:
    count, best = fit.record.counts.sum(), None
    enough = max(_SETTLED[0], _SETTLED[1] * count)
    for left in reversed(range(_REFITS)):
        old = fit.problem.instrument.detectors
        if not any((*old, *new)):
            break
        fit = refit(with_errors(fit, new), monitor)
        if best and not fit.evidence > best.evidence - _ASTRAY * count:
            return best
        best = max(best or fit, fit, key=lambda each: each.evidence)
        if not left or (fit.gain < enough and _parts(old) == _parts(new)):
            break
        new = diagnosed(fit, wanted, sweeps=2)
    parts = [_parts(each.problem.instrument.detectors) for each in (fit, best or fit)]
    return best if best and parts[0] != parts[1] else fit


def _is_stopped(fit: Estimate, deviations: float = 2.0) -> bool:
    """Whether a weight, such as a diffusivity, lies this near to a bound of zero."""
    weights, z = fit.problem.ansatz.weights, fit.problem.setup.devices.get(fit.z.weights)
    known = deviations and fit.dense and not fit.white
    near = deviations * np.sqrt(np.diag(fit.laplace.covariance)) if known else 0.0
    return bool(np.any(((weights.lower == 0) | (weights.upper == 0)) & (np.abs(z) <= near)))


def _gross(wanted: Wanted) -> Wanted:
    return Wanted({*wanted.allowed} & {"outliers", "clipped"})


def _parts(detectors: Detectors) -> list[tuple[int, list[str]]]:
    return [(f, each.parts) for f, each in enumerate(detectors) if each]


def _is_exact(fit: Estimate) -> np.ndarray:
    """For each field. The noise is never taken to be below the finest detail that counts."""
    exact = fit.noise <= max(_EXACT, fit.record.finest) * fit.record.scale
    return exact | (fit.misfit < _EXACT / 4)  # Clean but sparse data. Row: paper/S2-clean.


def _suspicious(fit: Estimate, field: int, detector: Detector, wanted: Wanted) -> bool:
    if detector.parts or wanted.required:
        return True
    if not wanted.allowed or _is_exact(fit)[field]:
        return False
    residuals = np.nan_to_num(detector.values - detector.signal)
    return not looks_white(residuals, detector.signal, detector.used)


def _with_pattern(fit: Estimate, wanted: Wanted, found: Detectors) -> Detectors:
    """A free start takes up a fixed pattern and stops diffusion, so the residuals may hide it.

    The sizes start ample, since from below they would never grow. Rows: data/assay10, data/frap.
    """
    record = fit.record
    if "pattern" not in wanted.allowed or record.intervals < 2:
        return ()
    sizes, stopped = np.zeros(len(record.scale)), _is_stopped(fit)
    for f in np.flatnonzero(record.measured):
        size, score = fixed_pattern(record.values[:, :, f].swapaxes(0, 1))
        lasts = found and (own := found[f]) and ("pattern" in own.parts or own.sizes.memory)
        shown = stopped or (lasts and score > 2)
        sizes[f] = max(size, record.noise[f]) if shown else size * (score > _PERSISTS)
    sizes *= (sizes > record.noise / 4) & ~_is_exact(fit)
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


def _restarted(fit: Estimate) -> Estimate:
    """From a prior of the initial state that does not take the pattern for detail."""
    detectors = fit.problem.instrument.detectors
    errors = np.array([np.hypot(d.noise, d.sizes.pixel_offset) if d else 0.0 for d in detectors])
    problem = replace(fit.problem, start=replace(fit.problem.start, errors=errors))
    weights = None if _is_stopped(fit) else problem.setup.devices.get(fit.z.weights)
    return replace(fit, problem=problem, z=problem.guess(weights))
