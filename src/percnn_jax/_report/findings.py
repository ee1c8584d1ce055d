"""What a run found, as tables that the terminal and the report both show."""

from collections.abc import Mapping
from typing import Any

from percnn_jax._report.discovery import runners_up, terms
from percnn_jax._report.functions import EDGE, functions_of, samples, unit_of
from percnn_jax._report.instrument import errors_found
from percnn_jax._report.study import estimates
from percnn_jax._report.table import Table, with_units
from percnn_jax._results.digits import rounded_to, span
from percnn_jax._results.findings import CAVEATS
from percnn_jax._results.result import Result

_SHARE = "{:.3g}% of the fields' deviation"
_UNLISTED = ("log_evidence", "evidence_error", "inflation", "evaluations")
_METRICS = {
    "rmse": ("Residual (RMS)", "{:.4g}", 1),
    "noise": ("Estimated noise", "{:.4g}", 1),
    "misfit": ("Misfit", _SHARE, 100),
    "validation_misfit": ("Misfit on held-out points", _SHARE, 100),
    "reconstruction_misfit": ("Reconstruction, on held-out points", _SHARE, 100),
    "forecast_misfit": ("Misfit of a forecast", _SHARE, 100),
    "step_error": ("Change at half the time step", _SHARE, 100),
    "regression_terms": ("Regression, before fine-tuning", "{:.4g}", 1),
    "gradients": ("Gradients", "{:.0f}", 1),
    "best_step": ("Best on held-out points, at step", "{:.0f}", 1),
    "seconds": ("Training time", "{:.0f} s", 1),
}


def caveats(result: Result) -> list[str]:
    """What to know in order to read the equations."""
    pairs = zip(result._model.rhs.fields, result.fields)
    renamed = [f'{symbol} stands for "{name}".' for symbol, name in pairs if symbol != name]
    code = [f"The model also holds {result._own_code}."] if result._own_code else []
    return renamed + code + ([CAVEATS[result.task]] if result.task in CAVEATS else [])


def answer(result: Result) -> list[Table]:
    every = (_coefficients, estimates, terms, _functions)
    return [table for table in (make(result) for make in every) if table.rows]


def tables(result: Result) -> list[Table]:
    others = runners_up(result), errors_found(result), metrics(result)
    return [*answer(result), *(table for table in others if table.rows)]


def decisions(result: Result) -> Table:
    rows = [
        (step["proposal"], "yes" if step["accepted"] else "no", _metric("", step["figures"]))
        for step in result.decisions
    ]
    note = "The changes that the search tried, in order, with the figures that decided each."
    return Table("Decisions", ("Tried", "Kept", "Figures"), rows, note)


def _coefficients(result: Result) -> Table:
    varying, rows = {*functions_of(result), *result.groups}, []
    for name, value in result.coefficients.items():
        interval, mean = result.intervals.get(name), name in varying
        rows.append((name + " (mean)" * mean, rounded_to(value, interval), span(interval)))
    table = Table("Coefficients", ("Name", "Value", "95% interval"), rows)
    return with_units(table, [result.units.get(name, "") for name in result.coefficients])


def _functions(result: Result) -> Table:
    rows, units = [], []
    for name, function in result.functions.items():
        if EDGE.fullmatch(name):  # Four of these would bury the answer. The report draws them.
            continue
        for number, (place, value, band) in enumerate(samples(function)):
            rows.append((name * (number == 0), place, rounded_to(value, band), span(band)))
            units.append(unit_of(name, result.units))
    return with_units(Table("Functions", ("Name", "At", "Value", "95% band"), rows), units)


def metrics(result: Result) -> Table:
    rows = [
        (_label(k), _metric(k, v))
        for k, v in result.metrics.items()
        if v is not None and k not in _UNLISTED
    ]
    return Table("Metrics", (), rows)


def _label(name: str) -> str:
    return _METRICS[name][0] if name in _METRICS else name.replace("_", " ").capitalize()


def _metric(name: str, value: Any) -> str:
    if isinstance(value, Mapping):
        if any(isinstance(part, Mapping) for part in value.values()):
            return "; ".join(f"{key}: ({_metric(name, part)})" for key, part in value.items())
        return ", ".join(f"{key}: {_metric(name, part)}" for key, part in value.items())
    _, form, factor = _METRICS.get(name, ("", "{:.4g}", 1))
    return form.format(factor * value) if isinstance(value, int | float) else str(value)
