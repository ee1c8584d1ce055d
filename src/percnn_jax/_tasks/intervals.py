"""How well the measurements determine each coefficient."""

import itertools

import numpy as np

from percnn_jax._training.calibrate import Estimate
from percnn_jax._training.marginal import Marginal, half_widths

_ENTANGLED = 0.995  # A correlation at which only a combination of two coefficients is measured.


def intervals(estimate: Estimate, marginal: Marginal) -> list[tuple[float, float]]:
    """95% intervals, in the order of the weights. They widen where residuals are correlated."""
    weights, theta = estimate.problem.weights, estimate.problem.parts(estimate.x)[0]
    values = weights.values(theta)
    # A correction of the bias is taken to be as uncertain as it is large.
    reach = np.maximum(_reach(estimate, marginal), 2 * np.abs(theta - marginal.centre))
    reach *= np.abs(np.diag(weights.jacobian(theta)))
    ends = np.clip([values - reach, values + reach], weights.lower, weights.upper)
    return [(low, high) for low, high in ends.T.tolist()]


def relative_widths(estimate: Estimate, marginal: Marginal) -> np.ndarray:
    """The intervals' half widths, as shares of the coefficients."""
    low, high = np.reshape(intervals(estimate, marginal), (-1, 2)).T
    return (high - low) / np.maximum(np.abs(high + low), 1e-300)


def ambiguities(estimate: Estimate, marginal: Marginal) -> list[str]:
    names, values = estimate.problem.weights.names, estimate.problem.point(estimate.x)[0]
    widths = np.diff(intervals(estimate, marginal)).ravel() / 2
    deviation = np.sqrt(np.diag(marginal.covariance))
    correlation = np.abs(marginal.covariance / np.outer(deviation, deviation))
    loose = np.flatnonzero(widths > 0.5 * np.abs(values))
    pairs = [(i, j) for i, j in itertools.combinations(loose, 2) if correlation[i, j] > _ENTANGLED]
    reach = _reach(estimate, marginal)
    alone = [i for i in loose if reach[i] > 2 and not any(i in pair for pair in pairs)]
    warnings = [
        f"The data cannot tell {names[i]} and {names[j]} apart: only a combination of them is "
        "determined. Fix one of them, or merge them."
        for i, j in pairs
    ]
    if alone:
        warnings.append(
            f"The data do not determine {', '.join(names[i] for i in alone)}: alone or together, "
            "they can take very different values, or have run into a bound. Fix or remove some."
        )
    return warnings


def _reach(estimate: Estimate, marginal: Marginal) -> np.ndarray:
    count = estimate.problem.record.present.sum()
    return half_widths(marginal.covariance * count / estimate.independent, estimate.independent)
