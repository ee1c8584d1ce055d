"""Charts of lines and dots."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from percnn_jax._report import drawing
from percnn_jax._report.drawing import LETTER, LINE, Box, Ends, Figure, Ticks, text, widest

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#b88400", "#555555")
_SIZES = {False: (450, 250), True: (310, 170)}  # The whole width, and the height between the axes.
_MAX_POINTS = 2000
_STROKES = {
    "line": 'stroke-width="1.8"',
    "dashes": 'stroke-width="1.4" stroke-dasharray="5 5"',
    "dots": 'stroke-width="5" stroke-opacity="0.75"',
    "rings": 'stroke-width="13" stroke-opacity="0.55"',
    "bars": 'stroke-width="1.8"',
}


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
    name: str,
    x: str,
    y: str,
    caption: str = "",
    heading: str = "",
    log: bool = False,
    whole: bool = False,
    reach: Ends | None = None,
    small: bool = False,
    categories: Sequence[str] = (),
) -> Figure | None:
    """`log` is for the y axis, and `whole` keeps the x axis's ticks to integers.

    Beyond the `reach` of the data along x, the chart is grey, and a band may leave it.
    `categories` name the places 0, 1, ... along x. With nothing to draw, there is no figure.
    """
    points = [_drawable(curve, log) for curve in series]
    lower, upper = reach or (-np.inf, np.inf)
    near = [p[(p[:, 0] >= lower) & (p[:, 0] <= upper)] for p in points]
    ends = [p[:, [0, column]] for p in near for column in range(2, p.shape[1])]
    every = np.concatenate([np.zeros((0, 2)), *(p[:, :2] for p in points), *ends])
    if not len(every):
        return None
    x_ends = (-0.5, len(categories) - 0.5) if categories else _limits(every[:, 0])
    y_ends, (width, height) = _limits(every[:, 1]), _SIZES[small]
    y_ticks = _log_ticks(y_ends) if log else drawing.ticks(y_ends)
    left = LINE + 12 + widest(y_ticks.values())
    title, top = drawing.heading(heading, (left + width) / 2 - 8, width - left)
    right = max(16, widest(drawing.ticks(x_ends).values()) / 2)
    box = Box(left, top + 8, width - left - right, height, x_ends, y_ends)

    marks = [title]
    for beyond in np.array([[every[:, 0].min(), lower], [upper, every[:, 0].max()]]):
        start, end = box.across(beyond)
        if beyond[1] > beyond[0] and end - start > 1:
            path = f"M{start:.1f} {box.top}H{end:.1f}V{box.bottom}H{start:.1f}z"
            marks.append(f'<path class="beyond" fill="#ebeced" d="{path}"/>')
    placed = [
        (s, box.across(p[:, 0]), box.up(p[:, 1:].T)) for s, p in zip(series, points) if len(p)
    ]
    marks += [_band(curve, across, *up[1:]) for curve, across, up in placed if curve.band]
    marks += [_path(curve, across, up[0]) for curve, across, up in placed]

    x_ticks: Ticks = drawing.ticks_across(x_ends, box.width, least=int(whole))
    below = 0.0
    if categories:
        x_ticks = dict(enumerate(categories))
        if widest(categories) > box.width / len(categories):
            x_ticks, below = dict.fromkeys(x_ticks, ""), widest(categories) - LETTER
            places = zip(box.across([*x_ticks]) + 5, categories)
            marks += [text(at, box.bottom + 8, label, "end", angle=-90) for at, label in places]
    marks += [box.frame(x_ticks, y_ticks), box.y_label(y)]
    box = box._replace(height=box.height + below)
    bottom = box.bottom + 2 * LINE + 8
    legend = list(_legend([curve for curve, *_ in placed if curve.label], bottom, width))
    marks += [box.x_label(x), *legend]
    return Figure(name, caption, width, round(bottom + LINE * len(legend) + 2), "".join(marks))


def _legend(series: Sequence[Series], top: float, width: float) -> Iterator[str]:
    """Its rows, which are centred."""
    rows: list[list[Series]] = []

    def room(entries: Sequence[Series]) -> float:
        return sum(33 + 0.92 * widest([entry.label]) for entry in entries)

    for entry in series:
        if rows and room([*rows[-1], entry]) <= width:
            rows[-1].append(entry)
        else:
            rows.append([entry])
    for number, row in enumerate(rows):
        y, marks = top + LINE * number + 8, []
        for index, entry in enumerate(row):
            left = max(width - room(row), 0) / 2 + room(row[:index]) + 2
            x = np.array([left, left + 16] if entry.style in ("line", "dashes") else [left + 8])
            marks += [_path(entry, x, y + 0 * x), text(left + 21, y + 5, entry.label, "start")]
        yield "".join(marks)


def _drawable(series: Series, log: bool) -> Float[np.ndarray, "point column"]:
    with np.errstate(all="ignore"):
        heights = (np.log10(y) if log else y for y in (series.y, *series.band))
        points = np.column_stack([series.x, *heights]).astype(float)
    points = points[np.isfinite(points).all(axis=1)]
    return points[np.linspace(0, len(points) - 1, min(len(points), _MAX_POINTS)).astype(int)]


def _path(series: Series, x: Float[np.ndarray, " point"], y: Float[np.ndarray, " point"]) -> str:
    pairs = [f"{a:.1f} {b:.1f}" for a, b in zip(x, y)]
    if series.style in ("line", "dashes"):
        return _stroke(series.style, series.colour, "M" + "L".join(pairs))
    # A short stroke with round caps is a dot. Some programs drop one of no length.
    return _stroke(series.style, series.colour, "".join(f"M{pair}h.1" for pair in pairs))


def _band(series: Series, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> str:
    """An area around a line, or a bar through each dot."""
    if series.style == "dots":
        bars = "".join(f"M{a:.1f} {b:.1f}V{c:.1f}" for a, b, c in zip(x, low, high))
        return _stroke("bars", series.colour, bars)
    corners = (f"{a:.1f} {b:.1f}" for a, b in zip([*x, *x[::-1]], [*low, *high[::-1]]))
    fill = f'fill="{COLOURS[series.colour % len(COLOURS)]}" fill-opacity="0.22"'
    return f'<path class="band" {fill} d="M{"L".join(corners)}z"/>'


def _stroke(style: str, colour: int, path: str) -> str:
    return (
        f'<path class="{style}" fill="none" stroke="{COLOURS[colour % len(COLOURS)]}" '
        f'{_STROKES[style]} stroke-linecap="round" stroke-linejoin="round" d="{path}"/>'
    )


def _limits(values: Float[np.ndarray, " point"]) -> Ends:
    size = np.abs(values).max()
    margin = 0.04 * np.ptp(values) if np.ptp(values) > 1e-9 * size else 0.1 * size or 1.0
    return values.min() - margin, values.max() + margin


def _log_ticks(ends: Ends) -> Ticks:
    lower, upper = ends
    if upper - lower > 3:
        values = 10.0 ** np.array([*drawing.ticks(ends, least=1)])
    elif upper - lower < 1:
        values = np.array([*drawing.ticks((10**lower, 10**upper))])
    else:
        values = np.outer(10.0 ** np.arange(math.floor(lower), upper), (1, 2, 5)).ravel()
        values = values[(values >= 10**lower) & (values <= 10**upper)]
    return {math.log10(value): drawing.number(value) for value in values}
