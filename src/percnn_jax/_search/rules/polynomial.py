"""Rules that give the default model more terms, or fewer."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from percnn_jax._guess.polynomial import Polynomial
from percnn_jax._guess.weak_form import least_squares
from percnn_jax._search.decide import SIMPLER
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.residuals import LEAST_EFFECT, whitened
from percnn_jax._search.rules.fronts import blow_up, find_fronts, outlook
from percnn_jax._search.search import Proposal, whole

_CHANCE = 1e-4  # Of a needless refit.


def advection(fit: Estimate) -> Iterator[Proposal]:
    """If the residuals are more than noise."""
    model: Polynomial = fit.problem.ansatz.origin
    if model.derivatives and not (fit.white or model.known or model.advection):
        yield _changed(fit, "Add advection", _wider, advection=True)


def tensor_diffusion(fit: Estimate) -> Iterator[Proposal]:
    """Rows: fit/cross-diffusion, fit/anisotropy, equations/weak-anisotropy."""
    model: Polynomial = fit.problem.ansatz.origin
    possible = (
        model.diffusion and not model.known and replace(model, tensor=True).terms != model.terms
    )
    if possible and (not fit.white or _depends_on_direction(fit)):
        yield _changed(fit, "Let diffusion differ by axis and cross fields", _wider, tensor=True)


def no_source(fit: Estimate) -> Iterator[Proposal]:
    """The least source term would fill the space ahead of a front. Row: fit/long-front."""
    fronts = find_fronts(fit)
    invading = {
        *fit.problem.start.ceilings,
        *np.flatnonzero(fronts.fields if fronts else []).tolist(),
    }
    if invading:
        text = "Drop the terms that would fill empty space"
        yield _changed(fit, text, lambda _: SIMPLER, vanishing=frozenset(invading))


def least_degree(fit: Estimate) -> Iterator[Proposal]:
    """For a polynomial whose prediction leaves the measured range. Row: fit/runaway.

    Far beyond the measured values the highest powers take over, however little the data say of
    them. So where a prediction goes there, they must pay the price of Schwarz (1978).
    """
    record, signal = fit.record, outlook(fit)[1]
    axes = (0, 1, *range(3, signal.ndim))
    low, high = record.filled.min(axes), record.filled.max(axes)
    within = (signal.min(axes) >= 2 * low - high) & (signal.max(axes) <= 2 * high - low)
    if within.all():
        return

    def allowance(other: Estimate) -> float:
        saved = fit.z.weights.size - other.z.weights.size
        return fit.independent ** (saved / fit.independent / 2)

    for degree in range(1, fit.problem.ansatz.origin.degree):
        yield _changed(fit, f"Lower the degree to {degree}", allowance, degree=degree)


def lower_degree(fit: Estimate) -> Iterator[Proposal]:
    """For a polynomial that blows up soon after the record. Row: data/assay20-fit."""
    if blow_up(fit) is not None:
        for degree in range(fit.problem.ansatz.origin.degree - 1, 0, -1):
            yield _changed(fit, f"Lower the degree to {degree}", _if_lasting, degree=degree)


def _changed(
    fit: Estimate, text: str, allowance: Callable[[Estimate], float], **changes: Any
) -> Proposal:
    ansatz = replace(fit.problem.ansatz.origin, **changes).ansatz()
    problem = replace(fit.problem, ansatz=ansatz, start=whole(fit.problem.start))
    return Proposal(text, (problem, problem.guess()), allowance)


def _depends_on_direction(fit: Estimate) -> bool:
    """Whether residuals that pass for noise still follow the difference between two curvatures.

    Anisotropy drives them by that difference, so they hold it and its integral over time.
    """
    setup = fit.problem.setup
    if setup.grid.ndim == 1 or setup.lattice is not setup.data or min(setup.data.shape) < 3:
        return False
    signal, errors = setup.devices.get((fit.plan.signal, whitened(fit.posterior, fit.plan.signal)))
    spacing = dict(enumerate(setup.data.spacing, 3))
    axes = range(3, signal.ndim)

    def curvature(a: int, b: int) -> np.ndarray:
        return np.gradient(np.gradient(signal, spacing[a], axis=a), spacing[b], axis=b)

    pairs = itertools.combinations(axes, 2)
    drives = [d for a, b in pairs for d in (curvature(a, a) - curvature(b, b), curvature(a, b))]
    shapes = [each for d in drives for each in (d, d.cumsum(axis=0), d[:1] + 0 * d)]
    for f in range(signal.shape[2]):
        counted = errors[:, :, f] != 0
        residuals = errors[:, :, f][counted].astype(float)
        share, _ = least_squares(np.array([s[:, :, f][counted] for s in shapes], float), residuals)
        explained = (1 - share) * bool(residuals.size)
        significant = explained * fit.independent / signal.shape[2] > chdtri(len(shapes), _CHANCE)
        if significant and math.sqrt(explained) * fit.misfit > LEAST_EFFECT:
            return True
    return False


def _wider(fit: Estimate) -> float:
    """Under heavy noise, even the right terms lower the held-out misfit only a little."""
    return 1.0 if fit.white else 0.8


def _if_lasting(fit: Estimate) -> float:
    return SIMPLER if blow_up(fit) is None else 0.0
