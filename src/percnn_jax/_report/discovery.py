"""The evidence for a discovered equation."""

from collections.abc import Iterator

import numpy as np

from percnn_jax._report.charts import Series, chart
from percnn_jax._report.markup import Part, note
from percnn_jax._report.table import Table, with_units
from percnn_jax._results.digits import rounded_to, span
from percnn_jax._results.result import Result
from percnn_jax._symbolic.subsets import TIE


def terms(result: Result) -> Table:
    def chance(field: str, term: str) -> str:
        known = result.probabilities.get(field, {})
        return f"{min(known[term], 0.99):.0%}" + "+" * (known[term] > 0.99) if term in known else ""

    rows = [
        (
            field,
            term,
            rounded_to(value, interval := result.term_intervals.get(field, {}).get(term)),
            span(interval),
            chance(field, term),
        )
        for field, terms in (result.terms if result.term_intervals else {}).items()
        for term, value in terms.items()
    ]
    symbols = dict(zip(result.fields, result._model.rhs.fields))
    table = Table("Terms", ("Field", "Term", "Coefficient", "95% interval", "Probability"), rows)
    return with_units(table, [result.units.get(f"{symbols[r[0]]}_t: {r[1]}", "") for r in rows])


def runners_up(result: Result) -> Table:
    symbols, rows = dict(zip(result.fields, result._model.rhs.fields)), []
    for other in result.alternatives:
        penalty = f"{other['penalty']:.3g}" + " (a tie)" * (other["penalty"] < TIE)
        for field, text in other["equations"].items():
            rate = f"{symbols.get(field, field)}_{'t' * result.time_orders.get(field, 1)}"
            rows.append((penalty, f"{rate} = {text}"))
            penalty = ""
    about = f"The penalty is how much worse each scores; under about {TIE:g} the data cannot tell."
    if test := next((other["test"] for other in result.alternatives if "test" in other), None):
        about += f" To break the tie, measure {test}."
    return Table("Runners-up", ("Penalty", "Equation"), rows, about)


def front_figures(result: Result) -> Iterator[Part]:
    if not result.front:
        return
    yield note(
        "The errors are against the reconstruction, which its own terms match exactly. The "
        "measurements make the final choice."
    )
    for field, front in result.front.items():
        if not front:
            continue
        sizes, errors = np.array(sorted(front), float).T
        chosen = len(result.terms[field])
        series = [
            Series(sizes, errors, "best regression of each size"),
            Series(sizes, errors, style="dots"),
            Series([chosen], [np.interp(chosen, sizes, errors)], f"chosen: {chosen}", 1, "rings"),
        ]
        yield chart(
            series,
            name=f"{field} Pareto front",
            caption=f"The Pareto front for {field}.",
            x="terms",
            y="relative error",
            log=True,
            whole=True,
        )
