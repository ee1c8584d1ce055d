"""The one change to the equation that the data favour most, if they favour any."""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from percnn_jax._checks.findings import STRONG
from percnn_jax._inference.protocols import Course, Fit, Probe
from percnn_jax._model.amendments import Amendment, simple_terms
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.printing import to_text

_MOMENTS = 7  # At which a coefficient may jump.
_ALIKE = 0.002  # A candidate with a smaller share of its own is what the equation already has.
_WANDERING = 0.5  # A coefficient that changes by less, from least to most, only wanders.


class Candidate(NamedTuple):
    amendment: Amendment
    change: str
    remedy: str
    weight: float | None = None
    """The latent of the one that changes, unless it is a new term."""


class Missing(NamedTuple):
    candidate: Candidate
    gain: float
    """In the log evidence, over the stated equation with all its errors."""
    failed: bool


def missing(
    fit: Fit, plain: Fit, found: Collection[str], needed: float, probe: Probe, monitor: Monitor
) -> Missing | None:
    """It must beat the errors by the `needed` gain, or do as well as a fault of the instrument."""
    monitor.stage = "checking the equation"
    if (course := probe.course(fit)) is None:
        return None
    candidates, faults = list(_candidates(course)), set(found) - {"process", "counts"}
    best, promise = _best(fit, candidates, probe)
    # A trial leaves the determinant as it is, which flatters it beside a pattern of the sensors.
    least = 2 * needed if "pattern" in found else needed
    # It may gain more than it promises only by relieving a part.
    trials = [(best, fit, least)] if promise > (needed / 2 if found else needed) else []
    if found:
        trials.insert(0, (_best(plain, candidates, probe)[0], plain, -1.0 if faults else needed))
    tried = []
    for candidate, start, least in trials:
        ceiling = fit.loss - least if start is fit else math.inf
        amended = probe.amended(start, candidate.amendment).maximised(
            monitor, 0.3, enough=fit.loss - max(least, STRONG), ceiling=ceiling
        )
        tried.append(Missing(candidate, fit.loss - amended.loss, fit.loss - amended.loss > least))
        if tried[-1].failed:
            return tried[-1]
    return max(tried, key=lambda own: own.gain, default=Missing(best, promise, failed=False))


def _best(fit: Fit, candidates: list[Candidate], probe: Probe) -> tuple[Candidate, float]:
    """By the score of Rao (1948), with the gain that it promises if the sizes stay.

    Its prior is made twice as wide as its estimate, so that the evidence pays for it.
    """
    stated, others, innovations = probe.effects(fit, [own.amendment for own in candidates])
    norms = np.linalg.norm(stated, axis=1, keepdims=True) + 1e-300
    shared = others @ np.linalg.pinv(stated / norms, 1e-5) / norms.T
    novel = others - shared @ stated
    squares = np.sum(novel**2, axis=1) + _ALIKE * np.sum(others**2, axis=1) + 1e-300
    multiples = novel @ innovations / squares
    gains = multiples**2 * squares / 2
    for index, (amendment, *_, weight) in enumerate(candidates):
        if weight is not None:
            change = abs(multiples[index]) * np.ptp(amendment.shape)
            gains[index] *= change > _WANDERING * abs(weight)
    index = int(np.argmax(gains))
    best, width = candidates[index], 2 * multiples[index]
    amendment = best.amendment._replace(
        shape=width * best.amendment.shape, less=width * shared[index]
    )
    return best._replace(amendment=amendment), float(gains[index])


def _candidates(course: Course) -> Iterator[Candidate]:
    pde, weights, ages, fields = course
    rate = "" if pde._steady else "_t"
    for column, (_, field, term) in enumerate(simple_terms(pde), len(weights) + 2):
        name = "A constant term" if term == 1 else f"A term in {to_text(term)}"
        remedy = "Add that, or let discover look for the equation."
        yield Candidate(Amendment(column, 1.0), f"{name} for {field}{rate}", remedy)

    jumps = [1.0 * (ages > age) for age in np.arange(1, _MOMENTS + 1) / (_MOMENTS + 1)]
    shapes = [("t", "time", shape) for shape in (ages, *jumps)]
    for x in np.meshgrid(*pde.grid.coordinates, indexing="ij", sparse=True):
        angles, axes = np.pi * (x - x.min()) / np.ptp(x), ",".join(AXES[: pde.grid.ndim])
        waves = np.cos(angles), np.cos(2 * angles), np.sin(2 * angles)
        shapes += [(axes, "position", shape) for shape in waves]
    shapes += [(name, name, states) for name, states in fields.items()]
    for index, (name, z) in enumerate(weights.items()):
        # The weights of a learned model have no names that the user knows.
        if name not in pde.coefficients or "θ" in name:
            continue
        for argument, meaning, shape in shapes:
            change = f"A change of {name} with {meaning}"
            remedy = f'Try --vary "{name}({argument})", or write that change into the equation.'
            yield Candidate(Amendment(index, shape - shape.mean()), change, remedy, z)
