"""The one change to the equation that the data favour most, if they favour any."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from percnn_jax._checks.findings import STRONG
from percnn_jax._inference.draws import whitened
from percnn_jax._inference.maximise import Fit, maximise
from percnn_jax._model.amendments import simple_terms
from percnn_jax._model.experiment import GRID, Amendment
from percnn_jax._model.flow import Effect
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.printing import to_text

_MOMENTS = 7  # At which a coefficient may jump.
_ALIKE = 0.002  # A candidate with a smaller share of its own is what the equation already has.
_WANDERING = 0.5  # A coefficient that changes by less, from least to most, only wanders.


class Candidate(NamedTuple):
    amendment: Amendment
    change: str
    remedy: str
    weight: int | None = None
    """That changes, unless it is a new term."""


class Missing(NamedTuple):
    candidate: Candidate
    gain: float
    """In the log evidence, over the stated equation with all its errors."""
    failed: bool


def missing(
    fit: Fit, plain: Fit, found: Collection[str], needed: float, monitor: Monitor
) -> Missing:
    """It must beat the errors by the `needed` gain, or do as well as a fault of the instrument."""
    monitor.stage = "checking the equation"
    candidates, faults = list(_candidates(fit)), set(found) - {"process"}
    best, promise = _best(fit, candidates)
    # A trial leaves the determinant as it is, which flatters it beside a pattern of the sensors.
    least = 2 * needed if "pattern" in found else needed
    trials = [(best, fit, least)] if promise > needed / 2 else []
    if found:
        trials.insert(0, (_best(plain, candidates)[0], plain, -1.0 if faults else needed))
    tried = []
    for candidate, start, least in trials:
        amended = replace(
            start, experiment=replace(start.experiment, amendment=candidate.amendment)
        )
        ceiling = fit.loss - least if start is fit else math.inf
        amended = maximise(
            amended, monitor, 0.3, enough=fit.loss - max(least, STRONG), ceiling=ceiling
        )
        tried.append(Missing(candidate, fit.loss - amended.loss, fit.loss - amended.loss > least))
        if tried[-1].failed:
            return tried[-1]
    return max(tried, key=lambda own: own.gain, default=Missing(best, promise, failed=False))


def _best(fit: Fit, candidates: list[Candidate]) -> tuple[Candidate, float]:
    """By the score of Rao (1948), with the gain that it promises if the sizes stay.

    Its prior is made twice as wide as its estimate, so that the evidence pays for it.
    """
    responses, count = fit.experiment.responses(fit.mode), len(fit.path.z[:GRID])
    amendments = [Amendment(index, 1.0) for index in range(count)]
    amendments += [candidate.amendment for candidate in candidates]
    effects = zip(*(amendment.effect(responses, fit.path.gain) for amendment in amendments))
    rows, innovations = whitened(fit, Effect(*(np.stack(own, axis=1) for own in effects)))
    stated, others = rows[:count], rows[count:]
    norms = np.linalg.norm(stated, axis=1, keepdims=True) + 1e-300
    shared = others @ np.linalg.pinv(stated / norms, 1e-5) / norms.T
    novel = others - shared @ stated
    squares = np.sum(novel**2, axis=1) + _ALIKE * np.sum(others**2, axis=1) + 1e-300
    multiples = novel @ innovations / squares
    gains = multiples**2 * squares / 2
    for index, (amendment, *_, weight) in enumerate(candidates):
        if weight is not None:
            change = abs(multiples[index]) * np.ptp(amendment.shape)
            gains[index] *= change > _WANDERING * abs(fit.path.z[weight])
    index = int(np.argmax(gains))
    best, width = candidates[index], 2 * multiples[index]
    amendment = best.amendment._replace(
        shape=width * best.amendment.shape, less=width * shared[index]
    )
    return best._replace(amendment=amendment), float(gains[index])


def _candidates(fit: Fit) -> Iterator[Candidate]:
    experiment, count = fit.experiment, len(fit.path.z[:GRID])
    for column, (_, field, term) in enumerate(simple_terms(experiment.pde), count + 2):
        name = "A constant term" if term == 1 else f"A term in {to_text(term)}"
        remedy = "Add that, or let discover look for the equation."
        yield Candidate(Amendment(column, 1.0), f"{name} for {field}_t", remedy)

    ages, (x,) = experiment.readings.ages[:, None, None], experiment.setup.grid.coordinates
    angles = np.pi * (x - x[0]) / np.ptp(x)
    jumps = [1.0 * (ages > age) for age in np.arange(1, _MOMENTS + 1) / (_MOMENTS + 1)]
    shapes = [("t", "time", shape) for shape in (ages, *jumps)]
    waves = np.cos(angles), np.cos(2 * angles), np.sin(2 * angles)
    shapes += [("x", "position", shape) for shape in waves]
    origins = np.roll(fit.mode.filtered, 1, axis=0)
    shapes += [(name, name, origins[:, [f]]) for f, name in enumerate(experiment.setup.ordinary)]
    for index, name in enumerate(experiment.weights.names):
        for argument, meaning, shape in shapes if name in experiment.pde.coefficients else ():
            change = f"A change of {name} with {meaning}"
            remedy = f'Try --vary "{name}({argument})", or write that change into the equation.'
            yield Candidate(Amendment(index, shape - shape.mean()), change, remedy, index)
