"""Letting the residuals say what spoiled the measurements, and refitting until that settles.

Rows: errors/*, and the files of cases/instruments.
"""

import math

import numpy as np

from percnn_jax._posterior.errors.instrument import Detectors
from percnn_jax._search.decide import decide, decide_by_evidence
from percnn_jax._search.errors.detectors import (
    detectors_of,
    diagnosed,
    is_suspicious,
    known_errors,
    with_errors,
)
from percnn_jax._search.errors.outliers import without_outliers
from percnn_jax._search.errors.pattern import is_stopped, restarted, with_pattern
from percnn_jax._search.errors.significance import Wanted
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.forecast import forecast
from percnn_jax._search.rounds import refit
from percnn_jax._solver.monitor import Monitor

_GROSS = {"outliers", "clipped"}  # No missing term could pass for these.
_REFITS = 8
_SETTLED = 1.0, 2e-3  # A fall in the loss that ends the refits: in all, or for each reading.
_LEVEL = 0.5  # A pull on the gains, in standard errors, that moves a weight by about half that.
_ASTRAY = 0.05  # A loss of evidence for each reading that shows the refits going astray.


def is_spoiled(fit: Estimate, wanted: Wanted) -> bool:
    """Whether there is any sign of more than white noise."""
    signs = (d and is_suspicious(fit, f, d, wanted) for f, d in enumerate(detectors_of(fit)))
    return any(signs) or bool(with_pattern(fit, wanted, ()))


def choose_errors(fit: Estimate, wanted: Wanted, monitor: Monitor, *, law: bool) -> Estimate:
    """Unless the equation is a stated `law`, what it may yet explain is left to it."""
    monitor.stage = "modelling the errors"
    if any(known := known_errors(fit)):  # Until they are allowed for, false parts would show.
        known = tuple(each and without_outliers(each, wanted) for each in known)
        fit = refit(with_errors(fit, known), monitor)
    plain, tried = fit, wanted
    gross = Wanted({*wanted.allowed} & _GROSS)
    first = diagnosed(fit, wanted, sweeps=3)
    if patterned := with_pattern(fit, wanted, first):
        if is_stopped(fit):  # Or the start would take the pattern back. Row: data/assay10.
            tried = wanted._replace(required={*wanted.required, "pattern"})
        fit = refit(restarted(with_errors(fit, patterned)), monitor, rounds=2)
        first = diagnosed(fit, tried, sweeps=3)
    if not (law or wanted.required) and any(d and d.smooth for d in first):
        fit, tried = plain, gross
        first = diagnosed(fit, tried, sweeps=3)
    fit = _settled(fit, first, tried, monitor)
    certain = wanted.required or fit.problem.instrument.parts <= {*_GROSS, "sigma"}
    if certain or _is_better(fit, plain, monitor, law=law):
        return fit
    return _settled(plain, diagnosed(plain, gross, sweeps=2), gross, monitor)


def _is_better(fit: Estimate, plain: Estimate, monitor: Monitor, *, law: bool) -> bool:
    """By its evidence, or else by its forecast."""
    instrument = fit.problem.instrument
    text = f"Allow for these errors: {', '.join(sorted(instrument.parts))}"
    # Filtering can stress the detail that lasts until it stops diffusion. Run: measured, assay14.
    if is_stopped(fit, 0) and not is_stopped(plain, 0):
        text += ", though that stops diffusion"
        return decide(monitor, "errors", text, plain.misfit, math.inf, 1)
    # A free model can trade its growth for a lamp's. Only a forecast shows that.
    traded = not law and any(d and d.sizes.fading for d in instrument.detectors)
    gain = fit.evidence - plain.evidence
    if not traded and decide_by_evidence(monitor, "errors", text, plain, gain):
        return True
    before, after = (f.misfit if (f := forecast(e, monitor)) else math.inf for e in (plain, fit))
    return decide(monitor, "forecast", text, before, after, 1.0)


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
        if not left or (fit.gain < enough and _parts(old) == _parts(new) and _is_level(fit)):
            break
        new = diagnosed(fit, wanted, sweeps=2)
    parts = [_parts(each.problem.instrument.detectors) for each in (fit, best or fit)]
    return best if best and parts[0] != parts[1] else fit


def _is_level(fit: Estimate) -> bool:
    """Whether the gains were freed of the prior's pull as it is now. See `Detector.shrinking`."""
    pairs = zip(fit.problem.instrument.detectors, detectors_of(fit))
    left = [
        (new.shrinking - old.shrinking) * old.sizes.flicker for old, new in pairs if old and new
    ]
    return all(abs(np.sum(each)) < _LEVEL * math.sqrt(np.size(each)) for each in left)


def _parts(detectors: Detectors) -> list[tuple[int, list[str]]]:
    return [(f, each.parts) for f, each in enumerate(detectors) if each]
