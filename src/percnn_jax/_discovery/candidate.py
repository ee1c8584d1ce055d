"""A set of terms, fitted through the rollout."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from percnn_jax._discovery.columns import Column, Columns, Equation
from percnn_jax._guess.ansatz import VAGUE, Ansatz, coefficient, system, well_posed
from percnn_jax._posterior.functions import Function
from percnn_jax._posterior.posterior import Posterior, squares
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Latent, Weights
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.residuals import LEAST_EFFECT, whitened
from percnn_jax._search.rounds import completed, polish
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.families import Term
from percnn_jax._symbolic.subsets import Criterion

Support = frozenset[Term]

_DEARER = 10  # Far from any fit, tangents propose equations so stiff that a refit takes minutes.

_squares = program(squares)


@dataclass(frozen=True, eq=False)
class Candidate:
    terms: Sequence[Term]
    """In the order of the fit's weights. One with an unknown function has none, and comes last."""
    fit: Estimate
    sparse: bool = True
    """The model from which the search starts is no answer."""

    @property
    def support(self) -> Support:
        return frozenset(self.terms)

    @property
    def function(self) -> Term | None:
        return next((term for term in self.terms if term.function), None)

    @cached_property
    def names(self) -> dict[Term, list[str]]:
        return weight_names(self.terms)

    @cached_property
    def equation(self) -> Equation:
        numbers = {t: [self.fit.values[n] for n in own] or [1.0] for t, own in self.names.items()}
        return {Column(term, tuple(inner)): value for term, (value, *inner) in numbers.items()}

    @cached_property
    def criterion(self) -> Criterion:
        record, plain = self.fit.record, Criterion(self.fit.independent)
        signal = record.counts @ (record.scale / self.fit.noise) ** 2
        # With this floor, a term must move the fit by more than the least effect to pay its price.
        floor = LEAST_EFFECT**2 * plain.measurements / plain.price(30) + record.finest**2
        return replace(plain, floor=signal * floor)

    @cached_property
    def posterior(self) -> Posterior:
        """With no measurement held out."""
        return replace(self.fit, validating=False).posterior

    def squares(self, like: "Candidate") -> float:
        """Twice the loss of the data and the fields, by the errors of `like`."""
        return float(_squares((whitened(like.posterior, self.fit.plan.signal), self.fit.z.fields)))

    def against(self, other: "Candidate | None", saved: float) -> tuple[float, float, float]:
        """The criterion as two errors and an allowance. The other's price is lower by `saved`."""
        judge = min(self, other or self, key=lambda candidate: candidate.fit.misfit)
        count, floor = judge.criterion.measurements, judge.criterion.floor
        before, after = (
            math.sqrt((each.squares(judge) + floor) / count) if each else math.inf
            for each in (self, other)
        )
        # Any sparse equation is a better place to search from.
        return (before, after, math.exp(saved / count / 2)) if self.sparse else (math.inf, after, 1)

    def refit(
        self,
        equation: Equation,
        columns: Columns,
        monitor: Monitor,
        functions: Mapping[str, Function] | None = None,
    ) -> "Candidate | None":
        """Another equation, from these values on. `None` if it fails."""
        source, setup, functions = self.fit, self.fit.problem.setup, functions or {}
        terms, ansatz = ansatz_of(setup, equation, columns)
        old = {term.function for term in self.terms}
        kept = {name: f for name, f in source.problem.functions.items() if name not in old}
        problem = replace(source.problem, ansatz=ansatz, functions=kept | {**functions})
        fields = {name: own for name, own in source.z.fields.items() if name not in old}
        fields |= {name: np.zeros(f.shape) + f.guess for name, f in functions.items()}
        z = setup.devices.put(Latent(ansatz.guess, fields))
        fit = Estimate.at(problem, z, source.horizon, source.plan.cheap)
        if fit and source.dense and not fit.dense and _cost(fit) > _DEARER * _cost(source):
            return None
        # Once a sparse equation fits down to the noise, only its close neighbours can beat it.
        settled = self.sparse and source.white and not self.function
        if not (fit and fit.complete) and not settled:
            fit = completed((problem, z), monitor)
        if not (fit and fit.complete and fit.record is source.record):
            return None
        fit = replace(fit, validation=source.validation, freedom=source.freedom)
        return Candidate(terms, polish(fit, monitor, tolerance=0.5, rounds=2))


def _cost(fit: Estimate) -> float:
    return fit.plan.cheap.evaluations(fit.record.spans)


def weight_names(terms: Sequence[Term]) -> dict[Term, list[str]]:
    """Of each term's coefficient, and then of the constants inside it."""
    names: dict[Term, list[str]] = {}
    for term in terms:
        name = coefficient(term.field, sum(other.field == term.field for other in names))
        inner = [f"{name}κ{i}" for i in range(len(term.settings[0]))]
        names[term] = [] if term.function else [name, *inner]
    return names


def ansatz_of(setup: Setup, equation: Equation, columns: Columns) -> tuple[list[Term], Ansatz]:
    """With a weight for each number, and its terms in their order."""
    order = {term: i for i, term in enumerate(columns.library.terms)}
    chosen = sorted(equation, key=lambda c: (bool(c.term.function), c.term.field, order[c.term]))
    names = weight_names([c.term for c in chosen])
    rates = [sympy.S.Zero] * len(setup.fields)
    sizes, values, bounds = dict[str, float](), [], {}
    for column in chosen:
        term, own = column.term, names[column.term]
        factor, *inner = [*map(sympy.Symbol, own)] or [1]
        rates[term.field] += factor * term.at(inner)
        if own:
            # A constant goes only so far from its first value before the term becomes another.
            reach = [
                max(abs(k), np.abs(term.settings).min(axis=0).max() / 10) for k in column.setting
            ]
            sizes |= dict(zip(own, [columns.size(column), *reach]))
            values += [equation[column], *column.setting]
        if len(term.settings) > 1:
            bounds[own[1]] = _limits(term)
    pde = system(setup.fields, setup.grid, rates)
    weights = Weights.scalars(sizes, well_posed(pde) | bounds, VAGUE)
    return [*names], Ansatz(pde, weights, weights.latent(np.array(values)))


def _limits(term: Term) -> tuple[float, float]:
    """Of its one constant: somewhat beyond those that were tried."""
    (low,), (high,) = term.settings[0], term.settings[-1]
    return low / 2 if low > 0 else 2 * low, 2 * high if high > 0 else math.inf
