"""Names from the user's file, made safe to show."""

import html
import re
from collections.abc import Iterable, Mapping


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that none acts on a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def with_unit(name: str, units: Mapping[str, str]) -> str:
    return f"{name} ({units[name]})" if name in units else name


def escape(text: str) -> str:
    return html.escape(printable(text))


def listed(words: Iterable[str]) -> str:
    """Such as `a, b and c`."""
    *others, last = [*words] or [""]
    return f"{', '.join(others)} and {last}" if others else last


def raised(text: str) -> str:
    """With the squares and cubes of units as they are printed."""
    return re.sub(r"\^([23])(?![\d.])", lambda power: "²³"[power[1] == "3"], text)
