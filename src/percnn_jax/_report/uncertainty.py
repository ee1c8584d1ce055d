"""How well the coefficients are known: alone, together, and under other assumptions."""

from collections.abc import Iterator

import numpy as np

from percnn_jax._report.charts import Series, chart
from percnn_jax._report.drawing import LINE, Box, Figure, number, text, widest
from percnn_jax._report.images import Scale
from percnn_jax._report.markup import Part, note
from percnn_jax._report.table import Table, with_units
from percnn_jax._report.text import with_unit
from percnn_jax._results.digits import rounded_to, span
from percnn_jax._results.result import Result

_LEVEL = 1.92  # The fall in log likelihood at the ends of a 95% interval: half of χ²'s quantile.
_BEYOND = 1.3  # How far the curve is drawn, in the interval's reach.
_CELL = 46


def beside_plain(result: Result) -> Table:
    names = [name for name in result.intervals if name in result.plain]
    rows = []
    for name in names:
        interval, plain = result.intervals[name], result.plain[name]
        full, white = (rounded_to(value, interval) for value in (result.coefficients[name], plain))
        inside = "yes" if interval[0] <= plain <= interval[1] else "no"
        rows.append((name, full, span(interval), white, inside))
    header = "Name", "Full fit", "95% interval", "Plain fit", "Within it"
    about = "The plain fit assumes white noise alone. The full fit is the answer"
    if result.errors:
        about += ", and allows for the errors that were found"
    table = Table("Beside the plain fit", header, rows, f"{about}.")
    return with_units(table, [result.units.get(name, "") for name in names])


def rivals(result: Result) -> Table:
    rows = [
        (
            f"{rival['deficit']:.3g}",
            ", ".join(f"{n} = {v:.4g}" for n, v in rival["coefficients"].items()),
        )
        for rival in result.rivals
    ]
    about = "The data cannot exclude these minima, and the intervals do not allow for them."
    return Table("Rivals", ("Log evidence lost", "Coefficients"), rows, about)


def profile_figures(result: Result) -> Iterator[Part]:
    names = [name for name in result.intervals if name not in result._varying]
    if figures := [figure for name in names if (figure := _profile(result, name))]:
        yield note(
            "How the log likelihood falls as one coefficient moves and the others follow it. The "
            "curves are drawn through each 95% interval, whose ends lie on the dashed line. They "
            "are not computed point by point, so they cannot show a second minimum."
        )
        yield from figures


def _profile(result: Result, name: str) -> Figure | None:
    value, ends = result.coefficients[name], np.array(result.intervals[name])
    sides = np.abs(ends - value)
    limits = (0.0, *result.settings.get("bounds", {}).get(name, ()))
    cut = np.array([end in limits for end in ends.tolist()])
    if cut.all() or not sides[~cut].min() > 0:
        return None
    # An end on a bound says nothing of the curvature, so that side takes the other's.
    reaches = np.where(cut, sides.max(), sides)
    steps = np.linspace(0, 1, 30)[:, None] * np.where(cut, sides, _BEYOND * sides)
    falls = _LEVEL * (steps / reaches) ** 2
    x = np.append(value - steps[::-1, 0], value + steps[:, 1])
    y = np.append(falls[::-1, 0], falls[:, 1])
    if name in (result._profiled or ()):
        label = "interpolated profile"
        caption = (
            f"The interval's ends come from refits with {name} held fixed. The curve between them "
            "is half a parabola on each side."
        )
    elif result._profiled is None and not cut.any() and np.ptp(sides) > 1e-3 * sides.max():
        label, caption = "through the interval", "Half a parabola on each side, not computed."
    else:
        label = "Gaussian approximation"
        caption = "The Gaussian approximation, not a computed profile."
    series = [
        Series(x, y, label),
        Series(x[[0, -1]], [_LEVEL] * 2, "", 5, "dashes"),
        Series(ends[~cut], np.full((~cut).sum(), _LEVEL), style="dots"),
    ]
    if x[0] <= (plain := result.plain.get(name, np.nan)) <= x[-1]:
        series.append(Series([plain], [0], "plain fit", 1, "dots"))
    return chart(
        series,
        name=f"profile {name}",
        caption=caption + " It stops at a bound." * bool(cut.any()),
        x=with_unit(name, result.units),
        y="fall in log likelihood",
        small=True,
    )


def correlation_figure(result: Result) -> Figure | None:
    names = list(result.correlations)
    if len(names) < 2:
        return None
    margin, side = widest(names) + 12, _CELL * len(names)
    upright = widest(names) > _CELL
    box = Box(margin, 4, side, side, (-0.5, len(names) - 0.5), (-0.5, len(names) - 0.5))
    matrix = np.array([[result.correlations[a][b] for b in names] for a in names])
    scale = Scale.around_zero(np.ones(1))
    colours = np.array(scale.paint(scale.shades(matrix[:, ::-1])).convert("RGB"))
    marks = []
    for (row, column), value in np.ndenumerate(matrix):
        x, y = box.left + _CELL * column, box.top + _CELL * row
        fill = f"#{colours[row, column].tobytes().hex()}"
        marks.append(f'<rect x="{x:.1f}" y="{y}" width="{_CELL}" height="{_CELL}" fill="{fill}"/>')
        digits = 3 if 0.99 < abs(value) < 0.9995 else 2
        ink = "#fff" if abs(value) > 0.7 else "#000"
        marks.append(
            text(x + _CELL / 2, y + _CELL / 2 + 5, number(round(value, digits)), colour=ink)
        )
    across = {float(index): "" if upright else name for index, name in enumerate(names)}
    marks.append(box.frame(across, dict(enumerate(reversed(names)))))
    for at, name in zip(box.across([*across]), names if upright else ()):
        marks.append(text(at + 5, box.bottom + 8, name, "end", angle=-90))
    caption = (
        "The correlations of the coefficients' errors. Near 1 or −1, the data fix a combination of "
        "the two far better than either."
    )
    height = box.bottom + (margin if upright else LINE + 6)
    return Figure("correlations", caption, round(box.right + 4), round(height), "".join(marks))
