"""SVG with axes. It has no style sheet and its labels stay text, so that editors can take it."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from percnn_jax._report.text import escape, printable, raised

Ends = tuple[float, float]
Ticks = Mapping[float, str]

FONT, LETTER, LINE = 14, 7.8, 18
"""The size of the text, the usual width of a digit, and the height of a line."""
_MILLIMETRES = 0.2  # In a unit. A chart then fills a journal's column, with text of 8 points.


class Figure(NamedTuple):
    name: str
    """For its file. An animation gets none."""
    caption: str
    width: float
    height: float
    marks: str

    def inline(self) -> str:
        return self._svg(f'role="img" aria-label="{escape(self.caption or self.name)}"', "")

    def file(self) -> bytes:
        size = f'width="{_MILLIMETRES * self.width:g}mm" height="{_MILLIMETRES * self.height:g}mm"'
        spaces = 'xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink"'
        svg = self._svg(f"{spaces} {size}", f"<title>{escape(self.caption or self.name)}</title>")
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{svg}\n'.encode()

    def _svg(self, attributes: str, title: str) -> str:
        return (
            f'<svg {attributes} viewBox="0 0 {self.width:g} {self.height:g}" font-size="{FONT}" '
            f'font-family="Arial, Helvetica, sans-serif" text-anchor="middle">{title}'
            f"{self.marks}</svg>"
        )


class Box(NamedTuple):
    """The rectangle within a pair of axes."""

    left: float
    top: float
    width: float
    height: float
    x: Ends
    y: Ends

    @property
    def right(self) -> float:
        return self.left + self.width

    @property
    def bottom(self) -> float:
        return self.top + self.height

    def across(self, x: ArrayLike) -> Float[np.ndarray, "..."]:
        return np.interp(np.asarray(x, float), self.x, (self.left, self.right))

    def up(self, y: ArrayLike) -> Float[np.ndarray, "..."]:
        return np.interp(np.asarray(y, float), self.y, (self.bottom, self.top))

    def frame(self, x: Ticks, y: Ticks) -> str:
        """With the ticks, and those of their labels that aren't empty."""
        path = (
            f"M{self.left:.1f} {self.top:.1f}h{self.width:.1f}v{self.height:.1f}H{self.left:.1f}z"
        )
        labels = []
        for at, label in zip(self.across([*x]), x.values()):
            path += f"M{at:.1f} {self.bottom:.1f}v4"
            labels.append(text(at, self.bottom + LINE, label))
        for at, label in zip(self.up([*y]), y.values()):
            path += f"M{self.left:.1f} {at:.1f}h-4"
            labels.append(text(self.left - 7, at + 5, label, "end"))
        return f'<path fill="none" stroke="#000" stroke-width="0.8" d="{path}"/>{"".join(labels)}'

    def x_label(self, label: str) -> str:
        return text(self.left + self.width / 2, self.bottom + 2 * LINE + 2, label)

    def y_label(self, label: str, x: float = FONT) -> str:
        middle = max(self.top + self.height / 2, widest([label]) / 2)  # Within the figure.
        return text(x, middle, label, angle=-90)


def text(
    x: float,
    y: float,
    words: str,
    anchor: Literal["start", "middle", "end"] = "middle",
    *,
    angle: int = 0,
    colour: str = "#000",
) -> str:
    if not words:
        return ""
    place = f'x="{x:.1f}" y="{y:.1f}"'
    if angle:
        place += f' transform="rotate({angle} {x:.1f} {y:.1f})"'
    return f'<text {place} text-anchor="{anchor}" fill="{colour}">{escape(raised(words))}</text>'


def heading(words: str, middle: float, width: float) -> tuple[str, float]:
    """At the top of a figure, and the height that it takes."""
    lines = textwrap.wrap(printable(words), int(width / (0.9 * LETTER)), max_lines=3)
    marks = (text(middle, LINE * number - 3, line) for number, line in enumerate(lines, 1))
    return "".join(marks), LINE * len(lines)


def widest(labels: Iterable[str]) -> float:
    return LETTER * max((len(printable(label)) for label in labels), default=0)


def ticks(ends: Ends, count: float = 6, least: float = 0) -> dict[float, str]:
    """About `count` round numbers at most, which are at `least` so far apart."""
    lower, upper = ends
    rough = max((upper - lower) / count, least)
    if not rough > 0:
        return {lower: number(lower)}
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(decade * k for k in (1, 2, 5, 10, 20) if decade * k >= rough)
    values = step * np.arange(math.ceil(lower / step - 1e-9), math.floor(upper / step + 1e-9) + 1)
    if len(values) < 2 and rough > least:  # One tick gives no scale.
        return ticks(ends, 1.3 * count, least)
    return {value: number(value) for value in values.tolist()}


def ticks_across(ends: Ends, width: float, least: float = 0) -> dict[float, str]:
    """As many as have room side by side."""
    room = widest(ticks(ends, least=least).values()) + 2 * LETTER
    return ticks(ends, min(max(width / room, 2), 7), least)


def number(value: float) -> str:
    plain = f"{value + 0.0:.12g}"
    short = re.sub(r"\.?0*e", "e", f"{value:.11e}")
    shown = short if len(short) < len(plain) - 1 else plain
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", shown).replace("-", "−")
