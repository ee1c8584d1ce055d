"""Coefficients in the user's units, from the numbers of order one that the optimiser moves."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, logit

Layout = tuple[tuple[str, tuple[int, ...]], ...]
"""The name and shape of each parameter, in the order of the flat vector."""


def by_name(layout: Layout, flat: Any) -> dict[str, Any]:
    """Cut a flat vector into its parameters."""
    params, start = {}, 0
    for name, shape in layout:
        params[name] = flat[start : start + math.prod(shape)].reshape(shape)
        start += math.prod(shape)
    return params


@dataclass(frozen=True, eq=False)
class Weights:
    """`values = bounded(basis @ theta)`, with a normal prior of width `spread` on theta.

    Between two bounds a value follows a sigmoid, and beside one an exponential of size `unit`.
    """

    layout: Layout
    basis: np.ndarray
    spread: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    unit: np.ndarray

    @classmethod
    def linear(cls, layout: Layout, basis: np.ndarray, spread: float) -> "Weights":
        ones = np.ones(len(basis))
        return cls(layout, basis, spread * ones, -np.inf * ones, np.inf * ones, ones)

    @classmethod
    def scalars(
        cls, sizes: Mapping[str, float], bounds: Mapping[str, tuple[float, float]], spread: float
    ) -> "Weights":
        """Coefficients that are independent, given their typical sizes."""
        unit = np.array(list(sizes.values()), float)
        limits = [bounds.get(name, (-np.inf, np.inf)) for name in sizes]
        lower, upper = np.array(limits, float).reshape(-1, 2).T
        basis = np.diag(np.where(np.isinf(lower) & np.isinf(upper), unit, 1.0))
        layout = tuple((name, ()) for name in sizes)
        return cls(layout, basis, np.full(len(unit), spread), lower, upper, unit)

    @classmethod
    def joined(cls, parts: Sequence["Weights"]) -> "Weights":
        parts = [part for part in parts if part.size]
        vectors = zip(*((p.spread, p.lower, p.upper, p.unit) for p in parts))
        layout = tuple(entry for part in parts for entry in part.layout)
        return cls(layout, block_diag(*(p.basis for p in parts)), *map(np.concatenate, vectors))

    @property
    def size(self) -> int:
        return len(self.spread)

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.layout]

    def values(self, theta: np.ndarray) -> np.ndarray:
        return self._bounded(theta)[0]

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of the values, in rows, by theta, in columns."""
        return self._bounded(theta)[1][:, None] * self.basis

    def theta(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`. What lies outside its bounds is moved just inside."""
        with np.errstate(all="ignore"):
            share = np.clip((values - self.lower) / (self.upper - self.lower), 1e-3, 1 - 1e-3)
            gap = np.minimum(values - self.lower, self.upper - values) / self.unit
            one_sided = np.log(np.maximum(gap, 1e-3))
            free = np.select(self._cases, [logit(share), one_sided, one_sided], values)
        # Rows differ by many orders of magnitude, so balance them before solving.
        rows = np.abs(self.basis).max(axis=1, initial=0.0)
        return np.linalg.solve(self.basis / rows[:, None], free / rows)

    @property
    def _cases(self) -> list[np.ndarray]:
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        return [below & above, below, above]

    def _bounded(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free = self.basis @ theta
        with np.errstate(all="ignore"):
            share, gap, width = expit(free), self.unit * np.exp(free), self.upper - self.lower
            values = [self.lower + width * share, self.lower + gap, self.upper - gap]
            slopes = [width * share * (1 - share), gap, -gap]
        return np.select(self._cases, values, free), np.select(self._cases, slopes, 1.0)
