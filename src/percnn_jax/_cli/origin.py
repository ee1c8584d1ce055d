"""What a run was made from: the command, and the files that it names."""

import glob
import hashlib
import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from percnn_jax import __version__
from percnn_jax._errors import InputError
from percnn_jax._files.paths import as_path
from percnn_jax._files.products import checksum
from percnn_jax._readers import folders, formats
from percnn_jax._readers.conditions import Conditions
from percnn_jax._readers.references import Reference

_MOST_BYTES = 4 * 10**9  # In all. A window of a huge file is read in less time than its checksum.


def origin_of(args: Namespace) -> dict[str, Any]:
    files, left = [], _MOST_BYTES
    paths: dict[Path, None] = {}
    for named in map(as_path, filter(None, _named(args))):
        if named not in paths:  # Each file of an OME set names all the others.
            paths |= dict.fromkeys([*_files_in(named), *sorted(formats.companions(named))])
    for path in paths:
        digest = None
        with suppress(OSError):  # Nothing here is worth the loss of a fit.
            parts = sorted(part for part in path.rglob("*") if part.is_file()) or [path]
            if (size := sum(part.stat().st_size for part in parts)) <= left:
                left -= size
                digest = _store_checksum(path, parts) if path.is_dir() else checksum(path)
        files.append({"name": path.as_posix(), "sha256": digest})
    return {"version": __version__, "command": _without_folder(args.line), "files": files}


def _without_folder(line: Sequence[str]) -> list[str]:
    """Where the run went, and whether it was interrupted, has no bearing on its result."""
    pairs = zip(["", *line], line)
    return [
        word
        for before, word in pairs
        if before != "--out" and word.partition("=")[0] not in ("--out", "--resume", "--overwrite")
    ]


def _named(args: Namespace) -> Iterator[str | Path]:
    """Also some words that are no files, such as a share for `--validation`."""
    yield from args.data
    if args.conditions:
        yield from (args.conditions, *Conditions.read(args.conditions).files)
    references = [text.partition("=")[2] for text in args.inputs or ()] + [args.mask or ""]
    yield from filter(None, (Reference.parse(text.strip()).path for text in references))
    for flag in ("times", "initial", "flat", "dark", "validation"):
        value = getattr(args, flag, None) or []
        yield from map(str, value if isinstance(value, list) else [value])


def _files_in(path: Path) -> list[Path]:
    """What the readers would open for this name. A Zarr store counts as one file."""
    with suppress(OSError, InputError):
        if formats.is_folder(path):
            return [found for file in folders.list_folder(path)[0] for found in _files_in(file)]
        if path.exists():
            return [path]
        if outer := next(filter(os.path.isfile, path.parents), None):  # A sheet, or a group.
            return [outer]
        matches = map(Path, sorted(glob.glob(str(path))))
        return [found for match in matches if match != path for found in _files_in(match)]
    return []


def _store_checksum(store: Path, parts: Sequence[Path]) -> str:
    lines = (f"{checksum(part)}  {part.relative_to(store).as_posix()}\n" for part in parts)
    return hashlib.sha256("".join(lines).encode(errors="backslashreplace")).hexdigest()
