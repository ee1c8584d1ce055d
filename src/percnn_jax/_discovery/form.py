"""Writing an equation as a scientist would. Rows: equations/schnakenberg, equations/gompertz."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy

from percnn_jax._discovery.nearby import Nearby
from percnn_jax._discovery.terms import spell
from percnn_jax._guess.ansatz import system
from percnn_jax._search.decide import decide
from percnn_jax._search.estimate import Estimate
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic import functions
from percnn_jax._symbolic.families import Term
from percnn_jax._symbolic.names import as_derivative, derivative_symbol
from percnn_jax._symbolic.pde import PDE

_AGREEING = 1.96  # Standard errors of the difference.
_SHARP = 0.03  # With a larger relative standard error than this, agreement could be chance.


def share(fit: Estimate, nearby: Nearby, monitor: Monitor) -> Estimate:
    """One value for a term in two equations, or for mirror images, where the data agree.

    It conditions the Gaussian posterior of the weights on each equality in turn.
    """
    best, weights = nearby.candidate, fit.problem.ansatz.weights
    if not (pairs := [*_pairs(nearby)]):
        return fit
    unit, values = weights.sizes * weights.spread, np.array([*fit.values.values()])
    covariance = best.fit.laplace.covariance * np.outer(unit, unit)
    covariance = covariance * fit.record.counts.sum() / best.fit.independent
    before = values
    for terms, names, what in pairs:
        first, second = np.eye(len(unit))[[weights.names.index(name) for name in names]]
        contrast = first - np.sign(first @ values * second @ values) * second
        pull, gap = covariance @ contrast, contrast @ values
        error = math.sqrt(max(contrast @ pull, 0.0))
        if 1e-7 < error / abs(first @ values or 1.0) < _SHARP and abs(gap) < 2 * _AGREEING * error:
            text = f"Share the {what} of {spell(terms, nearby)}"
            if decide(monitor, "shared", text, 1.0, abs(gap) / error, _AGREEING):
                values = values - pull * gap / error**2
                covariance = covariance - np.outer(pull, pull) / error**2
    if values is before:
        return fit
    z = fit.z._replace(weights=fit.problem.setup.devices.put(weights.latent(values)))
    plan = fit.plan_for(fit.problem, z)
    return replace(fit, z=z, plan=plan) if plan and plan.summary.sane == fit.horizon else fit


def positive(fit: Estimate, nearby: Nearby) -> dict[sympy.Expr, sympy.Expr]:
    """`abs(u)` guards logarithms and powers. This takes it off where u stays above zero."""
    setup = fit.problem.setup
    start = setup.devices.get(fit.problem.quantities(fit.z)[1])
    least = np.concatenate([start, nearby.columns.frames.states]).swapaxes(0, 1)
    fields = (sympy.Symbol(name) for name, u in zip(setup.fields, least) if u.min() > 0)
    return {functions.abs(u): u for u in fields}


def rewritten(fit: Estimate, changes: dict[sympy.Expr, sympy.Expr]) -> Estimate:
    ansatz, setup = fit.problem.ansatz, fit.problem.setup
    assert isinstance(ansatz.rhs, PDE)
    rates = (rate.xreplace(changes) for rate in ansatz.rhs.equations.values())
    if (pde := system(setup.fields, setup.grid, rates)) == ansatz.rhs:
        return fit
    return replace(fit, problem=replace(fit.problem, ansatz=ansatz._replace(rhs=pde)))


def _pairs(nearby: Nearby) -> Iterator[tuple[tuple[Term, Term], tuple[str, str], str]]:
    best, fields = nearby.candidate, nearby.columns.setup.fields
    for a, b in itertools.combinations(best.terms, 2):
        mirrored = _swapped(a.expression, fields[a.field], fields[b.field])
        if a.field != b.field and b.expression in (a.expression, mirrored):
            kinds = itertools.chain(["coefficient"], itertools.repeat("constant"))
            for names, what in zip(zip(best.names[a], best.names[b]), kinds):
                yield (a, b), names, what


def _swapped(expression: sympy.Expr, u: str, v: str) -> sympy.Expr:
    found = {s: as_derivative(s.name, (u, v)) for s in expression.free_symbols}
    other = {u: v, v: u}
    return expression.xreplace(
        {s: derivative_symbol(other[p[0]], p[1]) for s, p in found.items() if p}
    )
