"""Warnings about what the residuals show: the cause, its size, what was done, and what to try."""

import math
from collections.abc import Mapping

import numpy as np

from percnn_jax._posterior.errors.detector import Detector
from percnn_jax._search.errors.detectors import diagnosed
from percnn_jax._search.errors.significance import Wanted
from percnn_jax._search.estimate import NEGLIGIBLE, Estimate
from percnn_jax._search.missing import Missing, missing_term
from percnn_jax._symbolic.printing import to_text
from percnn_jax._tasks.findings.intervals import Intervals

UNEXPLAINED = 0.9  # Residuals this large, relative to the fields, leave no dynamics to speak of.
_WILD_KURTOSIS = 20.0  # Gaussian noise has 3, and with one value in 100 at ten deviations 27.
_SMOOTH = 0.85  # Neighbours this alike in space and in time are no instrument's noise.
_MOSTLY, _ALL = 0.5, 0.85  # Shares of what is unexplained.


def residual_doubts(
    fit: Estimate, settings: Mapping[str, object], intervals: Intervals | None, *, probe: bool
) -> list[str]:
    """With `probe`, it looks for a term that the equation lacks."""
    judged = fit.corrected or fit
    if fit.misfit > UNEXPLAINED and not fit.far_off:
        return [
            "The model explains almost none of the measurements, which look like noise. Check that "
            "the right file and field were read, and do not rely on the equation."
        ]
    noisy = fit.noise > NEGLIGIBLE * fit.record.scale
    wild = noisy & (judged.plan.summary.kurtosis > _WILD_KURTOSIS)
    detectors = [each for each in judged.problem.instrument.detectors if each]
    parts = judged.problem.instrument.parts
    if settings.get("errors") and not fit.far_off and (wild.any() or not judged.white):
        shown = [each for each in diagnosed(judged, Wanted(), sweeps=3) if each]
        ignored = {part for each in shown for part in each.parts} - parts
        if ignored and not any(each.smooth for each in shown):
            return [
                f"The residuals show what --errors leaves out: {', '.join(sorted(ignored))}. "
                "They may have biased the answer. Add them, or use --errors auto."
            ]
    if judged.white and not parts & {"flicker", "pattern", "correlated"}:
        return [_patches(judged)] if wild.any() else []

    missing = missing_term(judged) if probe else None
    large = judged.misfit > NEGLIGIBLE
    wrong = not judged.white or any(_is_smooth(each) and large for each in detectors)
    if intervals and any(each.smooth for each in detectors):
        wrong |= bool(intervals.drifting) and large
    if missing and intervals and missing.share > (_MOSTLY if "correlated" in parts else _ALL):
        wrong |= any(each.smooth for each in detectors) or intervals.moved_by(missing.shift)
    return [_structure(judged, missing, intervals)] if wrong else []


def _is_smooth(detector: Detector) -> bool:
    if not (detector.sizes.memory and detector.blur is not None):
        return False
    decay, share, _ = detector.sizes.memory
    alike = min(decay * share, detector.blur[0, 1:].max())
    return alike > _SMOOTH * min(1, len(detector.values) / 12)


def _structure(fit: Estimate, missing: Missing | None, intervals: Intervals | None) -> str:
    setup, record = fit.problem.setup, fit.record
    errors = fit.problem.instrument.values - setup.devices.get(fit.plan.signal)
    size, noise = (
        math.sqrt(np.nanmean(np.square(each)))
        for each in (
            errors / record.per_field(record.scale),
            (record.noise / record.scale)[record.measured],
        )
    )
    text = (
        f"The equation leaves a pattern in the residuals, of {size:.1%} of the fields' deviation "
        f"where the noise has {min(noise, size):.1%}. "
    )
    if missing and missing.share > _MOSTLY / 2:
        text += (
            f"A term in {to_text(missing.term)} for {missing.field}_t would explain "
            f"{missing.share:.0%} of it. Add that, or let discover look for the equation."
        )
    elif intervals and (drifting := intervals.drifting):
        text += (
            f"{' and '.join(drifting)} would differ on a shorter record, as if something changed "
            f'with time. Try --vary "{next(iter(drifting))}(t)", or look for a driver or a field '
            "that is missing."
        )
    elif not setup.edges and not all(setup.grid.periodic):
        text += "No simple term explains it. Try --boundary open, or look for a driver or a field."
    else:
        text += "No simple term explains it. Look for a driver or a field that is missing."
    if intervals:
        text += " The intervals were widened, but cannot hold if the equation is wrong."
    return text


def _patches(fit: Estimate) -> str:
    summary = fit.plan.summary
    return (
        f"The residuals are far larger in a few patches than elsewhere (kurtosis "
        f"{np.nanmax(summary.kurtosis):.0f}, where noise has 3). They last too long and spread too "
        "far to be dropped as outliers. If they are faults, mark them as missing and fit again."
    )
