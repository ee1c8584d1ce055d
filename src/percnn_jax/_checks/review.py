"""The checks of a finished fit. Each has a figure and a verdict, and one that fails warns."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from percnn_jax._checks.findings import STRONG, slack, worth
from percnn_jax._checks.missing import missing
from percnn_jax._inference.protocols import Fit, Probe
from percnn_jax._model.wanted import Wanted
from percnn_jax._solver.monitor import Monitor

T = TypeVar("T")

_IMPLAUSIBLE = 3.0  # Times a part's plausible size. Its prior leaves one in twenty beyond.
_ALIKE = 0.25  # A correlation of innovations that would widen an interval by a quarter.
UNEXPLAINED = 0.9  # Residuals this large, relative to the fields, leave no dynamics to speak of.
_LAMP = "flicker", "fading", "lighting"
_RELATIVE = {
    "flicker": "the brightness flickers",
    "fading": "the brightness changes",
    "gain": "the sensors' gains differ",
    "lighting": "the lighting is uneven",
    "patches": "the reaction differs from place to place",
    "seasons": "the reaction wanders in time",
    "stirring": "the transport wanders in time",
}


class Check(NamedTuple):
    name: str
    figure: float
    warning: str | None = None

    def to_json(self) -> dict[str, float | str]:
        return {"figure": float(self.figure), "verdict": "failed" if self.warning else "passed"}


@dataclass
class Review:
    """What the checks made of a fit. One that cannot be carried out loses nothing else."""

    found: list[str] = field(default_factory=list)
    equation: list[Check] = field(default_factory=list)
    others: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def attempt(self, what: str, task: Callable[[], T]) -> T | None:
        try:
            return task()
        except Exception as error:  # Whatever it was, the fit must not be lost.
            self.notes.append(f"The fit is complete, but {what} failed: {error}")
            return None

    @property
    def failed(self) -> Check | None:
        """The first check of the equation that did."""
        return next((check for check in self.equation if check.warning), None)


def equation_checks(
    fit: Fit, plain: Fit, found: Collection[str], probe: Probe, monitor: Monitor
) -> Iterator[Check]:
    """If one fails, the equation is in doubt."""
    if plain.exact:
        return
    plausibility = _plausibility(fit, found, probe)
    needed = STRONG / 2 if plausibility.warning else STRONG
    needed += slack(fit)
    if lack := missing(fit, plain, found, needed, probe, monitor):
        text = f"{lack.candidate.change} would explain it. {lack.candidate.remedy}"
        if lack.gain < STRONG and set(found) - {"process", "counts"}:
            text += " If the instrument is to blame, name its faults with --errors."
        yield Check("missing term", lack.gain, text if lack.failed else None)
    yield _steady_forcing(fit, plain, found, monitor)
    yield plausibility
    yield _agreement(probe.moves(fit, plain), found)
    yield _innovations(probe.surprises(fit))


def left_out(found: Collection[str], fit: Fit, wanted: Wanted, review: Review) -> Check:
    """`fit` has all parts, and `found` those of them that the user did not name."""
    ignored = [*found]
    if fit.noise.wild.any() and "outliers" not in wanted.allowed:
        ignored.append("outliers")
    text = (
        f"The residuals show what --errors leaves out: {', '.join(sorted(ignored))}. They may have "
        "biased the answer. Add them, or use --errors auto."
    )
    return Check("errors left out", len(ignored), text if ignored and not review.failed else None)


def explains(misfit: float) -> Check:
    text = (
        "The model explains almost none of the measurements, which look like noise. Check that "
        "the right file and field were read, and do not rely on the equation."
    )
    return Check("unexplained", misfit, text if misfit > UNEXPLAINED else None)


def _steady_forcing(fit: Fit, plain: Fit, found: Collection[str], monitor: Monitor) -> Check:
    """Chance has no memory. What pushes the sample one way for long is a term or a driver."""
    names = [part.name for part in fit.parts if part.kind == "forcing"]
    needed = STRONG + fit.roughness * (plain.loss - fit.loss)
    gain = worth(fit, names, monitor, needed)[0] if "process" in found else 0.0
    text = (
        "The sample is pushed one way for long at a time, which chance does not "
        "explain. Look for a term, a driver or a field that is missing."
    )
    return Check("steady forcing", gain, text if gain > needed else None)


def _plausibility(fit: Fit, found: Collection[str], probe: Probe) -> Check:
    """Of the parts that are relative, and so have a size that no sound experiment reaches."""
    named, sizes = fit.named, fit.sizes
    parts = [p for p in fit.parts if p.kind in _RELATIVE and p.finding in found]
    parts = [part for part in parts if part.finding not in named]
    if not parts:
        return Check("plausibility", 0.0)
    if lit := [part for part in parts if part.kind in _LAMP and sizes[part.name]]:
        lamp = probe.explanation(fit).lamp
        sizes = sizes | {part.name: abs(lamp(part.field)[part.kind]) for part in lit}
    part = max(parts, key=lambda part: sizes[part.name] / part.plausible)
    ratio = sizes[part.name] / part.plausible
    text = (
        f"The data fit only if {_RELATIVE[part.kind]} by {sizes[part.name]:.0%}, which is hardly "
        "plausible. More likely the equation lacks something."
    )
    return Check("plausibility", ratio, text if ratio > _IMPLAUSIBLE else None)


def _agreement(moves: Mapping[str, float], found: Collection[str]) -> Check:
    """Noise with no fixed pattern makes least squares less sure, but not wrong (Hausman, 1978)."""
    if not (moves and found) or {"flicker", "pattern"} & {*found}:
        return Check("agreement", 0.0)
    name = max(moves, key=moves.__getitem__)
    text = (
        f"{name} depends strongly on how the noise is modelled, as if the equation held for the "
        "large features or for the small ones, but not for both."
    )
    return Check("agreement", moves[name], text if moves[name] > 1 else None)


def _innovations(surprises: Float[np.ndarray, "step field *sensor"]) -> Check:
    """Under the model, no surprise says anything of the next."""
    alike = 0.0
    for axis in (0, *range(2, surprises.ndim)):
        along = np.moveaxis(surprises, axis, 0)
        products = along[1:] * along[:-1]
        chance = 4 * np.sqrt(np.sum(products**2))
        alike = max(alike, (products.sum() - chance) / np.sum(surprises**2))
    text = (
        f"Neighbours have a correlation of at least {alike:.2f}. Look for a term, a driver or a "
        "field that is missing."
    )
    return Check("innovations", alike, text if alike > _ALIKE else None)


def equation_warning(failed: Check, plain: Mapping[str, float]) -> str:
    text = f"The equation leaves a pattern in the residuals. {failed.warning}"
    if plain:
        text += f" The intervals cannot hold if the equation is wrong. {beside(plain)}"
    return text


def beside(plain: Mapping[str, float]) -> str:
    values = ", ".join(f"{name} = {value:.4g}" for name, value in plain.items())
    return f"With white noise alone, {values}."
