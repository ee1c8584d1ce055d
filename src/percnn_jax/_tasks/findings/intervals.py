"""How well the measurements determine each coefficient."""

import itertools
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from percnn_jax._checks.coefficients import Determinacy
from percnn_jax._posterior.unknowns import Vector
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.forecast import Forecast
from percnn_jax._search.profile import profile_end
from percnn_jax._solver.monitor import Monitor

_DRIFT = 3.0  # In standard errors.
_BLURRED = 0.5  # A move of this share of the reach leaves a third of it to the noise.
_SKEWED = 0.3  # A relative half width beyond which the ends are profiled.


class Intervals:
    """95% intervals for a fit whose weights are independent numbers.

    They are Laplace's under the fitted errors, and widen for what correlation is left, for the
    grid's and the time step's error, for rival assumptions, and for a drift with the record's
    length. At second order, halving the spacing shows three quarters of the grid's error.
    """

    def __init__(self, fit: Estimate, shorter: Forecast | None = None) -> None:
        self.fit, self.shorter, self._weights = fit, shorter, fit.problem.ansatz.weights
        self._unit = self._weights.sizes * self._weights.spread
        self._values = np.array(list(fit.values.values()))
        self._covariance = fit.laplace.covariance if fit.values else np.zeros((0, 0))
        self._z = fit.problem.setup.devices.get(fit.z.weights)
        self._root = stdtrit(self._freedom(), 0.975) * np.sqrt(fit.inflation)
        gaussian = self._root * np.sqrt(np.diag(self._covariance))
        self._sides = np.array([gaussian, gaussian])
        self.drift = self._drift(shorter) if shorter else np.zeros(len(self._z))

    @property
    def reach(self) -> Vector:
        return self._reaches.max(axis=0)

    @property
    def determinacy(self) -> Determinacy:
        return Determinacy(self._weights, self._values, self._covariance, self.reach)

    @property
    def relative_widths(self) -> Vector:
        return self.determinacy.relative_widths

    def profile(self, monitor: Monitor) -> None:
        """Replace the Gaussian ends of those that are wide or on a bound, but still determined."""
        skewed = (self.relative_widths > _SKEWED) & (self.reach < 2 * self._weights.sizes)
        near_zero = (self._weights.lower != 0) & (self.relative_widths > 2)  # Only small, not wide.
        chosen = skewed & ~near_zero | np.isin(self._weights.names, self.determinacy.bounded)
        monitor.stage = "profiling"
        for index, side in itertools.product(np.flatnonzero(chosen)[:4], (0, 1)):
            step = (2 * side - 1) * self._sides[side, index]
            self._sides[side, index] = profile_end(self.fit, index, step, self._root, monitor)

    def around(self, corrected: Estimate) -> dict[str, tuple[float, float]]:
        """A correction of the fit's bias is taken to be as uncertain as it is large."""
        values = np.array(list(corrected.values.values()))
        below, above = np.maximum(self._reaches, 2 * np.abs(values - self._values))
        limits = self._unit * self._weights.lower, self._unit * self._weights.upper
        ends = np.clip([values - below, values + above], *np.sort([*limits, values], axis=0)[::2])
        return {
            name: (low, high) for name, (low, high) in zip(self._weights.names, ends.T.tolist())
        }

    @property
    def drifting(self) -> dict[str, float]:
        """Those that drift, with their values from the shorter record."""
        values = zip(self._weights.names, self._values + self.drift * self._unit, self.drift)
        return {name: float(value) for name, value, drift in values if drift}

    @property
    def blurred(self) -> dict[str, float]:
        """Those whose reach is mostly the grid's error, with the share by which they err."""
        moves = np.abs(self.fit.grid_error) * self._unit
        shares = zip(self._weights.names, moves / self.reach, self.relative_widths)
        return {name: float(share * width) for name, share, width in shares if share > _BLURRED}

    def moved_by(self, shift: Vector) -> bool:
        """Whether this change of the first latents would take one out of its interval."""
        return bool(
            np.any(np.abs(shift) > (self.reach / np.where(self._unit, self._unit, 1))[: len(shift)])
        )

    @property
    def _reaches(self) -> Float[np.ndarray, "2 weight"]:
        rivals = np.abs(np.array([self._z, *self.fit.rivals]) - self._z).max(axis=0)
        random = np.sqrt(self._sides**2 + (2 * self.drift) ** 2 + rivals**2)
        return (random + 4 / 3 * np.abs(self.fit.grid_error)) * self._unit

    def _freedom(self) -> float:
        """What all pixels share is measured only once in each frame."""
        detectors = filter(None, self.fit.problem.instrument.detectors)
        shared = (d for d in detectors if d.sizes.flicker or d.sizes.background)
        frames = [d.used.reshape(*d.used.shape[:2], -1).any(axis=2).sum() for d in shared]
        return max(min([self.fit.independent, *frames]) - len(self._z), 3)

    def _drift(self, shorter: Forecast) -> Vector:
        """Each latent's move when the end of the record is left out, if chance cannot explain it.

        By chance, its variance is the difference of the two fits' own (Hausman, 1978).
        """
        fit, move = self.fit, shorter.weights - self._z
        variance = np.diag(self._covariance)
        if not np.any(np.abs(move) > np.maximum(1.5 * np.sqrt(variance), 1e-3 * np.abs(self._z))):
            return 0 * move
        own = np.diag(replace(fit, horizon=shorter.horizon).laplace.covariance)
        chance = np.sqrt(np.maximum(own - variance, variance / 4) * fit.inflation)
        return np.where(np.abs(move) > _DRIFT * chance + np.abs(fit.grid_error), move, 0.0)
