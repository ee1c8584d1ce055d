"""Rules that give the default model more terms, or fewer."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from percnn_jax._guess.polynomial import Polynomial
from percnn_jax._search.decide import SIMPLER
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rules.fronts import blow_up, find_fronts
from percnn_jax._search.search import Proposal, whole


def advection(fit: Estimate) -> Iterator[Proposal]:
    """Row: fit/drift."""
    model: Polynomial = fit.problem.ansatz.origin
    if model.derivatives and not (fit.white or model.known or model.advection):
        yield _changed(fit, "Add advection", _wider, advection=True)


def tensor_diffusion(fit: Estimate) -> Iterator[Proposal]:
    """Rows: fit/cross-diffusion, fit/anisotropy."""
    model: Polynomial = fit.problem.ansatz.origin
    poor = model.diffusion and not (fit.white or model.known)
    if poor and replace(model, tensor=True).terms != model.terms:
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


def lower_degree(fit: Estimate) -> Iterator[Proposal]:
    """For a polynomial that blows up soon after the record. Row: fit/runaway."""
    if blow_up(fit) is not None:
        for degree in range(fit.problem.ansatz.origin.degree - 1, 0, -1):
            yield _changed(fit, f"Lower the degree to {degree}", _if_lasting, degree=degree)


def _changed(
    fit: Estimate, text: str, allowance: Callable[[Estimate], float], **changes: Any
) -> Proposal:
    ansatz = replace(fit.problem.ansatz.origin, **changes).ansatz()
    problem = replace(fit.problem, ansatz=ansatz, start=whole(fit.problem.start))
    return Proposal(text, (problem, problem.guess()), allowance)


def _wider(fit: Estimate) -> float:
    """Under heavy noise, even the right terms lower the held-out misfit only a little."""
    return 1.0 if fit.white else 0.8


def _if_lasting(fit: Estimate) -> float:
    return SIMPLER if blow_up(fit) is None else 0.0
