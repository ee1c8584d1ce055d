"""How well the measurements determine each coefficient."""

import itertools

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from percnn_jax._checks.coefficients import Determinacy
from percnn_jax._inference.images.fit import ImageFit
from percnn_jax._inference.sizing import SKEWED, quantiles
from percnn_jax._posterior.unknowns import Vector
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.profile import profile_end
from percnn_jax._solver.monitor import Monitor

_BLURRED = 0.5  # A move of this share of the reach leaves a third of it to the noise.


class Intervals:
    """95% intervals for a fit whose weights are independent numbers.

    They are Laplace's under the fitted errors, and allow for the uncertainty of those `sizes`. They
    widen for the grid's and the time step's error, and by a scan. At second order, halving the
    spacing shows three quarters of the grid's error.
    """

    def __init__(self, fit: Estimate, sizes: ImageFit | None = None) -> None:
        self.fit, self._weights = fit, fit.problem.ansatz.weights
        self._unit = self._weights.sizes * self._weights.spread
        self._values = np.array(list(fit.values.values()))
        self.covariance = fit.laplace.covariance if fit.values else np.zeros((0, 0))
        count = len(self.covariance)
        self._quantiles = np.full(count, stdtrit(max(fit.record.counts.sum() - count, 3), 0.975))
        scatter = np.zeros((count, count))
        if sizes and fit.problem.instrument.findings and count <= len(sizes.found.step):
            moves, shares = sizes.sensitivities()[:, :count]
            spread = sizes.prior.covariance(sizes.found)
            self.covariance = self.covariance + moves @ spread @ moves.T
            self._quantiles, scatter = quantiles(shares, spread), sizes.scatter[:count, :count]
        gaussian = self._quantiles * np.sqrt(np.diag(self.covariance))
        self._sides = np.array([gaussian, gaussian])
        self._scatter = self._quantiles * np.sqrt(np.diag(scatter))  # No profile shows this.
        self.covariance = self.covariance + scatter

    @property
    def reach(self) -> Vector:
        return self._reaches.max(axis=0)

    @property
    def determinacy(self) -> Determinacy:
        return Determinacy(self._weights, self._values, self.covariance, self.reach)

    @property
    def relative_widths(self) -> Vector:
        return self.determinacy.relative_widths

    @property
    def noise_shares(self) -> Vector:
        """Of each variance. The rest comes of rates that wander."""
        own = self._sides.max(axis=0) ** 2
        return np.divide(own, own + self._scatter**2, out=np.ones_like(own), where=own > 0)

    def profile(self, monitor: Monitor) -> None:
        """Replace the Gaussian ends of those that are wide or on a bound, but still determined."""
        skewed = (self.relative_widths > SKEWED) & (self.reach < 2 * self._weights.sizes)
        near_zero = (self._weights.lower != 0) & (self.relative_widths > 2)  # Only small, not wide.
        chosen = skewed & ~near_zero | np.isin(self._weights.names, self.determinacy.bounded)
        monitor.stage = "profiling"
        for index, side in itertools.product(np.flatnonzero(chosen)[:4], (0, 1)):
            step = (2 * side - 1) * self._sides[side, index]
            self._sides[side, index] = profile_end(
                self.fit, index, step, self._quantiles[index], monitor
            )

    def around(self, corrected: Estimate) -> dict[str, tuple[float, float]]:
        """A correction of the fit's bias is taken to be as uncertain as it is large."""
        values = np.array(list(corrected.values.values()))
        below, above = np.maximum(self._reaches, 2 * np.abs(values - self._values))
        limits = np.reshape(self._weights.limits, (-1, 2)).T
        ends = np.clip([values - below, values + above], *np.sort([*limits, values], axis=0)[::2])
        return {
            name: (low, high) for name, (low, high) in zip(self._weights.names, ends.T.tolist())
        }

    @property
    def blurred(self) -> dict[str, float]:
        """Those whose reach is mostly the grid's error, with the share by which they err."""
        moves = np.abs(self.fit.grid_error) * self._unit
        shares = zip(self._weights.names, moves / self.reach, self.relative_widths)
        return {name: float(share * width) for name, share, width in shares if share > _BLURRED}

    @property
    def correlations(self) -> dict[str, dict[str, float]]:
        return self.determinacy.correlations

    def excludes(self, other: Estimate) -> bool:
        values = np.array(list(other.values.values()))
        return bool(np.any(np.abs(values - self._values) > self.reach))

    @property
    def _reaches(self) -> Float[np.ndarray, "2 weight"]:
        random = np.hypot(np.maximum(self._sides, self.fit.scanned), self._scatter)
        return (random + 4 / 3 * np.abs(self.fit.grid_error)) * self._unit
