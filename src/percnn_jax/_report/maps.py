"""Fields as pictures with axes and a colour bar."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from percnn_jax._report import drawing
from percnn_jax._report.drawing import FONT, LINE, Box, Ends, Figure, text, widest
from percnn_jax._report.images import TIMELINE, Region, Scale, animation, picture

_GAP, _BAR = 14, 12
_WIDTH = 730  # Of all pictures in a row, which then fills a journal's page.
_LARGEST = 190


class Axes(NamedTuple):
    labels: tuple[str, str]
    ends: tuple[Ends, Ends]
    aspect: float
    region: Region = None


class Row(NamedTuple):
    """Pictures that share a colour bar."""

    label: str
    """Of one or two lines."""
    views: Sequence[Float[np.ndarray, "across up"]]
    scale: Scale


def maps(
    rows: Sequence[Row], axes: Axes, columns: Sequence[str], *, name: str, caption: str = ""
) -> Figure | None:
    """`columns` are the headings. A row with nothing to show is left out."""
    rows = [row for row in rows if any(np.isfinite(view).any() for view in row.views)]
    if not rows:
        return None
    boxes, images = _boxes(axes, len(rows), len(columns), LINE + 4), list[str]()
    for row, places in zip(rows, boxes):
        pictures = (picture(view, row.scale, axes.region) for view in row.views)
        images += map(_image, places, pictures)
    return _framed(name, caption, images, boxes, rows, axes, columns)


def film(row: Row, axes: Axes, columns: Sequence[str], caption: str) -> Figure:
    """Its views have a leading axis of time. One image holds them all, so they stay in step."""
    (boxes,) = _boxes(axes, 1, len(columns), LINE + 4 + TIMELINE)
    first, size = boxes[0], (int(boxes[0].width), int(boxes[0].height))
    whole = first._replace(
        top=first.top - TIMELINE, width=boxes[-1].right - first.left, height=size[1] + TIMELINE
    )
    image = _image(whole, animation(row.views, row.scale, size, _GAP, axes.region))
    return _framed("", caption, [image], [boxes], [row], axes, columns)


def _boxes(axes: Axes, rows: int, columns: int, top: float) -> list[list[Box]]:
    largest = _LARGEST * max(axes.aspect / 1.3, 1) ** 0.5 * min(axes.aspect, 1) ** 0.5
    width = round(min(_WIDTH / columns - _GAP, largest))
    height = round(width / axes.aspect)
    left = LINE + 12 + widest(_y_ticks(axes.ends[1], height).values())
    return [
        [
            Box(
                left + column * (width + _GAP),
                top + row * _pitch(height),
                width,
                height,
                *axes.ends,
            )
            for column in range(columns)
        ]
        for row in range(rows)
    ]


def _pitch(height: float) -> float:
    """A flat picture still needs room for its colour bar's label."""
    return max(height, 90) + _GAP


def _y_ticks(ends: Ends, height: float) -> dict[float, str]:
    return drawing.ticks(ends, min(max(height / 30, 2), 6))


def _framed(
    name: str,
    caption: str,
    images: Sequence[str],
    boxes: Sequence[Sequence[Box]],
    rows: Sequence[Row],
    axes: Axes,
    columns: Sequence[str],
) -> Figure:
    first, marks = boxes[0][0], list(images)
    x_ticks = drawing.ticks_across(first.x, first.width - _GAP)
    y_ticks = _y_ticks(first.y, first.height)
    marks += [text(box.left + box.width / 2, FONT, title) for box, title in zip(boxes[0], columns)]
    bars = [_bar(places[-1], row.scale) for row, places in zip(rows, boxes)]
    width = boxes[0][-1].right + _GAP + _BAR + max(room for _, room in bars) + 4
    for row, places, (bar, _) in zip(rows, boxes, bars):
        for box in places:
            x = dict.fromkeys(x_ticks, "")
            # A label at the far end would run into the next picture's first.
            if places is boxes[-1]:
                free = np.inf if box is places[-1] else box.right + _GAP / 2
                x |= {at: n for at, n in x_ticks.items() if box.across(at) + widest([n]) / 2 < free}
            marks.append(box.frame(x, y_ticks if box is places[0] else dict.fromkeys(y_ticks, "")))
        marks += [places[0].y_label(axes.labels[1]), bar]
        for number, line in enumerate(row.label.split("\n", 1)):
            marks.append(places[0].y_label(line, width + FONT + LINE * number))
    marks += [box.x_label(axes.labels[0]) for box in boxes[-1]]
    height = boxes[-1][0].bottom + 2 * LINE + 8
    lines = 1 + any("\n" in row.label for row in rows)
    return Figure(name, caption, round(width + LINE * lines + 2), height, "".join(marks))


def _bar(beside: Box, scale: Scale) -> tuple[str, float]:
    """With the room that its numbers take."""
    box = beside._replace(left=beside.right + _GAP, width=_BAR, y=(scale.lower, scale.upper))
    ramp = np.tile(np.linspace(scale.lower, scale.upper, 128), (8, 1))
    ticks = _y_ticks(box.y, box.height)
    marks = [_image(box, picture(ramp, scale)), box.frame({}, {})]
    for at, label in zip(box.up([*ticks]), ticks.values()):
        marks.append(f'<path stroke="#000" stroke-width="0.8" d="M{box.right:.1f} {at:.1f}h3"/>')
        marks.append(text(box.right + 5, at + 5, label, "start"))
    return "".join(marks), widest(ticks.values())


def _image(box: Box, address: str) -> str:
    return (
        f'<image x="{box.left:.1f}" y="{box.top:.1f}" width="{box.width:.1f}" '
        f'height="{box.height:.1f}" preserveAspectRatio="none" xlink:href="{address}"/>'
    )
