"""Discovery's terms: from a library to numbered candidates, and from those to a result."""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
import sympy

from percnn_jax._guess.ansatz import Terms
from percnn_jax._guess.polynomial import Polynomial
from percnn_jax._search.candidate import Candidate, Term
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rules.terms import RunnersUp
from percnn_jax._symbolic import library as terms_of
from percnn_jax._symbolic.calculus import vanishes_with
from percnn_jax._symbolic.printing import to_text
from percnn_jax._symbolic.stridge import knee
from percnn_jax._symbolic.subsets import Support
from percnn_jax._tasks import regress
from percnn_jax._tasks.outcome import trained_model


def merged(*libraries: Terms) -> list[list[sympy.Expr]]:
    return [list(dict.fromkeys(chain(*own))) for own in zip(*libraries)]


def first_candidate(
    fit: Estimate, candidates: Terms, kept: Terms
) -> tuple[Candidate, regress.Regression, list[Support]]:
    """The dense model among all terms; STRidge; and its choice, the candidates and those kept."""
    model: Polynomial = fit.problem.ansatz.origin
    data, fields, rates = model.setup.data, model.setup.fields, fit.record.rate * fit.record.scale
    probes = [terms_of.probes(field, fields, data.ndim, model.degree) for field in fields]
    candidates = list(candidates)
    for f in model.vanishing if fit.white else ():
        # Ahead of a front, a source term does nothing that the initial state cannot.
        for own in (candidates, probes):
            own[f] = [term for term in own[f] if term in kept[f] or vanishes_with(term, fields[f])]
    pool = merged(candidates, model.terms, probes)
    columns, targets = regress.sample(trained_model(fit), data.t, pool)
    spared = regress.with_diffusion(kept, candidates, fields)
    fronts = regress.fronts(columns, targets, candidates, spared)
    terms = [
        Term(f, term, rates[f] / (np.sqrt(np.mean(columns[term] ** 2)) or 1.0))
        for f, own in enumerate(pool)
        for term in own
        if term in columns
    ]
    places = {term[:2]: index for index, term in enumerate(terms)}
    knees = [[own[j] for j in knee(front).support] for own, front in zip(candidates, fronts)]
    dense, *supports = (
        [places[f, term] for f, own in enumerate(equations) for term in own]
        for equations in (model.terms, knees, candidates, kept)
    )
    regression = regress.summarise(fields, candidates, fronts)
    return Candidate(terms, dense, fit, sparse=False), regression, list(map(frozenset, supports))


def term_findings(best: Candidate, intervals: Iterable[Any], others: RunnersUp) -> dict[str, Any]:
    names = best.fit.problem.setup.names

    def by_field(indices: Iterable[int], values: Iterable[Any]) -> dict[str, dict[sympy.Expr, Any]]:
        table: dict[str, dict[sympy.Expr, Any]] = {name: {} for name in names}
        for index, value in zip(indices, values):
            table[names[best.terms[index].field]][best.terms[index].expression] = value
        return table

    def texts(support: Support, values: np.ndarray) -> dict[str, str]:
        table = by_field(sorted(support), values.tolist()).items()
        return {f: to_text(sympy.Add(*(c * t for t, c in own.items())), 4) for f, own in table}

    spans = by_field(best.indices, intervals).items()
    return {
        "term_intervals": {f: {to_text(t): span for t, span in own.items()} for f, own in spans},
        "alternatives": [
            {"equations": texts(support, values), "penalty": float(penalty)}
            for support, (penalty, values) in others.items()
        ],
    }
