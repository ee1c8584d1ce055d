"""The pieces of the page. Whatever is a string here is HTML."""

import re
from collections.abc import Iterable, Iterator, Sequence

from percnn_jax._report.drawing import Figure
from percnn_jax._report.table import Table
from percnn_jax._report.text import escape, raised

Part = str | Figure | None

_SPAN = re.compile(r"\S+ to \S+")
_LEGIBLE = 0.62  # A figure shrinks to this share of its size, and on a narrower screen scrolls.


def note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>' if text else ""


def section(title: str, parts: Iterable[Part]) -> Iterator[Part]:
    """Nothing, if it would be empty."""
    if body := [part for part in parts if part]:
        yield from (f"<section><h2>{escape(title)}</h2>", *body, "</section>")


def tabulated(table: Table) -> str:
    """Without its title."""

    def row(cells: Sequence[str], tag: str) -> str:
        kinds = (' class="span"' * bool(_SPAN.fullmatch(cell)) for cell in cells)
        marked = (f"<{tag}{kind}>{escape(cell)}</{tag}>" for kind, cell in zip(kinds, cells))
        return f"<tr>{''.join(marked)}</tr>"

    head = row(table.header, "th") if table.header else ""
    units = table.header[-1:] == ("Unit",)
    rows = ((*cells[:-1], raised(cells[-1])) if units else cells for cells in table.rows)
    body = "".join(row(cells, "td") for cells in rows)
    return f'{note(table.note)}<table class="facts">{head}{body}</table>' if body else ""


def framed(figure: Figure, file: str) -> str:
    sizes = f"--width:{figure.width:g}px;--least:{_LEGIBLE * figure.width:.0f}px"
    source = f' <span class="file">{escape(file)}</span>' if file else ""
    return (
        f'<figure style="{sizes}"><div>{figure.inline()}</div>'
        f"<figcaption>{escape(figure.caption)}{source}</figcaption></figure>"
    )
