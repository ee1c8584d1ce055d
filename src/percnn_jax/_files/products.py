"""The report and its companions in a run folder, told apart from the user's own files.

A list holds the checksum of each file that was written. Only a file that still has it is ever
replaced or removed, so one that the user has edited since is theirs.
"""

import hashlib
import itertools
import os
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from percnn_jax._errors import InputError
from percnn_jax._files.atomic import atomic_write

REPORT, FIGURES, COEFFICIENTS = "report.html", "figures", "coefficients.csv"
LISTING = ".percnn.sha256"
_ENTRY = re.compile(rf"([0-9a-f]{{64}})  ((?:{FIGURES}[-\d]*/)?\w[\w-]*\.(?:html|csv|svg))")
# Reports had this frame before there was a list. Since then they name their generator.
_UNLISTED = re.compile(
    rb'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">\s+<meta name="viewport"[^>]*>'
    rb"\s+<title>.*<footer>percnn \w+, version [^<]*</footer></body></html>\s*",
    re.DOTALL,
)


def checksum(path: Path) -> str | None:
    """SHA-256, or `None` for what is no file that can be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def report_in(folder: Path) -> Path | None:
    """Ours, if there is one."""
    return next((folder / name for name in _ours(folder) if name.endswith(".html")), None)


def remove_products(folder: Path) -> None:
    """A link stays, so that the next file of its name is written where it points."""
    ours = _ours(folder)
    try:
        for name in ours:
            (folder / name).resolve().unlink(missing_ok=True)
        (folder / LISTING).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose another place."
        ) from error
    for parent in {Path(name).parent for name in ours} - {Path()}:
        with suppress(OSError):  # It holds something else.
            (folder / parent).rmdir()


def free_name(folder: Path, name: str, content: bytes, taken: Collection[str] = ()) -> str:
    """The `name`, or where the user has a file of that name, the same with a number."""
    path, digest = Path(name), hashlib.sha256(content).hexdigest()
    parent, folded = path.parent, {other.casefold() for other in taken}  # Some systems ignore case.
    if parent.name:
        parent = next(p for p in _numbered(parent) if _can_hold_files(folder / p))
    return next(
        candidate.as_posix()
        for candidate in _numbered(parent / path.name)
        if candidate.as_posix().casefold() not in folded
        and (not (folder / candidate).exists() or checksum(folder / candidate) == digest)
    )


def write_products(folder: Path, files: Mapping[str, bytes]) -> None:
    """Under names from `free_name`. The list comes first, so a kill leaves nothing unlisted."""
    lines = (f"{hashlib.sha256(content).hexdigest()}  {name}\n" for name, content in files.items())
    for name, content in {LISTING: "".join(lines).encode(), **files}.items():
        with atomic_write(folder / name) as file:
            file.write(content)


def _numbered(path: Path) -> Iterator[Path]:
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))


def _can_hold_files(path: Path) -> bool:
    return path.is_dir() or not os.path.lexists(path)


def _ours(folder: Path) -> list[str]:
    names = []
    with suppress(OSError):
        if (listing := folder / LISTING).is_file():
            lines = map(_ENTRY.fullmatch, listing.read_text("utf-8", "replace").splitlines())
            names = [line[2] for line in lines if line and checksum(folder / line[2]) == line[1]]
        if (report := folder / REPORT).is_file() and _UNLISTED.fullmatch(report.read_bytes()):
            names.append(REPORT)
    return names
