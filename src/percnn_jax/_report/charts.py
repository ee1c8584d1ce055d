"""Line charts as inline SVG. They take milliseconds, and their labels stay text."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from percnn_jax._report.text import escape

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#b88400", "#555555")
_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 464, 10, 250
_MAX_POINTS = 600


class Series(NamedTuple):
    x: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: int = 0
    style: Literal["line", "dashes", "dots", "rings"] = "line"
    band: Sequence[ArrayLike] = ()
    """Its lower and upper ends, if it has one."""


def chart(
    series: Sequence[Series],
    *,
    title: str,
    x: str,
    y: str,
    log: bool = False,
    whole: bool = False,
    reach: tuple[float, float] | None = None,
    small: bool = False,
    categories: Sequence[str] = (),
) -> str:
    """A figure. `log` is for the y axis, and `whole` keeps the x axis's ticks to integers.

    Beyond the `reach` of the data along x, the chart is grey, and a band may leave it.
    `categories` name the places 0, 1, ... along x.
    """
    points = [_drawable(each, log) for each in series]
    lower, upper = reach or (-np.inf, np.inf)
    near = [p[(p[:, 0] >= lower) & (p[:, 0] <= upper)] for p in points]
    ends = [p[:, [0, column]] for p in near for column in range(2, p.shape[1])]
    every = np.concatenate([*(p[:, :2] for p in points), *ends])
    if not len(every):
        return ""
    limits = np.array([_limits(column) for column in every.T])
    limits[0] = (-0.5, len(categories) - 0.5) if categories else limits[0]

    def place(values: np.ndarray, axis: int) -> np.ndarray:
        return np.interp(values, limits[axis], ((_LEFT, _RIGHT), (_BOTTOM, _TOP))[axis])

    marks = []
    for beyond in np.array([[every[:, 0].min(), lower], [upper, every[:, 0].max()]]):
        left, right = place(beyond, 0)
        if beyond[1] > beyond[0] and right - left > 1:
            marks.append(
                f'<path class="beyond" d="M{left:.1f} {_TOP}H{right:.1f}V{_BOTTOM}H{left:.1f}z"/>'
            )
    ticks = {
        value: f"{value:.6g}"
        for value in _ticks(limits[0, 0], limits[0, 1], least=1 if whole else 0)
    }
    for value, text in enumerate(categories) if categories else ticks.items():
        at = place(np.array(value), 0)
        marks.append(f'<path class="grid" d="M{at:.1f} {_TOP}V{_BOTTOM}"/>')
        marks.append(f'<text x="{at:.1f}" y="{_BOTTOM + 16}">{escape(text)}</text>')
    for value in _log_ticks(*limits[1]) if log else _ticks(*limits[1]):
        at = place(np.log10(value) if log else value, 1)
        marks.append(f'<path class="grid" d="M{_LEFT} {at:.1f}H{_RIGHT}"/>')
        marks.append(f'<text class="end" x="{_LEFT - 5}" y="{at + 4:.1f}">{value:.5g}</text>')
    placed = [(s, place(p[:, 0], 0), place(p[:, 1:].T, 1)) for s, p in zip(series, points)]
    marks += [_band(each, across, *up[1:]) for each, across, up in placed if each.band]
    marks += [_path(each, across, up[0]) for each, across, up in placed]
    legend = "".join(
        f'<span><i class="{each.style}" style="color:{_colour(each)}"></i>'
        f"{escape(each.label)}</span>"
        for each, drawn in zip(series, points)
        if each.label and len(drawn)
    )
    return (
        f'<figure class="chart{" small" * small}"><figcaption>{escape(title)}</figcaption>'
        f'<svg viewBox="0 0 480 290" role="img" aria-label="{escape(title)}">{"".join(marks)}'
        f'<text x="{(_LEFT + _RIGHT) / 2}" y="285">{escape(x)}</text>'
        f'<text transform="translate(11 {(_TOP + _BOTTOM) / 2}) rotate(-90)">{escape(y)}</text>'
        f'</svg><p class="legend">{legend}</p></figure>'
    )


def _drawable(series: Series, log: bool) -> np.ndarray:
    with np.errstate(all="ignore"):
        heights = (np.log10(y) if log else y for y in (series.y, *series.band))
        points = np.column_stack([series.x, *heights]).astype(float)
    points = points[np.isfinite(points).all(axis=1)]
    return points[np.linspace(0, len(points) - 1, min(len(points), _MAX_POINTS)).astype(int)]


def _path(series: Series, x: np.ndarray, y: np.ndarray) -> str:
    pairs = [f"{a:.1f} {b:.1f}" for a, b in zip(x, y)]
    joined = series.style in ("line", "dashes")
    # A stroke of no length with round caps is a dot.
    path = "M" + "L".join(pairs) if joined else "".join(f"M{pair}h0" for pair in pairs)
    return f'<path class="{series.style}" stroke="{_colour(series)}" d="{path}"/>' * bool(pairs)


def _band(series: Series, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> str:
    """An area around a line, or a bar through each dot."""
    if series.style == "dots":
        bars = "".join(f"M{a:.1f} {b:.1f}V{c:.1f}" for a, b, c in zip(x, low, high))
        return f'<path class="bars" stroke="{_colour(series)}" d="{bars}"/>'
    corners = (f"{a:.1f} {b:.1f}" for a, b in zip([*x, *x[::-1]], [*low, *high[::-1]]))
    return f'<path class="band" style="fill:{_colour(series)}" d="M{"L".join(corners)}z"/>'


def _colour(series: Series) -> str:
    return COLOURS[series.colour % len(COLOURS)]


def _limits(values: np.ndarray) -> tuple[float, float]:
    size = np.abs(values).max()
    margin = 0.04 * np.ptp(values) if np.ptp(values) > 1e-9 * size else 0.1 * size or 1.0
    return values.min() - margin, values.max() + margin


def _ticks(lower: float, upper: float, least: float = 0) -> np.ndarray:
    rough = max((upper - lower) / 7, least)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(decade * k for k in (1, 2, 5, 10) if decade * k >= rough)
    return step * np.arange(math.ceil(lower / step), math.floor(upper / step) + 1)


def _log_ticks(lower: float, upper: float) -> np.ndarray:
    if upper - lower > 3:
        return 10.0 ** _ticks(lower, upper, least=1)
    if upper - lower < 1:
        return _ticks(10**lower, 10**upper)
    ticks = np.outer(10.0 ** np.arange(math.floor(lower), upper), (1, 2, 5)).ravel()
    return ticks[(ticks >= 10**lower) & (ticks <= 10**upper)]
