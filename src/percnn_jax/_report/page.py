"""`report.html`: one page that needs no network and no scripts."""

from collections.abc import Iterable, Iterator, Mapping
from importlib import resources

import numpy as np
from jaxtyping import Float

from percnn_jax import __version__
from percnn_jax._data.describe import describe
from percnn_jax._data.measurements import Data
from percnn_jax._errors import FitError
from percnn_jax._report import findings, functions, instrument, study, uncertainty
from percnn_jax._report.charts import Series, chart
from percnn_jax._report.comparison import compare
from percnn_jax._report.discovery import front_figures, runners_up
from percnn_jax._report.fields import field_figures
from percnn_jax._report.markup import Part, note, section, tabulated
from percnn_jax._report.mathml import typeset
from percnn_jax._report.methods import methods
from percnn_jax._report.replicates import replicate_figures
from percnn_jax._report.table import Table
from percnn_jax._report.text import escape
from percnn_jax._report.verdict import checks, verdict
from percnn_jax._report.views import planes
from percnn_jax._results.functions import Function
from percnn_jax._results.result import Result

_TITLES = {
    "fit": "A model learned from the measurements",
    "train": "A model trained on the snapshots",
    "identify": "Coefficients identified from the measurements",
    "discover": "An equation discovered in the measurements",
}


def whole(result: Result, body: Iterable[str]) -> str:
    title = _TITLES.get(result.task, "A model learned from an equation")
    style = resources.files(__package__).joinpath("style.css").read_text("utf-8")
    return "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            f'<meta name="generator" content="percnn_jax {__version__}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title><style>{style}</style></head><body><h1>{title}</h1>",
            *body,
            f"<footer>Drawn by percnn_jax {__version__}</footer></body></html>\n",
        ]
    )


def sections(result: Result) -> Iterator[Part]:
    data = result.data
    yield from _answer(result)
    if data is not None:
        yield from section("Estimated functions", _estimated(result, data))
        groups = [*study.group_figures(result, data), tabulated(study.replicate_table(result))]
        yield from section("Groups and replicates", groups)
        yield from _evidence(result, data)
    yield from _tables(checks(result), uncertainty.rivals(result), runners_up(result))
    yield from section("How many terms", front_figures(result))
    yield from section("Profiles", uncertainty.profile_figures(result))
    yield from section("Correlations", [uncertainty.correlation_figure(result)])
    yield from _tables(instrument.errors_found(result), uncertainty.beside_plain(result))
    if data is not None:
        yield from _of_the_first(
            "The instrument", instrument.correction_figures(result, data), data
        )
        yield from _of_the_first("Forecast", instrument.forecast_figures(result, data), data)
        inputs = {name: functions.as_function(i) for name, i in data.inputs.items() if i.axes}
        yield from section("Measured inputs", _figures(inputs, result, data))
    yield from section("Methods", methods(result))
    yield from _tables(findings.metrics(result), findings.decisions(result))
    yield from section("Training", [_training_curve(result.history)])
    if data is not None:
        rows = [tuple(line.split(": ", 1)) for line in describe(data)]
        yield from _tables(Table("Measurements", (), rows))
    settings = ((name, _setting(value)) for name, value in result.settings.items())
    yield from _tables(Table("Settings", (), [(name, text) for name, text in settings if text]))


def _tables(*tables: Table) -> Iterator[Part]:
    for table in tables:
        yield from section(table.title, [tabulated(table)])


def _of_the_first(title: str, figures: Iterable[Part], data: Data) -> Iterator[Part]:
    if parts := [part for part in figures if part]:
        first = note("These are of the first trajectory." * (len(data.values) > 1))
        yield from section(title, [first, *parts])


def _setting(value: object) -> str:
    """Empty for what was left to its default."""
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {_setting(part) or '-'}" for name, part in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(_setting(part) or "-" for part in value)
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _answer(result: Result) -> Iterator[Part]:
    symbols, (grade, words) = result._model.rhs.fields, verdict(result)
    yield from (typeset(line, symbols) for line in result._stated or result._usable)
    observed = result.settings.get("observe") or {}
    yield from (typeset(f"{name} = {text}", symbols) for name, text in observed.items())
    yield from map(note, findings.caveats(result))
    yield f'<p class="verdict {grade}">{escape(words)}</p>'
    yield from (f'<p class="warning">{escape(warning)}</p>' for warning in result.warnings)
    yield from _tables(*findings.answer(result))
    usable, exact = (
        "\n".join(map(escape, lines)) for lines in (result._usable, result.text(None).splitlines())
    )
    every = f"<details><summary>With every digit</summary><pre>{exact}</pre></details>"
    yield from section("The equation as text", [f"<pre>{usable}</pre>", every])


def _evidence(result: Result, data: Data) -> Iterator[Part]:
    try:
        fields, quantities = compare(result, data), [*study.quantity_figures(result, data)]
    except FitError as error:  # A model from `train` has seen short windows alone.
        yield from section("Measured against predicted", [note(str(error))])
        return
    yield from section("Quantities with no position", quantities)
    parts: list[Part] = [note(" ".join(_remarks(result, data)))]
    noise = result.metrics.get("noise") or {}
    for field in fields:
        hidden = "" if field.name in data.fields else " (never measured)"
        parts.append(f"<h3>{escape(field.label(field.name))}{hidden}</h3>")
        parts += field_figures(field, data, result.grid, noise.get(field.name))
    yield from section("Measured against predicted", parts)
    yield from section("Each trajectory", replicate_figures(result, data))


def _remarks(result: Result, data: Data) -> Iterator[str]:
    if len(data.values) > 1:
        yield f"This is the first of {len(data.values)} trajectories."
    if data.mask is not None and data.ndim > 1:
        yield "The black line is the rim of the mask."
    inside = data.values[0] if data.mask is None else data.values[0][..., data.mask]
    inside = inside[:, [name not in data.quantities for name in data.fields]]
    if inside.size and (np.isnan(inside).any() or not data.fills_domain):
        yield "Grey marks where nothing was measured."
    if "outliers" in result.errors:
        yield "Outliers are left out."
    if result.errors.keys() & {"flicker", "pattern"}:
        yield "The residual allows for the instrument's gains and offsets."
    starts = result._model.times[result._model.trajectories == 0]
    if (restarts := np.count_nonzero(starts <= data.t[-1]) - 1) > 0:
        yield (
            f"The prediction starts afresh from {restarts} more fitted state(s), so it follows the "
            "data more closely than the equation alone would."
        )
    if inside.size:
        yield "The residual is measured less predicted: in a good fit it looks like noise."


def _estimated(result: Result, data: Data) -> Iterator[Part]:
    if estimated := functions.functions_of(result):
        banded = [function.low is not None for function in estimated.values()]
        notes = ["Bands and bars hold 95%, point by point."] * any(banded)
        notes += ["Where there is no band, none was computed."] * (not all(banded))
        yield note(" ".join([*notes, "Where a chart is grey, there are no measurements."]))
        yield from _figures(estimated, result, data)


def _figures(named: Mapping[str, Function], result: Result, data: Data) -> Iterator[Part]:
    views = list(planes(data, result.grid)) if data.ndim > 1 else []
    for name, function in named.items():
        yield from functions.figures(name, function, result.units, views)


def _training_curve(history: Float[np.ndarray, "step 3"]) -> Part:
    gradients, training, validation = history.T
    series = [Series(gradients, training, "training"), Series(gradients, validation, "held out", 1)]
    caption = "Misfit, as a share of the fields' deviation. It may jump where a new stage begins."
    return chart(
        series, name="training", caption=caption, x="gradients", y="misfit", log=True, whole=True
    )
