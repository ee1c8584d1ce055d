"""A set of terms fitted through the rollout, and the loss of the equations near it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import lax

from percnn_jax._guess.ansatz import VAGUE, Ansatz, linear_pde, well_posed
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.rhs import Fields, Rates, RightHandSide
from percnn_jax._posterior.errors import Signal
from percnn_jax._posterior.posterior import Posterior, squares
from percnn_jax._posterior.programs import concurrently, program
from percnn_jax._posterior.unknowns import Latent, Vector, Weights
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import grow, polish, screen
from percnn_jax._solver.derivatives import along_weights, tangent
from percnn_jax._solver.laplace import gram
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.evaluate import Evaluator
from percnn_jax._symbolic.subsets import Criterion, Quadratic, Support

_LEAST_EFFECT = 2.5e-3  # Relative to the fields. The grid or the solver can account for less.

_squares = program(squares)
_residuals = program(Posterior.residuals)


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
            return columns([term], u, t, params)[0].astype(u[0].dtype)

        def rates(u: Fields, t: Any) -> Fields:
            branches = [partial(evaluate, term) for term in self.terms]
            index = lax.stop_gradient(params["forcing"][0]).astype(jnp.int32)
            value = lax.switch(index, branches, lax.stop_gradient(u), t)
            return tuple(gain * value for gain in params["forcing"][1:])

        return rates


@dataclass(frozen=True, eq=False)
class Candidate:
    terms: Sequence[Term]
    indices: Sequence[int]
    """The terms in use, in the order of the fit's weights."""
    fit: Estimate
    sparse: bool = True
    """Far from the dense model, no initial state is trusted to undo part of a change."""
    _changes: dict[int, Signal] = field(default_factory=dict, init=False)

    @property
    def support(self) -> Support:
        return frozenset(self.indices)

    @property
    def coefficients(self) -> Vector:
        return np.array(list(self.fit.values.values()))

    def criterion(self, candidates: int) -> Criterion:
        record = self.fit.record
        signal = record.counts @ (record.scale / self.fit.noise) ** 2
        plain = Criterion(self.fit.independent, candidates, 0.0)
        # With this floor, a term must move the fit by more than the least effect to pay its price.
        floor = _LEAST_EFFECT**2 * plain.measurements / plain.price + record.finest**2
        return replace(plain, floor=signal * floor)

    def squares(self, like: "Candidate") -> float:
        """Twice the loss of the data and the initial state, by the noise level of `like`."""
        data = self.fit.plan.summary.squares @ (self.fit.record.scale / like.fit.noise) ** 2
        return data + float(_squares(self.fit.z.fields))

    def quadratic(self, among: Support) -> Quadratic:
        """The squares of nearby equations, in coefficients relative to the terms' sizes."""
        fit, order, count = self.fit, sorted(among | self.support), len(self.terms)
        changes = concurrently([partial(self._change, index) for index in order])
        products = gram([*changes, _residuals(fit.posterior, fit.plan.signal)], fit.z)
        projected = changes and self.sparse
        curvature = gram(changes, fit.z, fit.laplace.basis) if projected else products[:-1, :-1]
        hessian, slope, now = np.zeros((count, count)), np.zeros(count), np.zeros(count)
        hessian[np.ix_(order, order)], slope[order] = curvature, products[-1, :-1]
        now[list(self.indices)] = self.coefficients / [self.terms[i].size for i in self.indices]
        constant = float(self.squares(self) - 2 * slope @ now + now @ hessian @ now)
        return Quadratic(hessian, hessian @ now - slope, constant)

    def refit(self, support: Support, quadratic: Quadratic, monitor: Monitor) -> "Candidate | None":
        """Another set of terms, from the quadratic's minimum. `None` if it fails."""
        source, setup, indices = self.fit, self.fit.problem.setup, sorted(support)
        chosen = [self.terms[i] for i in indices]
        own = [[t.expression for t in chosen if t.field == f] for f in range(len(setup.fields))]
        pde, names = linear_pde(setup.fields, setup.grid, own)
        weights = Weights.scalars(
            {n: t.size for n, t in zip(names, chosen)}, well_posed(pde), VAGUE
        )
        guess = weights.latent(quadratic.minimiser(support) * weights.basis)
        problem = replace(source.problem, ansatz=Ansatz(pde, weights, guess))
        z = source.z._replace(weights=setup.devices.put(guess))
        fit = Estimate.at(problem, z, source.horizon, source.plan.cheap)
        # Once a sparse equation fits down to the noise, only its close neighbours can beat it.
        settled = self.sparse and source.white
        if not (fit and fit.complete) and not settled:
            fit = screen([(problem, z)], monitor)
            fit = fit and grow(fit, monitor)
        if not (fit and fit.complete and fit.record is source.record):
            return None
        fit = replace(fit, validation=source.validation, freedom=source.freedom)
        return Candidate(self.terms, indices, polish(fit, monitor, tolerance=0.5, rounds=2))

    @cached_property
    def _forced(self) -> tuple[Posterior, tuple[sympy.Expr, ...]]:
        problem, posterior = self.fit.problem, self.fit.posterior
        expressions = tuple(dict.fromkeys(term.expression for term in self.terms))
        setup, size = problem.setup, 1 + len(problem.setup.fields)
        forcing = _Forcing(setup.grid, setup.fields, expressions)
        weights = Weights.of((("forcing", (size,)),), np.ones(size), 1.0)
        weights = setup.devices.put(Weights.joined([problem.ansatz.weights, weights]))
        dynamics = replace(posterior.dynamics, rhs=problem.ansatz.rhs + forcing, loops=None)
        unknowns = replace(posterior.unknowns, weights=weights)
        return replace(posterior, unknowns=unknowns, dynamics=dynamics), expressions

    def _change(self, index: int) -> Signal:
        """How the residuals move when a term's coefficient grows by its size."""
        if index not in self._changes:
            (posterior, expressions), term, z = self._forced, self.terms[index], self.fit.z
            gains = np.zeros(len(self.fit.problem.setup.fields))
            flat = np.r_[jax.device_get(z.weights), expressions.index(term.expression), gains]
            step = term.size * np.eye(len(flat))[term.field - len(gains)]
            at = Latent(posterior.devices.put(flat), z.fields)
            self._changes[index] = tangent(posterior, at, *along_weights(posterior, z, [step]))
        return self._changes[index]
