"""How well the measurements determine each coefficient."""

import itertools
import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import sympy
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components
from scipy.special import stdtrit

from percnn_jax._posterior.unknowns import Vector
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.forecast import Forecast
from percnn_jax._search.profile import profile_end
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.printing import to_text

_ENTANGLED = 0.995  # A correlation at which only a combination of coefficients is measured.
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

    def profile(self, monitor: Monitor) -> None:
        """Replace the Gaussian ends of those that are wide or on a bound, but still determined."""
        skewed = (self.relative_widths > _SKEWED) & (self.reach < 2 * self._weights.sizes)
        near_zero = (self._weights.lower != 0) & (self.relative_widths > 2)  # Only small, not wide.
        chosen = skewed & ~near_zero | np.isin(self._weights.names, self.bounded)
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
    def relative_widths(self) -> Vector:
        return self.reach / np.maximum(np.abs(self._values), 1e-300)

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

    @property
    def bounded(self) -> list[str]:
        """The coefficients that lie on a bound."""
        weights = self._weights
        gaps = np.abs(self._values - self._unit * np.array([weights.lower, weights.upper]))
        near = gaps.min(axis=0, initial=np.inf) <= 1e-3 * self.reach + 1e-6 * np.abs(self._values)
        return list(itertools.compress(weights.names, near))

    def moved_by(self, shift: Vector) -> bool:
        """Whether this change of the first latents would take one out of its interval."""
        return bool(
            np.any(np.abs(shift) > (self.reach / np.where(self._unit, self._unit, 1))[: len(shift)])
        )

    def doubts(self, stated: Collection[str] = ()) -> list[str]:
        """`stated` names the coefficients whose bounds are the user's."""
        names, values, bounded = np.array(self._weights.names), self.fit.values, self.bounded
        doubts = [
            f"{name} ended on its bound, {values[name]:.4g}, and the data favour a value beyond. "
            "Its interval and the others' hold only if that bound is true. If not, widen it."
            if name in stated
            else f"The best {name} made the equation ill-posed, so it was bounded at zero."
            for name in bounded
        ]
        groups = self._entangled()
        doubts += [
            f"The data cannot tell {', '.join(names[group[:-1]])} and {names[group[-1]]} apart: "
            f"{self._combination(group)}. Fix one of them, or merge them."
            for group in groups
        ]
        vague = (self.relative_widths > 0.5) & (self.reach > 2 * self._weights.sizes)
        vague[[index for group in groups for index in group]] = False
        if vague.any():
            doubts.append(
                f"The data do not determine {', '.join(names[vague])}: alone or together, they can "
                "take very different values. Fix or remove some."
            )
        return doubts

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

    def _entangled(self) -> list[list[int]]:
        """Groups of loose coefficients, of which each is all but fixed by the others."""
        loose = np.flatnonzero(self.relative_widths > 0.5)
        covariance = self._covariance[np.ix_(loose, loose)]
        deviation = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(deviation, deviation)
        precision = np.linalg.inv(correlation + 1e-12 * np.eye(len(loose)))
        tied = np.diag(precision) > 1 / (1 - _ENTANGLED**2)
        labels = connected_components((np.abs(correlation) > 0.3) & np.outer(tied, tied))[1]
        groups = (loose[labels == label].tolist() for label in np.unique(labels))
        return [group for group in groups if len(group) > 1]

    def _combination(self, group: list[int]) -> str:
        """The one that is determined best."""
        names = [self._weights.names[i] for i in group]
        values = self._values[group]
        covariance = (self._covariance * np.outer(self._unit, self._unit))[np.ix_(group, group)]
        deviation = np.sqrt(np.diag(covariance))
        factors = np.linalg.eigh(covariance / np.outer(deviation, deviation))[1][:, 0] / deviation
        factors /= factors[0]
        powers = factors * values / (values[0] or 1.0)
        whole = [np.allclose(np.abs(each), 1, atol=0.05) for each in (factors, powers)]
        if whole[1] and not whole[0]:
            text = "".join("*/"[bool(power < 0)] + name for power, name in zip(powers, names))[1:]
            return f"they determine only {text} = {np.prod(values ** np.sign(powers)):.4g}"
        factors = np.sign(factors) if whole[0] else factors
        terms = (sympy.Float(f, 3) * sympy.Symbol(name) for f, name in zip(factors, names))
        text = re.sub(r"(?<![\w.])1(\.0*)?\*", "", to_text(sympy.Add(*terms), 3))
        return f"they determine only {text} = {factors @ values:.4g}"
