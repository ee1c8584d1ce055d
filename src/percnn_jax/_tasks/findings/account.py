"""A plain account of what spoiled the measurements, and of what was done about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from percnn_jax._posterior.errors.detector import Detector
from percnn_jax._search.estimate import Estimate
from percnn_jax._tasks.findings.intervals import Intervals

Account = dict[str, dict[str, Any]]
Finding = tuple[str, dict[str, Any], str]
"""The part; its sizes, of which the first is the main one; and a sentence."""


def account(fit: Estimate, intervals: Intervals | None) -> Account:
    setup, errors = fit.problem.setup, Account()
    for detector, source in zip(fit.instrument.detectors, setup.sources):
        if detector is None or source is None:
            continue
        name = setup.readings.data.fields[source]
        slope = setup.readings.slopes[source]
        for part, sizes, text in _findings(detector, fit.record.times, slope):
            entry = errors.setdefault(part, {"size": 0.0, "fields": {}, "text": ""})
            named = f"{name}: " * (len(setup.readings.data.fields) > 1)
            entry["size"] = max(entry["size"], abs(next(iter(sizes.values()))))
            entry["fields"][name], entry["text"] = sizes, f"{entry['text']} {named}{text}".strip()
    if fit.corrected and not fit.white and fit.corrected.white:
        size = float(np.sqrt(max(fit.misfit**2 - fit.corrected.misfit**2, 0)))
        text = (
            f"The model's grid errs by {size:.2%} of the fields' deviation, which shows beside the "
            "noise. Any intervals allow for it, and a higher --refine would narrow them."
        )
        errors["grid"] = {"size": size, "text": text}
    elif intervals and (blurred := intervals.blurred):
        size = max(blurred.values())
        text = (
            f"A grid twice as fine would move {', '.join(blurred)} by up to {size:.2%}. The "
            "intervals allow for that, and a higher --refine would narrow them."
        )
        errors["grid"] = {"size": size, "text": text}
    if intervals and (drifting := intervals.drifting):
        moves = ", ".join(f"{name} = {value:.4g}" for name, value in drifting.items())
        size = max(
            abs(v - fit.values[n]) / max(abs(v), abs(fit.values[n])) for n, v in drifting.items()
        )
        text = (
            f"Without the last quarter of the record, the fit gives {moves}. Chance does not "
            "explain that, so the intervals were widened."
        )
        errors["drift"] = {"size": size, "text": text}
    return errors


def _findings(detector: Detector, times: np.ndarray, slope: float) -> Iterator[Finding]:
    sizes, calibration, unit = detector.sizes, detector.calibration, abs(float(slope))
    present, noise = np.isfinite(detector.values), unit * float(detector.noise)
    if detector.bars is not None:
        ratio = float(detector.noise / detector.stated)
        done = "so the intervals were widened to match" if ratio > 1.05 else "which were kept"
        text = f"The residuals are {ratio:.2f} times the stated error bars, {done}."
        yield "sigma", {"ratio": ratio}, text
    if "outliers" in detector.parts:
        whole = (present & ~detector.used).all(axis=tuple(range(2, present.ndim)), where=present)
        whole &= present.reshape(*whole.shape, -1).sum(axis=2) > 1
        frames = times[whole].tolist()
        count = int(detector.outliers[~whole].sum())
        what = [f"{count} wild value(s)"] * bool(count)
        what += [f"the frame(s) at t = {', '.join(f'{t:g}' for t in frames)}"] * bool(frames)
        share = float(detector.outliers.sum() / present.sum())
        text = f"Left out {' and '.join(what)}, which the rest cannot explain: {share:.1%} of all."
        yield "outliers", {"share": share, "values": count, "frames": frames}, text
    if sizes.variances:
        low, high = (
            noise * np.sqrt(np.quantile(detector.variance[detector.used], [0, 1]))
        ).tolist()
        text = (
            f"The noise depends on the signal, from {low:.3g} to {high:.3g}, as counting noise "
            "does. Each value was weighted by its own."
        )
        yield "counts", {"highest": high, "lowest": low}, text
    if "flicker" in detector.parts:
        gains = np.broadcast_to(calibration.frame_gain, (*times.shape, *[1] * (present.ndim - 2)))
        gains, offset = gains.reshape(times.shape)[:, 0], unit * float(sizes.background)
        trend = np.polyval(np.polyfit(np.arange(len(gains)), gains, 1), [0, len(gains) - 1])
        fading = float(1 - trend[1] / trend[0]) if sizes.fading else 0.0
        what = [f"varies by {sizes.flicker:.1%} from frame to frame"] * bool(sizes.flicker)
        what += [f"{'fades' if fading > 0 else 'grows'} by {abs(fading):.1%}"] * bool(sizes.fading)
        what += [f"has a background that shifts by {offset:.3g}"] * bool(offset)
        text = f"The brightness {' and '.join(what)}. Each frame was corrected."
        text += " If that change is real, give the equation a term for it." * bool(sizes.fading)
        size = float(np.std(gains)) or offset
        yield (
            "flicker",
            {
                "spread": size,
                "flicker": float(sizes.flicker),
                "fading": fading,
                "background": offset,
            },
            text,
        )
    if "pattern" in detector.parts:
        gain, light, offset = map(
            float, (sizes.pixel_gain, sizes.lighting, unit * sizes.pixel_offset)
        )
        what = [f"a gain that varies by {gain:.1%}"] * bool(gain)
        what += [f"an offset that varies by {offset:.3g}"] * bool(offset)
        what += [f"lighting that is uneven by {light:.1%}"] * bool(light)
        text = f"The pixels or sensors have {' and '.join(what)}. Each was corrected."
        size = float(np.hypot(gain, light)) or offset
        yield "pattern", {"spread": size, "gain": gain, "offset": offset, "lighting": light}, text
    if "correlated" in detector.parts:
        time = float(np.prod(sizes.memory[:2])) if sizes.memory else 0.0
        space = 0.0 if detector.blur is None else float(detector.blur[0, 1:].max())
        what = [f"{r:.2f} in {axis}" for axis, r in (("time", time), ("space", space)) if r]
        text = (
            f"The noise of neighbouring values is correlated: {' and '.join(what)}. The fit and "
            "the intervals allow for that."
        )
        yield "correlated", {"most": max(time, space), "time": time, "space": space}, text
    if "clipped" in detector.parts:
        share = float(np.count_nonzero(detector.clipped) / present.sum())
        limits = sorted(float(slope * limit) for limit in detector.limits if np.isfinite(limit))
        text = (
            f"{share:.1%} of the values are clipped at {' and '.join(f'{x:.4g}' for x in limits)}. "
            "They count only as lying at least that far out."
        )
        yield "clipped", {"share": share, "limits": limits}, text
