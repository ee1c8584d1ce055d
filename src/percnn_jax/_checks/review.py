"""The checks of a finished fit. Each has a figure and a verdict, and one that fails warns."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import chdtri

from percnn_jax._checks.findings import STRONG, is_exact, worth
from percnn_jax._checks.missing import missing
from percnn_jax._errors import FitError
from percnn_jax._inference.intervals import reaches
from percnn_jax._inference.maximise import Fit
from percnn_jax._model.experiment import GRID
from percnn_jax._solver.monitor import Monitor

T = TypeVar("T")

_IMPLAUSIBLE = 3.0  # Times a part's plausible size. Its prior leaves one in twenty beyond.
_ALIKE = 0.25  # A correlation of innovations that would widen an interval by a quarter.
_UNEXPLAINED = 0.9  # Residuals this large, relative to the fields, leave no dynamics to speak of.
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
        except (FitError, ArithmeticError, np.linalg.LinAlgError) as error:
            self.notes.append(f"The fit is complete, but {what} failed: {error}")
            return None

    @property
    def failed(self) -> Check | None:
        """The first check of the equation that did."""
        return next((check for check in self.equation if check.warning), None)


def equation_checks(
    fit: Fit, plain: Fit, found: Collection[str], monitor: Monitor
) -> Iterator[Check]:
    """If one fails, the equation is in doubt."""
    if is_exact(plain):
        return
    plausibility = _plausibility(fit, found)
    lack = missing(fit, plain, found, STRONG / 2 if plausibility.warning else STRONG, monitor)
    change, remedy = lack.candidate.change, lack.candidate.remedy
    text = f"{change} would explain it. {remedy}"
    if lack.gain < STRONG and set(found) - {"process"}:
        text += " If the instrument is to blame, name its faults with --errors."
    yield Check("missing term", lack.gain, text if lack.failed else None)
    yield _steady_forcing(fit, found, monitor)
    yield plausibility
    yield _agreement(fit, plain, found)
    yield _innovations(fit)


def steadiness(fit: Fit) -> Iterator[Check]:
    """The errors of a long record were weighed on its first block, so the rest must be like it.

    The figure is the rise of the log likelihood if each block has its own coefficients, in units
    of what chance exceeds once in a thousand records (Cochran, 1954).
    """
    if fit.found.systems is None or is_exact(fit):
        return
    systems, count = fit.found.systems, len(fit.path.z[:GRID])
    slopes, misfits = systems[:, :, :count], systems @ np.append(fit.found.step, 1)
    # No block can move a coefficient further than the search would, if it hardly shows it.
    brake = np.diag(1 / fit.limits.stride[:count] ** 2)
    scores = np.einsum("brc,br->bc", slopes, misfits)
    moves = -np.linalg.solve(slopes.mT @ slopes + brake, scores[..., None])[..., 0]
    figure = -np.sum(moves * scores) / chdtri(count * (len(systems) - 1), 1e-3)
    weights = fit.experiment.weights
    index = np.argmax(np.sum(np.sum(slopes**2, axis=1) * moves**2, axis=0))
    values = (weights.sizes * weights.spread * (fit.mode.z[:GRID] + moves))[:, index]
    text = (
        f"Stretches of the record disagree on {weights.names[index]}, from {values.min():.4g} to "
        f"{values.max():.4g}. Fit them one at a time, or name the errors with --errors process."
    )
    yield Check("steadiness", figure, text if figure > 1 else None)


def explains(fit: Fit) -> Check:
    text = (
        "The model explains almost none of the measurements, which look like noise. Check that "
        "the right file and field were read, and do not rely on the equation."
    )
    return Check("unexplained", fit.misfit, text if fit.misfit > _UNEXPLAINED else None)


def _steady_forcing(fit: Fit, found: Collection[str], monitor: Monitor) -> Check:
    """Chance has no memory. What pushes the sample one way for long is a term or a driver."""
    names = [part.name for part in fit.experiment.parts if part.kind == "forcing"]
    gain = worth(fit, names, monitor)[0] if "process" in found else 0.0
    text = (
        "The sample is pushed one way for long at a time, which chance does not "
        "explain. Look for a term, a driver or a field that is missing."
    )
    return Check("steady forcing", gain, text if gain > STRONG else None)


def _plausibility(fit: Fit, found: Collection[str]) -> Check:
    """Of the parts that are relative, and so have a size that no sound experiment reaches."""
    named, sizes = fit.experiment.named, fit.sizes
    parts = [p for p in fit.experiment.parts if p.kind in _RELATIVE and p.finding in found]
    parts = [part for part in parts if part.finding not in named]
    if not parts:
        return Check("plausibility", 0.0)
    part = max(parts, key=lambda part: sizes[part.name] / part.plausible)
    ratio = sizes[part.name] / part.plausible
    text = (
        f"The data fit only if {_RELATIVE[part.kind]} by {sizes[part.name]:.0%}, which is hardly "
        "plausible. More likely the equation lacks something."
    )
    return Check("plausibility", ratio, text if ratio > _IMPLAUSIBLE else None)


def _agreement(fit: Fit, plain: Fit, found: Collection[str]) -> Check:
    """Noise with no fixed pattern makes least squares less sure, but not wrong (Hausman, 1978)."""
    full, white = fit.mode.z[:GRID], plain.mode.z[:GRID]
    moves = np.abs(full - white) / np.maximum(2 * reaches(fit)[0], np.abs(full))
    moves *= bool(found) and not {"flicker", "pattern"} & {*found}
    name = fit.experiment.weights.names[np.argmax(moves)]
    text = (
        f"{name} depends strongly on how the noise is modelled, as if the equation held for the "
        "large features or for the small ones, but not for both."
    )
    return Check("agreement", moves.max(), text if moves.max() > 1 else None)


def _innovations(fit: Fit) -> Check:
    """Under the model, no surprise says anything of the next."""
    surprises = np.where(fit.noise.used, fit.found.innovations, 0.0)
    alike = 0.0
    for along in (surprises, surprises.T):
        products = along[1:] * along[:-1]
        chance = 4 * np.sqrt(np.sum(products**2))
        alike = max(alike, (products.sum() - chance) / np.sum(surprises**2))
    text = (
        f"Neighbours have a correlation of at least "
        f"{alike:.2f}. Look for a term, a driver or a field that is missing."
    )
    return Check("innovations", alike, text if alike > _ALIKE else None)


def equation_warning(failed: Check, plain: Mapping[str, float]) -> str:
    return (
        f"The equation leaves a pattern in the residuals. {failed.warning} The intervals cannot "
        f"hold if the equation is wrong. {beside(plain)}"
    )


def beside(plain: Mapping[str, float]) -> str:
    values = ", ".join(f"{name} = {value:.4g}" for name, value in plain.items())
    return f"With white noise alone, {values}."
