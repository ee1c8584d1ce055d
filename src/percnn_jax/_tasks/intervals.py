"""How well the measurements determine each coefficient."""

import itertools
from collections.abc import Collection

import numpy as np
from scipy.special import stdtrit

from percnn_jax._posterior.unknowns import Vector
from percnn_jax._search.estimate import Estimate

_ENTANGLED = 0.995  # A correlation at which only a combination of two coefficients is measured.


class Intervals:
    """95% intervals for a fit whose weights are independent numbers.

    They widen where the residuals are correlated, and by the grid's error where that was measured.
    At second order, halving the spacing shows three quarters of it.
    """

    def __init__(self, fit: Estimate) -> None:
        self.fit, self._weights = fit, fit.problem.ansatz.weights
        self._unit = self._weights.sizes * self._weights.spread
        self._values = np.array(list(fit.values.values()))
        self._covariance = fit.laplace.covariance if fit.values else np.zeros((0, 0))
        variance = np.diag(self._covariance) * fit.record.counts.sum() / fit.independent
        quantile = stdtrit(max(fit.independent - len(variance), 2), 0.975)
        self.reach = (quantile * np.sqrt(variance) + 4 / 3 * np.abs(fit.grid_error)) * self._unit

    def around(self, corrected: Estimate) -> dict[str, tuple[float, float]]:
        """A correction of the fit's bias is taken to be as uncertain as it is large."""
        values = np.array(list(corrected.values.values()))
        reach = np.maximum(self.reach, 2 * np.abs(values - self._values))
        limits = self._unit * self._weights.lower, self._unit * self._weights.upper
        ends = np.clip([values - reach, values + reach], *np.sort([*limits, values], axis=0)[::2])
        return {
            name: (low, high) for name, (low, high) in zip(self._weights.names, ends.T.tolist())
        }

    @property
    def relative_widths(self) -> Vector:
        return self.reach / np.maximum(np.abs(self._values), 1e-300)

    @property
    def bounded(self) -> list[str]:
        """The coefficients that lie on a bound."""
        weights = self._weights
        gaps = np.abs(self._values - self._unit * np.array([weights.lower, weights.upper]))
        near = gaps.min(axis=0, initial=np.inf) <= 1e-3 * self.reach + 1e-6 * np.abs(self._values)
        return list(itertools.compress(weights.names, near))

    def doubts(self, stated: Collection[str] = ()) -> list[str]:
        """`stated` names the coefficients whose bounds are the user's."""
        names, values, bounded = self._weights.names, self.fit.values, self.bounded
        doubts = [
            f"{name} ended on its bound, {values[name]:.4g}, and the data favour a value beyond. "
            "Its interval and the others' hold only if that bound is true. If not, widen it."
            if name in stated
            else f"The best {name} made the equation ill-posed, so it was bounded at zero."
            for name in bounded
        ]
        deviation = np.sqrt(np.diag(self._covariance))
        entangled = np.abs(self._covariance) > _ENTANGLED * np.outer(deviation, deviation)
        loose = np.flatnonzero(self.relative_widths > 0.5)
        pairs = [pair for pair in itertools.combinations(loose, 2) if entangled[pair]]
        doubts += [
            f"The data cannot tell {names[i]} and {names[j]} apart: only a combination of them is "
            "determined. Fix one of them, or merge them."
            for i, j in pairs
        ]
        alone = (i for i in loose if not any(i in pair for pair in pairs))
        if vague := [names[i] for i in alone if self.reach[i] > 2 * self._weights.sizes[i]]:
            doubts.append(
                f"The data do not determine {', '.join(vague)}: alone or together, they can take "
                "very different values. Fix or remove some."
            )
        return doubts
