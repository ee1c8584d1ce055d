"""`report.html`: one page that needs no network and no scripts."""

from collections.abc import Iterable, Iterator, Mapping
from importlib import resources
from pathlib import Path

import numpy as np

from percnn_jax import __version__
from percnn_jax._data.describe import describe
from percnn_jax._data.measurements import Data
from percnn_jax._errors import FitError
from percnn_jax._files.atomic import atomic_write
from percnn_jax._report import functions
from percnn_jax._report.charts import Series, chart
from percnn_jax._report.comparison import compare, field_figures, residual_chart
from percnn_jax._report.findings import caveats, decisions, tables
from percnn_jax._report.instrument import correction_figures, forecast_figures
from percnn_jax._report.mathml import typeset
from percnn_jax._report.study import group_figures, quantity_figures
from percnn_jax._report.table import Table
from percnn_jax._report.text import escape
from percnn_jax._report.views import planes
from percnn_jax._results.functions import Function
from percnn_jax._results.result import Result

_TITLES = {
    "fit": "A model learned from the measurements",
    "train": "A model trained on the snapshots",
    "identify": "Coefficients identified from the measurements",
    "discover": "An equation discovered in the measurements",
}


def write_report(result: Result, path: Path) -> None:
    title = _TITLES.get(result.task, "A model learned from an equation")
    style = resources.files(__package__).joinpath("style.css").read_text("utf-8")
    page = "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title><style>{style}</style></head><body><h1>{title}</h1>",
            *_sections(result),
            f"<footer>percnn {escape(result.task)}, version {__version__}</footer></body></html>\n",
        ]
    )
    with atomic_write(path) as file:
        file.write(page.encode())


def _sections(result: Result) -> Iterator[str]:
    data = result.data
    yield _section("Warnings", (f'<p class="warning">{escape(w)}</p>' for w in result.warnings))
    yield _section("Equation", _equations(result))
    yield from map(_table, tables(result))
    yield _section("How many terms", _fronts(result))
    if data is not None:
        yield _section("Estimated functions", _estimated(result, data))
        yield _section("Groups", group_figures(result, data))
        yield from _evidence(result, data)
        yield _section("The instrument", correction_figures(result, data))
        yield _section("Forecast", forecast_figures(result, data))
        inputs = {name: functions.as_function(i) for name, i in data.inputs.items() if i.axes}
        yield _section("Measured inputs", _figures(inputs, result, data))
    if result.decisions:
        yield _table(decisions(result))
    yield _section("Training", [_training_curve(result.history)])
    if data is not None:
        rows = [tuple(line.split(": ", 1)) for line in describe(data)]
        yield _table(Table("Measurements", (), rows))
    settings = ((name, _setting(value)) for name, value in result.settings.items())
    yield _table(Table("Settings", (), [(name, text) for name, text in settings if text]))


def _setting(value: object) -> str:
    """Empty for what was left to its default."""
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {_setting(each) or '-'}" for name, each in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(_setting(each) or "-" for each in value)
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _equations(result: Result) -> Iterator[str]:
    symbols = result._model.rhs.fields
    for symbol, (field, equation) in zip(symbols, result.equations.items()):
        order = 0 if result._model.rhs._steady else result.time_orders[field]
        yield typeset(symbol, equation, symbols, order)
    yield from (f'<p class="note">{escape(caveat)}</p>' for caveat in caveats(result))
    text = "\n".join(map(escape, result.text(None).splitlines()))
    yield f"<details><summary>As text, with every digit</summary><pre>{text}</pre></details>"


def _evidence(result: Result, data: Data) -> Iterator[str]:
    try:
        fields, quantities, notes = compare(result, data), [*quantity_figures(result, data)], []
    except FitError as error:  # A model from `train` has seen short windows alone.
        yield _section("Measured against predicted", [f'<p class="note">{escape(str(error))}</p>'])
        return
    yield _section("Quantities with no position", quantities)
    if len(data.values) > 1:
        notes.append(f"This is the first of {len(data.values)} trajectories.")
    if data.mask is not None and data.ndim > 1:
        notes.append("The black line is the rim of the mask.")
    inside = data.values[0] if data.mask is None else data.values[0][..., data.mask]
    inside = inside[:, [name not in data.quantities for name in data.fields]]
    if inside.size and (np.isnan(inside).any() or not data.fills_domain):
        notes.append("Grey marks where nothing was measured.")
    if "outliers" in result.errors:
        notes.append("Outliers are left out.")
    if result.errors.keys() & {"flicker", "pattern"}:
        notes.append("The residual allows for the instrument's gains and offsets.")
    if inside.size:
        notes.append("The residual is measured less predicted: in a good fit it looks like noise.")
    parts = [f'<p class="note">{" ".join(notes)}</p>']
    for field in fields:
        hidden = "" if field.name in data.fields else " (never measured)"
        parts += [
            f"<h3>{escape(field.label(field.name))}{hidden}</h3>",
            *field_figures(field, data, result.grid),
        ]
    yield _section("Measured against predicted", parts)
    noise = result.metrics.get("noise", {})
    charts = (residual_chart(f, noise.get(f.name)) for f in fields if f.name in data.fields)
    yield _section("Residuals over time", charts)


def _fronts(result: Result) -> Iterator[str]:
    if not result.front:
        return
    yield (
        '<p class="note">The errors are against the reconstruction, which its own terms match '
        "exactly. The measurements make the final choice.</p>"
    )
    terms = result.terms
    for field, front in result.front.items():
        if not front:
            continue
        sizes, errors = np.array(sorted(front), float).T
        chosen = len(terms[field])
        series = [
            Series(sizes, errors, "best regression of each size"),
            Series(sizes, errors, style="dots"),
            Series([chosen], [np.interp(chosen, sizes, errors)], f"chosen: {chosen}", 1, "rings"),
        ]
        title = f"Pareto front for {field}"
        yield chart(series, title=title, x="terms", y="relative error", log=True, whole=True)


def _estimated(result: Result, data: Data) -> Iterator[str]:
    if estimated := functions.functions_of(result):
        banded = [each.low is not None for each in estimated.values()]
        notes = ["Bands and bars hold 95%, point by point."] * any(banded)
        notes += ["Where there is no band, none was computed."] * (not all(banded))
        notes += ["Where a chart is grey, there are no measurements."]
        yield f'<p class="note">{" ".join(notes)}</p>'
        yield from _figures(estimated, result, data)


def _figures(named: Mapping[str, Function], result: Result, data: Data) -> Iterator[str]:
    views = list(planes(data, result.grid)) if data.ndim > 1 else []
    for name, function in named.items():
        yield from functions.figures(name, function, result.units, views)


def _training_curve(history: np.ndarray) -> str:
    gradients, training, validation = history.T
    series = [Series(gradients, training, "training"), Series(gradients, validation, "held out", 1)]
    title = "Misfit, as a share of the fields' deviation. It may jump where a new stage begins."
    return chart(series, title=title, x="gradients", y="misfit", log=True, whole=True)


def _table(table: Table) -> str:
    def row(cells: Iterable[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    head = row(table.header, "th") if table.header else ""
    body = "".join(row(cells, "td") for cells in table.rows)
    note = f'<p class="note">{escape(table.note)}</p>' if table.note else ""
    return _section(table.title, [note, f'<table class="facts">{head}{body}</table>'])


def _section(title: str, parts: Iterable[str]) -> str:
    body = "\n".join(parts)
    return f"<section><h2>{title}</h2>\n{body}</section>" if body.strip() else ""
