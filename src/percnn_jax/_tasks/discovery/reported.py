"""What a result of `discover` holds beside its equation."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from percnn_jax._discovery.columns import Column, Equation
from percnn_jax._discovery.library import changing
from percnn_jax._discovery.nearby import Nearby
from percnn_jax._discovery.origins import origins_of
from percnn_jax._discovery.terms import Selection
from percnn_jax._results.findings import Interval
from percnn_jax._search.estimate import Estimate
from percnn_jax._symbolic.printing import to_terms, to_text
from percnn_jax._symbolic.subsets import TIE
from percnn_jax._tasks.discovery import regress
from percnn_jax._tasks.discovery.rivals import separating
from percnn_jax._tasks.findings.intervals import Intervals

_WORTH_LISTING = 0.01  # The probability from which a term outside the equation is given too.


def regression(nearby: Nearby) -> dict[str, Any]:
    """STRidge on the reconstruction, with the standard library and the terms of its own model."""
    setup, library, columns = nearby.columns.setup, nearby.library, nearby.columns
    present = nearby.candidate.equation
    fitted = [column for column in present if column.term in library.allowed - library.standard]
    chosen = [*map(Column, library.ordered(library.standard)), *fitted]
    samples = {column.term.at(column.setting): columns.sample(column) for column in chosen}
    terms, known, rates = [], [], []
    for f in changing(setup):
        terms.append([c.term.at(c.setting) for c in chosen if c.term.field == f])
        known.append([term.expression for term in library.required if term.field == f])
        parts = (value * columns.sample(c) for c, value in present.items() if c.term.field == f)
        rates.append(sum(parts, 0 * columns.sample(chosen[0])))
    finite = {term: row for term, row in samples.items() if math.isfinite(row[0])}
    spared = regress.with_diffusion(known, terms, setup.ordinary)
    found = regress.summarise(setup.names, terms, regress.fronts(finite, rates, terms, spared))
    return {"terms": {f: to_terms(e) for f, e in found.equations.items()}, "front": found.front}


def findings(
    selection: Selection, fit: Estimate, spread: Intervals, plainer: Mapping[sympy.Expr, sympy.Expr]
) -> dict[str, Any]:
    """The intervals, the probabilities and the runners-up. `fit` has the final values."""
    (nearby, ranking), best, setup = selection, replace(selection.best, fit=fit), fit.problem.setup
    names, intervals = dict(zip(changing(setup), setup.names)), spread.around(fit)
    origins = origins_of(setup)

    def parts(column: Column) -> dict[tuple[str, str], float]:
        """As `Result.terms` has it: by field and term, multiplied out about any origin."""
        term = column.term.at(column.setting).xreplace(plainer)
        factors = to_terms(term) if term.has(*origins) else {to_text(term): 1.0}
        return {(names[column.term.field], text): factor for text, factor in factors.items()}

    def by_field(entries: Mapping[tuple[str, str], Any]) -> dict[str, dict[str, Any]]:
        return {n: {t: x for (f, t), x in entries.items() if f == n} for n in setup.names}

    def texts(equation: Equation) -> dict[str, str]:
        summands = [
            (c.term.field, value * c.term.at(c.setting).xreplace(plainer))
            for c, value in equation.items()
        ]
        return {
            n: to_text(sympy.Add(*(e for g, e in summands if g == f)), 4) for f, n in names.items()
        }

    chosen, *others = ranking
    least = min(each.score for each in ranking)
    weights = [math.exp((least - each.score) / 2) for each in ranking]
    equations = [*(each.equation for each in reversed(others)), best.equation]
    columns = {column.term: column for equation in equations for column in equation}
    held = [{key for c in each.equation for key in parts(columns[c.term])} for each in ranking]
    chances = {
        key: sum(weight for weight, own in zip(weights, held) if key in own) / sum(weights)
        for column in columns.values()
        for key in parts(column)
    }
    chances = {key: p for key, p in chances.items() if p > _WORTH_LISTING or key in held[0]}
    constants = {
        f"{letter} in {term.spelled(setup.fields)} of {names[term.field]}": name
        for term, own in best.names.items()
        for letter, name in zip(term.letters(setup.fields), own[1:])
    }
    sums: dict[tuple[str, str], dict[str, float]] = {}
    for column in (c for c in best.equation if not c.term.function):
        for key, factor in parts(column).items():
            sums.setdefault(key, {})[best.names[column.term][0]] = factor
    spans = {key: _of_sum(own, intervals, spread.correlations) for key, own in sums.items()}
    return {
        "term_intervals": by_field(spans),
        "coefficients": {label: best.fit.values[name] for label, name in constants.items()},
        "intervals": {label: intervals[name] for label, name in constants.items()},
        "probabilities": by_field(chances),
        "alternatives": [
            {"equations": texts(other.equation), "penalty": float(other.score - chosen.score)}
            | {"probability": weight / sum(weights)}
            | ({"test": separating(nearby, other)} if other.score < chosen.score + TIE else {})
            for other, weight in zip(others[:4], weights[1:])
        ],
    }


def _of_sum(
    factors: Mapping[str, float],
    intervals: Mapping[str, Interval],
    correlations: Mapping[str, Mapping[str, float]],
) -> Interval:
    """The interval of a sum of weights, each times its factor."""
    low, high = np.transpose([intervals[name] for name in factors]) * [*factors.values()]
    if len(factors) == 1:
        return float(min(*low, *high)), float(max(*low, *high))
    matrix = np.array([[correlations[a][b] for b in factors] for a in factors])
    centre, reach = np.sum(low + high) / 2, math.sqrt((high - low) @ matrix @ (high - low)) / 2
    return float(centre - reach), float(centre + reach)
