"""Reasons to doubt a coefficient: it lies on a bound, or the data do not determine it."""

import itertools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import sympy
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from percnn_jax._posterior.unknowns import Vector, Weights
from percnn_jax._symbolic.printing import to_text

_ENTANGLED = 0.995  # A correlation at which only a combination of coefficients is measured.


@dataclass(frozen=True, eq=False)
class Determinacy:
    """Of weights that are independent numbers."""

    weights: Weights
    values: Vector
    covariance: Float[np.ndarray, "weight weight"]
    """Of their latents."""
    reach: Vector
    """Half the width of each interval."""

    @property
    def _unit(self) -> Vector:
        return self.weights.sizes * self.weights.spread

    @property
    def relative_widths(self) -> Vector:
        return self.reach / np.maximum(np.abs(self.values), 1e-300)

    @property
    def standard_errors(self) -> dict[str, float]:
        return dict(
            zip(self.weights.names, (self._unit * np.sqrt(np.diag(self.covariance))).tolist())
        )

    @property
    def correlations(self) -> dict[str, dict[str, float]]:
        names, deviations = self.weights.names, np.sqrt(np.diag(self.covariance))
        rows = (self.covariance / np.outer(deviations, deviations)).tolist()
        return {name: dict(zip(names, row)) for name, row in zip(names, rows)}

    @property
    def bounded(self) -> list[str]:
        """The coefficients that lie on a bound."""
        weights = self.weights
        gaps = np.abs(self.values - np.reshape(weights.limits, (-1, 2)).T)
        near = gaps.min(axis=0, initial=np.inf) <= 1e-3 * self.reach + 1e-6 * np.abs(self.values)
        return list(itertools.compress(weights.names, near))

    def doubts(self, stated: Collection[str]) -> list[str]:
        """`stated` names the coefficients whose bounds are the user's."""
        names, bounded = np.array(self.weights.names), self.bounded
        values = dict(zip(self.weights.names, self.values))
        doubts = [
            f"{name} ended on its bound, {values[name]:.4g}, and the data favour a value beyond. "
            "Its interval and the others' hold only if that bound is true. If not, widen it."
            if name.partition("[")[0] in stated
            else f"The best {name} made the equation ill-posed, so it was bounded at zero."
            for name in bounded
        ]
        groups = self._entangled()
        doubts += [
            f"The data cannot tell {', '.join(names[group[:-1]])} and {names[group[-1]]} apart: "
            f"{self._combination(group)}. Fix one of them, or merge them."
            for group in groups
        ]
        vague = (self.relative_widths > 0.5) & (self.reach > 2 * self.weights.sizes)
        vague[[index for group in groups for index in group]] = False
        if vague.any():
            doubts.append(
                f"The data do not determine {', '.join(names[vague])}: alone or together, they can "
                "take very different values. Fix or remove some."
            )
        return doubts

    def _entangled(self) -> list[list[int]]:
        """Groups of loose coefficients, of which each is all but fixed by the others."""
        loose = np.flatnonzero(self.relative_widths > 0.5)
        covariance = self.covariance[np.ix_(loose, loose)]
        deviation = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(deviation, deviation)
        precision = np.linalg.inv(correlation + 1e-12 * np.eye(len(loose)))
        tied = np.diag(precision) > 1 / (1 - _ENTANGLED**2)
        labels = connected_components((np.abs(correlation) > 0.3) & np.outer(tied, tied))[1]
        groups = (loose[labels == label].tolist() for label in np.unique(labels))
        return [group for group in groups if len(group) > 1]

    def _combination(self, group: list[int]) -> str:
        """The one that is determined best."""
        names = [self.weights.names[i] for i in group]
        values = self.values[group]
        covariance = (self.covariance * np.outer(self._unit, self._unit))[np.ix_(group, group)]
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


def left_to_chance(
    values: Mapping[str, float],
    intervals: Mapping[str, tuple[float, float]],
    stated: Collection[str],
) -> list[str]:
    """For a rough sample's diffusivities that reach zero, unless that bound is `stated`."""
    return [
        f"The data do not show that {name} is above zero, since chance can explain the spreading. "
        "If the sample clearly spreads, the equation may lack a term: let discover look for it."
        for name, (low, _) in intervals.items()
        if low == 0 < values[name] and name not in stated
    ]
