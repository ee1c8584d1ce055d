"""`coefficients.csv`: every number of the answer, with all its digits."""

from collections.abc import Iterator, Sequence
from typing import Any

from percnn_jax._files.sheets import as_csv
from percnn_jax._report.study import replicate_estimates, units_of_estimates
from percnn_jax._report.text import printable
from percnn_jax._results.result import Result

_HEADER = "name", "kind", "value", "low", "high", "unit", "plain", "probability"


def spreadsheet(result: Result) -> bytes:
    return as_csv([_HEADER, *_rows(result)])


def _rows(result: Result) -> Iterator[tuple[Any, ...]]:
    def row(
        name: str, kind: str, value: float, interval: Sequence[float] | None, unit: str
    ) -> tuple[Any, ...]:
        return printable(name), kind, value, *(interval or (None, None)), printable(unit)

    for name, value in result.coefficients.items():
        kind = "mean" if name in result._varying else "coefficient"
        kind = "fixed" if name in result.settings.get("fixed", ()) else kind
        first = row(name, kind, value, result.intervals.get(name), result.units.get(name, ""))
        yield *first, result.plain.get(name), None
    units = units_of_estimates(result)
    for name, own in result._estimates().items():
        kind = "derived" if name in result.derived else "group" if name in units else "ratio"
        kind = "scatter" if name.removeprefix("scatter of ") in result.scatter else kind
        yield *row(name, kind, own["value"], own["interval"], units.get(name, "")), None, None
    for name, label, own in replicate_estimates(result):
        unit = result.units.get(name, "")
        yield *row(f"{name}: {label}", "replicate", own["value"], own["interval"], unit), None, None
    fields = zip(result._model.rhs.fields, result.terms.items()) if not result._stated else ()
    for symbol, (field, terms) in fields:
        rate = f"{symbol}_{'t' * result.time_orders[field]}"
        intervals = result.term_intervals.get(field, {})
        chances = result.probabilities.get(field, {})
        for term, value in terms.items():
            unit = result.units.get(f"{symbol}_t: {term}", "")
            first = row(f"{rate}: {term}", "term", value, intervals.get(term), unit)
            yield *first, None, chances.get(term)
