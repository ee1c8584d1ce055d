"""From the files and folders that were given to the records in them."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._files.paths import as_path
from percnn_jax._readers import folders, formats
from percnn_jax._readers.names import listing
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Piece, Record
from percnn_jax._readers.series import assemble
from percnn_jax._readers.times.stamps import Name, varying_stamps


class Rows(list[Path]):
    """The files that the conditions name. None is a frame of another."""


def source_of(source: Any, options: Options) -> Any:
    """The data, which the conditions may name instead."""
    files = options.conditions.files if options.conditions else ()
    given = source is not None and not (isinstance(source, list | tuple) and not source)
    if files and given:
        raise InputError("The column 'file' of the conditions names the data. Leave out DATA.")
    if source is None and not files:
        raise InputError("No data were given. Name files, or conditions with a column 'file'.")
    return Rows(files) if files else source


@contextmanager
def open_records(source: Any, options: Options) -> Iterator[list[Record]]:
    """The trajectories in one or several sources, which can be read inside the block."""
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("The list of files is empty. Give at least one.")
    sources = [as_path(s) if isinstance(s, str | os.PathLike) else s for s in sources]
    label = ", ".join(map(_label, sources[:3])) + ", ..." * (len(sources) > 3)
    with ExitStack() as stack, _explained(label, prefix=False):
        opener = _Opener(stack)
        if isinstance(source, Rows):
            pieces = enumerate(opener.piece(file, options) for file in sources)
            yield [replace(record, row=row) for row, piece in pieces for record in piece.records]
        elif all(
            isinstance(s, Path) and not formats.is_folder(opener.unpacked(s)) for s in sources
        ):
            yield opener.files(sources, options)
        else:
            yield assemble([opener.piece(source, options) for source in sources], options)


def _label(source: Any) -> str:
    return str(source) if isinstance(source, Path) else type(source).__name__


@contextmanager
def _explained(label: str, *, prefix: bool = True) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise (type(error)(f"{label}: {error}") if prefix else error) from None
    except MemoryError:
        raise
    except PermissionError:
        raise InputError(f"{label}: Reading is not allowed. Change its permissions.") from None
    except Exception as error:  # Each library has its own ways to fail on a damaged file.
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{label}: The file seems cut short or damaged ({reason}). Copy or save it again."
        ) from error


class _Opener:
    """Keeps what it unpacks until the stack is closed."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._unpacked: dict[Path, Path] = {}

    def unpacked(self, path: Path) -> Path:
        if path not in self._unpacked:
            with _explained(str(path)):
                self._unpacked[path] = formats.unpack(path, self._stack)
        return self._unpacked[path]

    def piece(self, source: Any, options: Options) -> Piece:
        own = self.unpacked(source) if isinstance(source, Path) else source
        name = formats.stem(source) if isinstance(source, Path) else ""
        with _explained(_label(source)):
            if not isinstance(own, Path) or not formats.is_folder(own):
                return Piece(name, formats.read(own, options))
            files, others = folders.list_folder(own)
        return Piece(name, self.files(files, options, others, in_folder=True))

    def files(
        self,
        files: Sequence[Path],
        options: Options,
        others: Sequence[Path] = (),
        *,
        in_folder: bool = False,
    ) -> list[Record]:
        files = _one_of_each_set(files)
        references = {as_path(p).resolve() for p in (options.flat, options.dark) if p}
        data = [file for file in files if file.resolve() not in references] or files
        channels = folders.by_channel(data, options.fields)
        bare = replace(options, fields=())
        groups = {name: self._series(own, bare, in_folder) for name, own in channels.items()}
        used: Sequence[Path]
        if groups and all(len(r.fields) == 1 for records, _ in groups.values() for r in records):
            records = _as_fields({name: records for name, (records, _) in groups.items()})
            used = [file for _, own in groups.values() for file in own]
        else:
            records, used = self._series(data, options, in_folder)
        if left_out := sorted({*others, *files} - set(used)):
            note = f"These files were left out: {listing(file.name for file in left_out)}."
            records = [record.noting(note) for record in records]
        return records

    def _series(
        self, files: Sequence[Path], options: Options, in_folder: bool
    ) -> tuple[list[Record], Sequence[Path]]:
        """The trajectories, and the files that went into them."""
        alike, *rivals = folders.named_alike(files)
        if options.times is not None and len(options.times) == len(files):
            alike, rivals = list(files), []
        if len(alike) > 1 and (in_folder or options.times is not None):
            options = replace(options, snapshot=_each_has_a_time(alike, options))
        first = self.piece(alike[0], options)

        def read(own: Sequence[Path]) -> list[Record]:
            pieces = [first if file == alike[0] else self.piece(file, options) for file in own]
            return assemble(pieces, options)

        if not first.is_snapshot:  # Whole trajectories need no likeness in their names.
            return read(files), files
        if rivals and len(rivals[0]) == len(alike):
            raise InputError(
                f"There are several series, such as {alike[0].name} and {rivals[0][0].name}. Give "
                "one, put each trajectory in a folder of its own, or if they are channels, pass "
                "--fields with the words that tell their names apart."
            )
        dishes = [alike] if options.snapshot and options.times else folders.by_dish(alike)
        return [record for own in dishes for record in read(own)], alike


def _each_has_a_time(files: Sequence[Path], options: Options) -> bool:
    if options.times is not None:
        return len(options.times) == len(files)
    stamps = varying_stamps([Name.parse(formats.stem(file)) for file in files], options.date_order)
    return stamps is not None and stamps.sure


def _one_of_each_set(files: Sequence[Path]) -> list[Path]:
    """Each file of an OME set describes all of it, so one is enough."""
    if len(files) == 1:
        return list(files)
    covered: set[Path] = set()
    kept = []
    for file in files:
        if file not in covered:
            with _explained(str(file)):
                covered |= formats.companions(file)
            kept.append(file)
    return kept


def _as_fields(channels: Mapping[str, Sequence[Record]]) -> list[Record]:
    joined = []
    for records in zip(*channels.values(), strict=True):
        axes = [[axis.values for axis in record.axes.values()] for record in records]
        if not all(
            len(own) == len(axes[0]) and all(map(np.array_equal, own, axes[0])) for own in axes
        ):
            raise InputError(
                f"The files of {listing(channels)} differ in their times or positions. "
                "Give each channel the same ones."
            )
        fields = {name: next(iter(r.fields.values())) for name, r in zip(channels, records)}
        note = f"The files named after {listing(channels)} are fields."
        joined.append(replace(records[0], fields=fields).noting(note))
    return joined
