"""Names from the user's file, made safe to show."""

import html
from collections.abc import Mapping


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that none acts on a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def with_unit(name: str, units: Mapping[str, str]) -> str:
    return f"{name} ({units[name]})" if name in units else name


def escape(text: str) -> str:
    return html.escape(printable(text))
