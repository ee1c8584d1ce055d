"""A plain account of the parts that a fit found, and of what was done about them."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from percnn_jax._inference.protocols import Fit
from percnn_jax._model.explanation import Explanation
from percnn_jax._model.parts import Part

Account = dict[str, dict[str, Any]]
Finding = tuple[dict[str, Any], str]
"""Its sizes, of which the first is the main one; and a sentence."""

_SHOWN = 0.8  # The share of a single amplitude's variance that the data must show, to be named.


def account(fit: Fit, explanation: Explanation, found: Collection[str]) -> Account:
    """Stated error bars, and wild and clipped values, speak for themselves."""
    setup, errors = explanation.readings.setup, Account()
    names = setup.readings.data.fields
    fields = [*names, *setup.fields[len(names) :]]
    for f, name in enumerate(fields):
        for finding, sizes, text in _Field(fit, explanation, f).findings(found):
            entry = errors.setdefault(finding, {"size": 0.0, "fields": {}, "text": ""})
            entry["size"] = max(entry["size"], abs(next(iter(sizes.values()))))
            text = f"{name}: {text}" if len(names) > 1 else text
            entry["fields"][name], entry["text"] = sizes, f"{entry['text']} {text}".strip()
    return errors


class _Field:
    def __init__(self, fit: Fit, explanation: Explanation, f: int) -> None:
        self.fit, self.explanation, self.f, setup = fit, explanation, f, explanation.readings.setup
        self.measured = f < len(setup.readings.slopes)
        self.slope = float(setup.readings.slopes[f]) if self.measured else 1.0
        self.scale = float(setup.record.scale[f])
        self.unit = abs(self.slope) * self.scale
        self.freedom = dict(zip(fit.prior.names, fit.found.traces))

    def findings(self, found: Collection[str]) -> Iterator[tuple[str, dict[str, Any], str]]:
        noise, f = self.explanation.noise, self.f
        affected = {finding for finding in found if self._is_affected(finding)}
        if "process" in affected:
            yield "process", *self._process()
        if not self.measured:
            return
        tellers = {
            "sigma": (self._sigma, noise.bars[:, f].any()),
            "outliers": (self._outliers, noise.wild[:, f].any()),
            "counts": (self._counts, "counts" in found),
            "flicker": (self._flicker, "flicker" in affected),
            "pattern": (self._pattern, "pattern" in affected),
            "correlated": (self._correlated, "correlated" in affected),
            "clipped": (self._clipped, noise.clipped[:, f].any()),
        }
        yield from ((name, *tell()) for name, (tell, present) in tellers.items() if present)

    def _shown(self, finding: str) -> list[Part]:
        """Among the parts of all fields, the clearest, and any that is about as clear."""
        parts = [part for part in self.fit.parts if part.finding == finding]

        def clarity(part: Part) -> float:
            """Its degrees of freedom, in units of those that chance alone would give it."""
            count = self.explanation.amplitudes[part.name]
            return self.freedom[part.name] / (_SHOWN * count**0.6)

        least = min(1.0, max(map(clarity, parts), default=0.0))
        return [part for part in parts if clarity(part) >= least]

    def _is_affected(self, finding: str) -> bool:
        return any(part.field == self.f for part in self._shown(finding))

    def _sizes(self, finding: str, *kinds: str) -> list[float]:
        shown = {part.name for part in self._shown(finding)}
        names = (f"{kind} {self.f}" for kind in kinds)
        return [self.fit.sizes[name] if name in shown else 0.0 for name in names]

    @property
    def _variances(self) -> np.ndarray:
        """Of the noise of the values that count."""
        return self.explanation.variances[:, self.f][self.explanation.noise.used[:, self.f]]

    def _process(self) -> Finding:
        kinds = "sources", "births", "motion", "forcing", "patches", "grain", "seasons", "stirring"
        *pushes, patches, grain, seasons, stirring = self._sizes("process", *kinds)
        random = self.scale * float(np.linalg.norm(pushes))
        patches = float(np.hypot(patches, grain))
        what = [f"it gains or loses about {random:.3g} in a step by chance"] * bool(random)
        what += [f"its reaction differs by {patches:.0%} from place to place"] * bool(patches)
        what += [f"its reaction wanders by {seasons:.0%} in time"] * bool(seasons)
        what += [f"its transport wanders by {stirring:.0%} in time"] * bool(stirring)
        text = (
            f"The sample obeys the equation only roughly: {' and '.join(what)}. The coefficients "
            "are averages, and their intervals allow for that."
        )
        spread = max(random / self.scale, patches, seasons, stirring)
        sizes = {"random": random, "patches": patches, "seasons": seasons, "stirring": stirring}
        return {"spread": spread, **sizes}, text

    def _sigma(self) -> Finding:
        noise = self.explanation.noise
        bars = noise.bars[:, self.f][noise.used[:, self.f]]
        bars = np.maximum(bars, noise.floor[self.f])
        ratio = float(np.sqrt(np.mean(self._variances / bars**2)))
        done = "so the intervals were widened to match" if ratio > 1.05 else "which were kept"
        text = f"The residuals are {ratio:.2f} times the stated error bars, {done}."
        return {"ratio": ratio}, text

    def _outliers(self) -> Finding:
        noise = self.explanation.noise
        wild, present = noise.wild[:, self.f], noise.present[:, self.f]
        whole = (wild.sum(axis=1) == present.sum(axis=1)) & (present.sum(axis=1) > 1)
        frames, count = self.explanation.readings.times[whole].tolist(), int(wild[~whole].sum())
        what = [f"{count} wild value(s)"] * bool(count)
        times = ", ".join(f"{t:g}" for t in sorted({*frames}))
        what += [f"the frame(s) at t = {times}"] * bool(frames)
        share = float(wild.sum() / present.sum())
        text = f"Left out {' and '.join(what)}, which the rest cannot explain: {share:.1%} of all."
        return {"share": share, "values": count, "frames": frames}, text

    def _counts(self) -> Finding:
        low, high = (self.unit * np.sqrt(np.quantile(self._variances, [0, 1]))).tolist()
        text = (
            f"The noise depends on the signal, from {low:.3g} to {high:.3g}, as counting noise "
            "does. Each value was weighted by its own."
        )
        return {"highest": high, "lowest": low}, text

    def _flicker(self) -> Finding:
        flickers, fades, shifts = self._sizes("flicker", "flicker", "fading", "background")
        lamp, logs = self.explanation.lamp(self.f), self.explanation.frame_logs[:, self.f, 0]
        flicker = lamp["flicker"] if flickers else 0.0
        fading = float(-np.expm1(lamp["fading"])) if fades else 0.0
        offset = self.unit * lamp["background"] if shifts else 0.0
        what = [f"varies by {flicker:.1%} from frame to frame"] * bool(flicker)
        what += [f"{'fades' if fading > 0 else 'grows'} by {abs(fading):.1%}"] * bool(fades)
        what += [f"has a background that shifts by {offset:.3g}"] * bool(offset)
        text = f"The brightness {' and '.join(what)}. Each frame was corrected."
        text += " If that change is real, give the equation a term for it." * bool(fades)
        spread = float(np.std(logs)) if flicker or fades else offset
        return {"spread": spread, "flicker": flicker, "fading": fading, "background": offset}, text

    def _pattern(self) -> Finding:
        gain, light, *offsets = self._sizes("pattern", "gain", "lighting", "offset", "shading")
        offset = self.unit * float(np.linalg.norm(offsets))
        light = self.explanation.lamp(self.f)["lighting"] if light else 0.0
        what = [f"a gain that varies by {gain:.1%}"] * bool(gain)
        what += [f"an offset that varies by {offset:.3g}"] * bool(offset)
        what += [f"lighting that is uneven by {light:.1%}"] * bool(light)
        text = f"The pixels or sensors have {' and '.join(what)}. Each was corrected."
        spread = float(np.hypot(gain, light)) or offset
        return {"spread": spread, "gain": gain, "offset": offset, "lighting": light}, text

    def _correlated(self) -> Finding:
        """The correlations of neighbours, in the part together with the white noise."""
        noise = np.where(self.explanation.noise.used, self.explanation.scatter, 0.0)[:, self.f]
        time, space = (max(np.sum(e[1:] * e[:-1]) / np.sum(e**2), 0.0) for e in (noise, noise.T))
        pairs = ("time", time), ("space", space)
        what = [f"{r:.2f} in {axis}" for axis, r in pairs if r >= max(time, space) / 4]
        text = (
            f"The noise of neighbouring values is correlated: {' and '.join(what)}. The fit and "
            "the intervals allow for that."
        )
        return {"most": float(max(time, space)), "time": float(time), "space": float(space)}, text

    def _clipped(self) -> Finding:
        noise, f = self.explanation.noise, self.f
        share = float(np.count_nonzero(noise.clipped[:, f]) / noise.present[:, f].sum())
        limits = sorted(
            self.slope * self.scale * end for end in noise.limits(f) if np.isfinite(end)
        )
        text = (
            f"{share:.1%} of the values are clipped at {' and '.join(f'{x:.4g}' for x in limits)}. "
            "They count only as lying at least that far out."
        )
        return {"share": share, "limits": limits}, text
