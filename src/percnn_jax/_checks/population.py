"""A coefficient that scatters between replicates, about the value of their group.

The fit gives each replicate a value of its own, with Gaussian errors. That is a linear mixed model,
once the logarithm is expanded about the most probable values (Lindstrom and Bates, 1990). The
replicates are integrated out of it exactly, and each scatter on a grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Vector = Float[np.ndarray, " weight"]
Scatters = Float[np.ndarray, " random"]

_GRID = np.geomspace(1e-4, 30, 160)  # Of a scatter, relative to its coefficient.
_EXPANSIONS, _STRATA = 8, 400


class Random(NamedTuple):
    replicates: Int[np.ndarray, " replicate"]
    """Their places among the weights."""
    groups: Int[np.ndarray, " replicate"]
    """Numbered from zero."""
    prior: tuple[float, float] | None = None
    """On each group's value."""


class Draws(NamedTuple):
    """From the posterior."""

    weights: Float[np.ndarray, "weight draw"]
    """A replicate's place holds its group's value."""
    scatters: Float[np.ndarray, "random draw"]


def population(
    values: Vector,
    covariance: Float[np.ndarray, "weight weight"],
    random: Sequence[Random],
    count: int,
) -> Draws:
    errors = np.sqrt(np.diag(covariance))
    units, factors = errors.copy(), np.zeros(len(values), bool)
    for own in random:
        mean = values[own.replicates].mean()
        units[own.replicates] = mean or errors[own.replicates].mean()
        factors[own.replicates] = mean != 0 and (values[own.replicates] / mean >= 0).all()
    scaled, spread = values / units, covariance / np.outer(units, units)
    about = np.where(factors, np.maximum(scaled, np.minimum(errors / np.abs(units), 1)), 1.0)
    model = _Mixed(scaled, spread, units, factors, tuple(random), about)
    scatters = np.full(len(random), 0.3)
    for _ in range(_EXPANSIONS):
        for index in range(len(random)):
            scatters[index] = model.quantiles(scatters, index, np.array([0.5]))[0]
        model = model.expanded(scatters)

    rng, shares = np.random.default_rng(0), (np.arange(_STRATA) + 0.5) / _STRATA
    strata = [rng.permutation(model.quantiles(scatters, k, shares)) for k in range(len(random))]
    draws = [model.draws(own, rng, count // _STRATA) for own in np.transpose(strata)]
    return Draws(np.hstack(draws), np.repeat(strata, count // _STRATA, axis=1))


@dataclass(frozen=True)
class _Mixed:
    """`observed = design @ means + scatter + error`, in logarithms where it scatters by factors."""

    values: Vector
    covariance: Float[np.ndarray, "weight weight"]
    units: Vector
    factors: np.ndarray
    random: tuple[Random, ...]
    about: Vector
    """Where the logarithm is expanded."""

    @cached_property
    def observed(self) -> Vector:
        logarithms = np.log(self.about) + self.values / self.about - 1
        return np.where(self.factors, logarithms, self.values)

    @cached_property
    def errors(self) -> Float[np.ndarray, "weight weight"]:
        return self.covariance / np.outer(self.about, self.about)

    @cached_property
    def design(self) -> Float[np.ndarray, "weight mean"]:
        owners = np.arange(len(self.values))
        for own in self.random:
            owners[own.replicates] = own.replicates[np.unique(own.groups, True)[1]][own.groups]
        return 1.0 * np.equal.outer(owners, np.unique(owners))

    @cached_property
    def prior(self) -> Float[np.ndarray, "mean mean+1"]:
        """Rows that join the whitened observations."""
        rows = np.zeros((self.design.shape[1], self.design.shape[1] + 1))
        for own in self.random:
            if own.prior is None:
                continue
            first = own.replicates[0]
            mean, deviation = np.divide(own.prior, self.units[first])
            if self.factors[first]:
                mean, deviation = np.log(abs(mean) or deviation), deviation / (mean or deviation)
            means = np.flatnonzero(self.design[own.replicates].any(axis=0))
            rows[means, means], rows[means, -1] = 1 / deviation, mean / deviation
        return rows

    def variances(self, scatters: Scatters) -> Vector:
        variances = np.zeros(len(self.values))
        for own, scatter in zip(self.random, scatters):
            variances[own.replicates] = scatter**2
        return variances

    def solved(self, scatters: Scatters) -> tuple[np.ndarray, np.ndarray, float]:
        """The means, the root of their precision, and the log restricted likelihood."""
        total = self.errors + np.diag(self.variances(scatters) + 1e-12 * np.diag(self.errors))
        lower = np.linalg.cholesky(total)
        rows = np.linalg.solve(lower, np.column_stack([self.design, self.observed]))
        system: Any = np.linalg.qr(np.vstack([rows, self.prior]), mode="r")
        root = system[:-1, :-1]
        logarithms = np.log(np.abs([*np.diag(lower), *np.diag(root)]))
        means = np.linalg.solve(root, system[:-1, -1])
        return means, root, -logarithms.sum() - system[-1, -1] ** 2 / 2

    def quantiles(self, scatters: Scatters, index: int, shares: np.ndarray) -> np.ndarray:
        """Of one scatter, given the others.

        Its prior is the reference prior of Berger and Deely (1988). Where each replicate is well
        measured, the intervals are then Student's.
        """
        trials = np.where(np.arange(len(scatters)) == index, _GRID[:, None], scatters)
        own = np.diag(self.errors)[self.random[index].replicates]
        prior = _GRID**2 * np.linalg.norm(1 / np.add.outer(_GRID**2, own), axis=1)
        logarithms = np.array([self.solved(trial)[2] for trial in trials])
        masses = prior * np.exp(logarithms - logarithms.max())
        below = (np.cumsum(masses) - masses / 2) / masses.sum()
        return np.exp(np.interp(shares, below, np.log(_GRID)))

    def expanded(self, scatters: Scatters) -> "_Mixed":
        """Halfway to the replicates' most probable values."""
        means, variances = self.design @ self.solved(scatters)[0], self.variances(scatters)
        total = self.errors + np.diag(variances + 1e-12 * np.diag(self.errors))
        replicates = means + variances * np.linalg.solve(total, self.observed - means)
        moves = np.where(self.factors, replicates - np.log(self.about), 0).clip(-2, 2)
        return replace(self, about=self.about * np.exp(moves / 2))

    def draws(self, scatters: Scatters, rng: np.random.Generator, count: int) -> np.ndarray:
        means, root, _ = self.solved(scatters)
        steps = np.linalg.solve(root, rng.standard_normal((len(root), count // 2)))
        drawn = self.design @ (means[:, None] + np.hstack([steps, -steps]))
        drawn[self.factors] = np.exp(drawn[self.factors])
        return self.units[:, None] * drawn
