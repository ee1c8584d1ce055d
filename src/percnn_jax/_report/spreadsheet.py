"""`coefficients.csv`: every number of the answer, with all its digits."""

from collections.abc import Iterator, Sequence

from percnn_jax._files.sheets import as_csv
from percnn_jax._report.study import replicate_estimates, units_of_estimates
from percnn_jax._report.text import printable
from percnn_jax._results.result import Result

Row = tuple[str | float | None, ...]

_HEADER = "name", "kind", "value", "low", "high", "unit", "plain", "probability"


def spreadsheet(result: Result) -> bytes:
    return as_csv([_HEADER, *_rows(result)])


def _row(
    name: str,
    kind: str,
    value: float,
    interval: Sequence[float] | None,
    unit: str,
    *,
    plain: float | None = None,
    probability: float | None = None,
) -> Row:
    low, high = interval or (None, None)
    return printable(name), kind, value, low, high, printable(unit), plain, probability


def _rows(result: Result) -> Iterator[Row]:
    for name, value in result.coefficients.items():
        kind = "mean" if name in result._varying else "coefficient"
        kind = "fixed" if name in result.settings.get("fixed", ()) else kind
        interval, unit = result.intervals.get(name), result.units.get(name, "")
        yield _row(name, kind, value, interval, unit, plain=result.plain.get(name))
    units = units_of_estimates(result)
    for name, estimate in result._estimates().items():
        kind = "derived" if name in result.derived else "group" if name in units else "ratio"
        kind = "scatter" if name.removeprefix("scatter of ") in result.scatter else kind
        yield _row(name, kind, estimate["value"], estimate["interval"], units.get(name, ""))
    for name, label, estimate in replicate_estimates(result):
        unit = result.units.get(name, "")
        yield _row(f"{name}: {label}", "replicate", estimate["value"], estimate["interval"], unit)
    if result._stated:
        return
    for symbol, (field, terms) in zip(result._model.rhs.fields, result.terms.items()):
        rate = f"{symbol}_{'t' * result.time_orders[field]}"
        intervals = result.term_intervals.get(field, {})
        chances = result.probabilities.get(field, {})
        for term, value in terms.items():
            name, unit = f"{rate}: {term}", result.units.get(f"{symbol}_t: {term}", "")
            yield _row(
                name, "term", value, intervals.get(term), unit, probability=chances.get(term)
            )
