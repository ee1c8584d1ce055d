"""95% intervals of the coefficients, which allow for the uncertainty of the sizes."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from percnn_jax._inference import sizing
from percnn_jax._inference.filter.discretisation import FIRST_ORDER
from percnn_jax._inference.filter.evaluate import Coefficients
from percnn_jax._inference.filter.experiment import GRID
from percnn_jax._inference.filter.maximise import Fit
from percnn_jax._inference.protocols import LEFT
from percnn_jax._solver.monitor import Monitor

_MOST_PROFILED = 3


def covariance(fit: Fit) -> Float[np.ndarray, "coefficient coefficient"]:
    """Of the latents: given the sizes, plus their move with the sizes (Kass and Steffey, 1989)."""
    inverse = np.linalg.inv(np.asarray(fit.found.root, float))
    given = inverse @ inverse.T
    moves = given @ fit.found.coupling
    # The data may reject the grid's error, as beside a sharp step, without proving it absent.
    # Two deviations reach to a method of first order, as near an edge.
    share, rejected = fit.mode.z[GRID], 1 - min(given[GRID, GRID], 1)
    unknown = math.hypot(LEFT * max(abs(share), 1), rejected * (FIRST_ORDER - share) / 2)
    left = unknown * grid_moves(fit)
    return given + moves @ fit.prior.covariance(fit.found) @ moves.T + np.outer(left, left)


def grid_moves(fit: Fit) -> Coefficients:
    """How far the latents would move on a grid twice as fine."""
    inverse = np.linalg.inv(np.asarray(fit.found.root, float))
    return inverse @ inverse[GRID] / (inverse[GRID] @ inverse[GRID])


def quantiles(fit: Fit) -> Coefficients:
    return sizing.quantiles(fit.found.shares, fit.prior.covariance(fit.found))


def reaches(fit: Fit, monitor: Monitor | None = None) -> Float[np.ndarray, "2 weight"]:
    """How far each weight's latent may lie below and above. A monitor lets it profile them."""
    weights, z = fit.experiment.weights, fit.mode.z[:GRID]
    reach = (quantiles(fit) * np.sqrt(np.diag(covariance(fit))))[:GRID]
    sides = np.array([reach, reach])
    determined = reach * weights.spread < 2
    # One that may have either sign and is near zero is only small, not wide.
    size = np.abs(weights.values(z)) / (weights.sizes * weights.spread)
    skewed = (reach > sizing.SKEWED * size) & ((reach < 2 * size) | (weights.lower == 0))
    if monitor is None:
        return sides
    for index in np.flatnonzero(skewed & determined)[:_MOST_PROFILED]:
        monitor.stage = "profiling"
        for side, sign in enumerate((-1, 1)):
            sides[side, index] *= _stretch(fit, index, sign * reach[index], monitor)
    return sides


def _stretch(fit: Fit, index: int, step: float, monitor: Monitor) -> float:
    """By what factor the profile likelihood lengthens this step (Venzon and Moolgavkar, 1988).

    The root of its rise is nearly linear, so one refit shows that. It never shortens a step by
    much, since the refit may have stopped early.
    """
    limits, own = fit.limits, np.arange(len(fit.path.z)) == index
    end = fit.mode.z[index] + step
    if not limits.lower[index] < end < limits.upper[index]:
        return 1.0
    held = replace(fit, limits=limits.holding(own, end)).maximised(monitor, 0.3)
    reached = math.sqrt(2 * max(held.loss - fit.loss, 1e-6))
    return float(np.clip(1.96 / reached, 0.7, 3.0))
