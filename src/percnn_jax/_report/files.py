"""The report, its figures and its coefficients, as files of a run folder."""

import re
import unicodedata
from pathlib import Path

from percnn_jax._files import products
from percnn_jax._report import page
from percnn_jax._report.drawing import Figure
from percnn_jax._report.markup import framed
from percnn_jax._report.spreadsheet import spreadsheet
from percnn_jax._results.result import Result


def write_report(result: Result, path: Path) -> Path:
    """Returns where the page went, which is beside the `path` if that holds a file of the user."""
    folder, files = path.parent, dict[str, bytes]()
    parts, sheet = [part for part in page.sections(result) if part], spreadsheet(result)
    products.remove_products(folder)

    def add(name: str, content: bytes) -> str:
        name = products.free_name(folder, name, content, taken=files)
        files[name] = content
        return name

    def shown(figure: Figure) -> str:
        name = f"{products.FIGURES}/{_stem(figure.name)}.svg"
        return framed(figure, add(name, figure.file()) if figure.name else "")

    add(products.COEFFICIENTS, sheet)
    body = [part if isinstance(part, str) else shown(part) for part in parts]
    name = add(path.name, page.whole(result, body).encode())  # Last: it marks the set as complete.
    products.write_products(folder, files)
    return folder / name


def _stem(name: str) -> str:
    """Of ASCII letters and digits, so that any system and LaTeX can take it."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return "-".join(word[:24] for word in re.findall(r"[A-Za-z0-9]+", plain)[-8:]) or "figure"
