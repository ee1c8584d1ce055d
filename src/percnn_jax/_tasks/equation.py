"""A set of terms fitted through the rollout, and the loss of the equations near it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy
from jax import lax

from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.rhs import Fields, Rates, RightHandSide
from percnn_jax._symbolic.evaluate import Evaluator
from percnn_jax._symbolic.pde import PDE
from percnn_jax._symbolic.subsets import Criterion, Quadratic, Support
from percnn_jax._tasks.dense import linear_pde
from percnn_jax._tasks.guess import dissipative, ill_posed
from percnn_jax._tasks.job import Job
from percnn_jax._training.calibrate import Estimate, begin, first_horizon, grow, polish, train
from percnn_jax._training.marginal import Marginal
from percnn_jax._training.objective import Objective, gram
from percnn_jax._training.simulator import Simulator
from percnn_jax._training.threads import concurrently
from percnn_jax._training.weights import Weights
from percnn_jax._training.windows import contest

_LEAST_EFFECT = 2.5e-3  # Relative to the fields. The grid or the optimiser can account for less.
# Dynamics that amplify ripples let the initial state mimic noise, for a gain that is no evidence.
_MOST_FREEDOM = 1.5
_TRUST = 0.01  # Far from the dense model, no initial state is trusted to undo all of a change.


class Term(NamedTuple):
    field: int
    expression: sympy.Expr
    size: float
    """The coefficient at which this term alone changes the field at its typical rate."""


@dataclass(frozen=True)
class _Forcing(RightHandSide):
    """One of the terms, times a gain for each field. At zero gain, only its tangent matters."""

    grid: Grid
    fields: tuple[str, ...]
    terms: tuple[sympy.Expr, ...]

    def _rates(self, params: Any) -> Rates:
        columns = Evaluator(self.grid, self.fields).columns

        def evaluate(term: sympy.Expr, u: Fields, t: Any) -> Any:
            return columns([term], u, t)[0].astype(u[0].dtype)

        def rates(u: Fields, t: Any) -> Fields:
            branches = [partial(evaluate, term) for term in self.terms]
            index = lax.stop_gradient(params["forcing term"]).astype(jnp.int32)
            value = lax.switch(index, branches, lax.stop_gradient(u), t)
            return tuple(gain * value for gain in params["forcing gains"])

        return rates


@dataclass(frozen=True, eq=False)
class Equation:
    """Some of the terms, fitted through the rollout."""

    job: Job
    terms: Sequence[Term]
    indices: Sequence[int]
    """The terms in use, in the order of the estimate's weights."""
    estimate: Estimate
    products: int
    """The effort to spend on allowing for the initial state."""
    _changes: dict[int, np.ndarray] = field(default_factory=dict, init=False)

    @property
    def support(self) -> Support:
        return frozenset(self.indices)

    @property
    def amplifies_ripples(self) -> bool:
        rhs = self.estimate.problem.simulator.rhs
        return isinstance(rhs, PDE) and bool(ill_posed(rhs, self.estimate.values))

    @cached_property
    def marginal(self) -> Marginal:
        return Marginal(self._objective, self.products)

    def criterion(self, candidates: int, *, strict: bool = False) -> Criterion:
        """`strict` suits a dense model, whose initial state leans on all its terms."""
        record, noise = self.estimate.problem.record, self.estimate.noise
        signal = record.total(record.present) @ (record.scale / noise) ** 2
        plain = Criterion(self.estimate.independent, candidates, 0.0)
        # With this floor, a term must move the fit by more than the least effect to pay its price.
        floor = _LEAST_EFFECT**2 * plain.measurements / plain.price + record.finest**2
        if strict:
            return replace(plain, floor=signal * max(floor, 0.05**2), markup=4.0)
        return replace(plain, floor=signal * floor)

    def squares(self, like: "Equation") -> float:
        """Twice the loss, with the noise level and the prior of `like`."""
        problem, objective = self.estimate.problem, like._objective
        modes = problem.parts(self.estimate.x)[1].ravel()
        residuals = np.nan_to_num(self.estimate.residuals) * objective.weight
        return (
            np.square(residuals, dtype=float).sum() + modes**2 @ objective.precision[-len(modes) :]
        )

    def quadratic(self, among: Support) -> Quadratic:
        """The squares of nearby equations, in coefficients relative to the terms' sizes."""
        order = sorted(among | self.support)
        weight, count = self._objective.weight, len(self.terms)
        changes = np.reshape(
            concurrently(partial(self._change, i) for i in order), (-1, weight.size)
        )
        residuals = (np.nan_to_num(self.estimate.residuals) * weight).ravel()
        hessian, slope, now = np.zeros((count, count)), np.zeros(count), np.zeros(count)
        curvature = gram(changes)
        if self.products:
            curvature = gram(self.marginal.project(changes))
        elif self._objective.dense == len(self.estimate.x):
            curvature = _TRUST * curvature + (1 - _TRUST) * gram(self.marginal.project(changes))
        hessian[np.ix_(order, order)] = curvature
        slope[order] = [np.sum(change * residuals, dtype=float) for change in changes]
        values = self.estimate.problem.point(self.estimate.x)[0]
        now[list(self.indices)] = values / [self.terms[i].size for i in self.indices]
        constant = float(self.squares(self) - 2 * slope @ now + now @ hessian @ now)
        return Quadratic(hessian, hessian @ now - slope, constant)

    def refit(self, support: Support, quadratic: Quadratic) -> "Equation | None":
        """Another set of terms, from the quadratic's minimum. `None` if it fails."""
        job, source, indices = self.job, self.estimate, sorted(support)
        chosen = [self.terms[i] for i in indices]
        by_field = [[t.expression for t in chosen if t.field == f] for f in range(len(job.fields))]
        pde, names = linear_pde(job.fields, job.grid, by_field)
        weights = Weights.scalars({name: term.size for name, term in zip(names, chosen)}, {}, 1e3)
        problem = job.problem(pde, weights, record=source.problem.record)
        theta = quadratic.minimiser(support)
        for name, sign in dissipative(pde).items():
            i = names.index(name)
            theta[i] = theta[i] if sign * theta[i] > 0 else 0.01 * sign  # Else it is ill-posed.
        x = np.append(theta, source.problem.parts(source.x)[1])
        estimate: Estimate | None = begin(problem, x, source.horizon, source)
        # Once a sparse equation fits down to the noise, only its close neighbours can beat it.
        settled = self.products > 0 and source.follows
        if estimate and not estimate.complete and not settled:
            estimate = contest(problem, [x], first_horizon(problem), job.monitor)
            *_, estimate = grow(estimate, job.monitor) if estimate else [None]
        if not estimate or not estimate.complete:
            return None
        estimate = replace(estimate, validation=source.validation)
        estimate = train(estimate, job.monitor, hold_out=False, steps=15, tolerance=0.5)

        def strays(rival: Estimate) -> bool:
            loose = rival.freedom.sum() > _MOST_FREEDOM * source.freedom.sum()
            return settled and (loose or bool(ill_posed(pde, rival.values)))

        estimate = polish(estimate, job.monitor, tolerance=0.5, rounds=2, strays=strays)
        if strays(estimate):
            return None
        return Equation(job, self.terms, indices, estimate, estimate.afford(24))

    @cached_property
    def _objective(self) -> Objective:
        return self.estimate.objective()

    @cached_property
    def _expressions(self) -> tuple[sympy.Expr, ...]:
        return tuple(dict.fromkeys(term.expression for term in self.terms))

    @cached_property
    def _forced(self) -> Simulator:
        problem, fields = self.estimate.problem, self.job.fields
        plain = problem.simulator
        layout = (*plain.layout, ("forcing term", ()), ("forcing gains", (len(fields),)))
        rhs = plain.rhs + _Forcing(problem.grid, fields, self._expressions)
        return replace(plain, rhs=rhs, layout=layout)

    def _change(self, index: int) -> np.ndarray:
        """How the weighted residuals move when a term's coefficient grows by its size."""
        if index not in self._changes:
            estimate, term, count = self.estimate, self.terms[index], len(self.job.fields)
            values, arrays = self._objective.point
            flat = np.append(values, [self._expressions.index(term.expression), *[0.0] * count])
            gain = term.size * np.eye(len(flat))[term.field - count]
            clock = (estimate.problem.record.times, estimate.plan.cheap, estimate.horizon)
            (change,) = self._forced.tangents((flat, arrays), [(gain, 0 * arrays)], *clock)
            weighted = (self._objective.weight * change).ravel()
            finite = np.isfinite(weighted).all()
            self._changes[index] = weighted if finite else np.zeros_like(weighted)
        return self._changes[index]
