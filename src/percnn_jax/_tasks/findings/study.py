"""From the weights of a study to its groups, their scatter, and what follows from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from percnn_jax._checks.population import Draws, Random, population
from percnn_jax._guess.laws import evaluated
from percnn_jax._results.result import Result
from percnn_jax._tasks.stated.study import Study

Samples = Float[np.ndarray, " draw"]
"""The estimate comes first."""
Quantity = dict[str, Any]
"""A value and its interval, as a result stores them."""

_DRAWS = 40_000
_QUANTILE = float(ndtri(0.975))
_FEW = 3  # Degrees of freedom. With fewer, a scatter is unknown to a factor of ten.
_CONFLICT = 3.0  # In the prior's deviations.
_NEAR = 1e-6  # A relative step, for a finite difference.
_SQUARE = 0.02  # A cosine.


def with_study(result: Result, study: Study) -> Result:
    """`result` has a coefficient for each weight, such as `D[control]`."""
    if not (study.names or study.derived):
        return result
    posterior = _Posterior(result, study)
    members = {member for name in study.labels for member in study.members(name)}
    overall = {name: posterior.estimate(sympy.Symbol(name)) for name in study.labels}

    def shared(named: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in named.items() if name not in members}

    def averaged(name: str) -> float:
        return float(np.mean([result.plain[member] for member in study.members(name)]))

    result = replace(
        result,
        coefficients={n: own["value"] for n, own in overall.items()} | shared(result.coefficients),
        intervals={n: tuple(own["interval"]) for n, own in overall.items()}
        | shared(result.intervals),
        plain={name: averaged(name) for name in overall} | shared(result.plain),
        correlations=posterior.correlations if overall else result.correlations,
        groups={name: posterior.groups(name) for name in study.columns},
        scatter={name: posterior.scatter(name) for name in study.random},
        derived=posterior.derived,
    )
    return replace(result, warnings=(*result.warnings, *_doubts(result, study)))


@dataclass(frozen=True)
class _Posterior:
    """As draws, which follow each lopsided interval and have the fit's correlations."""

    result: Result
    study: Study

    @cached_property
    def names(self) -> list[str]:
        return list(self.result.intervals)

    @cached_property
    def _values(self) -> Float[np.ndarray, " weight"]:
        return np.array([self.result.coefficients[name] for name in self.names])

    @cached_property
    def _sides(self) -> Float[np.ndarray, "2 weight"]:
        return np.abs(np.transpose([*self.result.intervals.values()]) - self._values) / _QUANTILE

    @cached_property
    def _correlations(self) -> Float[np.ndarray, "weight weight"]:
        return np.array([[self.result.correlations[a][b] for b in self.names] for a in self.names])

    @cached_property
    def _normals(self) -> Float[np.ndarray, "weight draw"]:
        sizes, axes = np.linalg.eigh(self._correlations)
        white = np.random.default_rng(0).standard_normal((len(sizes), _DRAWS // 2))
        half = axes * np.sqrt(sizes.clip(min=0)) @ white
        return np.hstack([0 * half[:, :1], half, -half])

    @cached_property
    def _population(self) -> Draws:
        study, errors = self.study, np.maximum(self._sides.mean(axis=0), self._errors)

        def random(name: str) -> Random:
            places = np.array([*map(self.names.index, study.members(name))])
            groups = np.unique(study.labels[name], return_inverse=True)[1]
            return Random(places, groups, study.priors.get(name))

        covariance = self._correlations * np.outer(errors, errors)
        return population(self._values, covariance, [*map(random, study.random)], _DRAWS)

    @cached_property
    def _errors(self) -> Float[np.ndarray, " weight"]:
        return np.array([self.result._standard_errors[name] for name in self.names])

    @cached_property
    def _draws(self) -> dict[str, Samples]:
        if self.study.random:
            draws = self._population.weights
            scattering = {
                member for name in self.study.random for member in self.study.members(name)
            }
            firsts = np.where(np.isin(self.names, [*scattering]), np.median(draws, 1), self._values)
            return dict(zip(self.names, np.column_stack([firsts, draws])))
        below, above = self._sides[..., None]
        steps = self._normals * np.where(self._normals > 0, above, below)
        return dict(zip(self.names, self._values[:, None] + steps))

    def _known(self, draws: Mapping[str, Samples], row: int | None) -> dict[str, Samples]:
        """In one trajectory's group, or else the mean of the groups."""
        known: dict[str, Any] = {"pi": np.pi, **self.result.coefficients, **draws}
        for name, labels in self.study.labels.items():
            groups = dict(zip(labels, self.study.members(name)))
            chosen = groups.values() if row is None else [groups[labels[row]]]
            known[name] = np.mean([draws[member] for member in chosen], axis=0)
        return {name: np.reshape(value, (1, -1)) for name, value in known.items()}

    def estimate(self, expression: sympy.Expr, row: int | None = None) -> Quantity:
        """The data may fix a combination of coefficients that are each all but free."""
        used = {symbol.name for symbol in expression.free_symbols}
        used |= {member for n in used & {*self.study.labels} for member in self.study.members(n)}
        loose = np.isin(self.names, [*used]) & (_QUANTILE * self._errors > np.abs(self._values))
        if loose.sum() < 2 or self.study.random:
            return _summary(evaluated(expression, self._known(self._draws, row))[0])
        units = np.where(self._values, np.abs(self._values), self._errors)
        nudges = _NEAR * np.column_stack([0 * units, np.diag(units)])
        near = dict(zip(self.names, self._values[:, None] + nudges))
        value, *moved = evaluated(expression, self._known(near, row))[0]
        if not np.isfinite([value, *moved]).all():
            return _summary(np.array([np.nan]))
        slopes, relative = (np.array(moved) - value) / _NEAR, self._errors / units
        variances, axes = np.linalg.eigh(self._correlations * np.outer(relative, relative))
        # A valley bends, so its axis is square to what it leaves fixed only roughly.
        along = slopes @ axes
        along[(variances > 1) & (np.abs(along) < _SQUARE * np.linalg.norm(slopes))] = 0.0
        assert self.result.data is not None
        freedom = max(np.isfinite(self.result.data.values).sum() - len(units), 3)
        reach = stdtrit(freedom, 0.975) * np.sqrt(along**2 @ variances.clip(min=0))
        return {"value": float(value), "interval": [float(value - reach), float(value + reach)]}

    def groups(self, name: str) -> dict[str, Any]:
        labels = self.study.labels[name]
        symbols = dict(zip(labels, map(sympy.Symbol, self.study.members(name))))
        each = {label: self.estimate(symbol) for label, symbol in symbols.items()}
        first, *others = symbols
        return {
            "by": self.study.columns[name],
            "values": {label: own["value"] for label, own in each.items()},
            "intervals": {label: own["interval"] for label, own in each.items()},
            "ratios": {f"{o}/{first}": self.estimate(symbols[o] / symbols[first]) for o in others},
        }

    def scatter(self, name: str) -> dict[str, Any]:
        draws = self._population.scatters[self.study.random.index(name)]
        result, members = self.result, self.study.members(name)
        replicates = [
            {"value": result.coefficients[own], "interval": list(result.intervals[own])}
            for own in members
        ]
        return _summary(np.append(np.median(draws), draws)) | {"replicates": replicates}

    @property
    def derived(self) -> dict[str, Quantity]:
        """What follows from a coefficient that differs between groups is given for each."""
        study, derived, earlier = self.study, dict[str, Quantity](), dict[sympy.Expr, sympy.Expr]()
        for name, written in study.derived.items():
            earlier[sympy.Symbol(name)] = expression = written.xreplace(earlier)
            grouped = [study.labels[n] for n in study.columns if expression.has(sympy.Symbol(n))]
            rows = {", ".join(dict.fromkeys(own)): row for row, own in enumerate(zip(*grouped))}
            derived |= {
                f"{name} ({key})": self.estimate(expression, row) for key, row in rows.items()
            }
            derived |= {} if rows else {name: self.estimate(expression)}
        return derived

    @property
    def correlations(self) -> dict[str, dict[str, float]]:
        members = {member for name in self.study.labels for member in self.study.members(name)}
        names = [*self.study.labels, *(name for name in self.names if name not in members)]
        known = self._known(self._draws, None)
        ranks = [known[name][0].argsort().argsort() for name in names]  # Tails may be heavy.
        rows = np.atleast_2d(np.corrcoef(ndtri((np.array(ranks) + 0.5) / len(ranks[0]))))
        return {name: dict(zip(names, row)) for name, row in zip(names, rows.tolist())}


def _summary(samples: Samples) -> Quantity:
    """Null where the expression is not defined at the estimate."""
    if not np.isfinite(samples[0]):
        return {"value": None, "interval": None}
    ends = np.quantile(samples[np.isfinite(samples)], [0.025, 0.975])
    return {"value": float(samples[0]), "interval": ends.tolist()}


def _doubts(result: Result, study: Study) -> list[str]:
    doubts = [
        f"There are too few replicates to tell the scatter of {name} well: they leave it "
        f"{study.freedom(name)} degree(s) of freedom, so the intervals are very wide. Add more."
        for name in study.random
        if study.freedom(name) < _FEW
    ]
    for name, (mean, deviation) in study.priors.items():
        # What the sample does by chance may have made up for the prior.
        values = result.coefficients[name], result.plain[name]
        value = max(values, key=lambda own: abs(own - mean))
        if abs(value - mean) > _CONFLICT * deviation:
            doubts.append(
                f"The data contradict the prior of {name}, {mean:.4g} ± {deviation:.2g}: even with "
                f"it they give {value:.4g}. Check its unit, or fit without it."
            )
    undefined = (name for name, own in result.derived.items() if own["value"] is None)
    return doubts + [f"{name} is not defined at these coefficients." for name in undefined]
