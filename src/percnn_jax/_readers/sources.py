"""From the files and folders that were given to the records in them."""

import glob
import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from percnn_jax._errors import InputError
from percnn_jax._files.paths import as_path
from percnn_jax._readers import folders, formats
from percnn_jax._readers.agreement import with_times
from percnn_jax._readers.limits import MAX_FILES, TooManyValuesError
from percnn_jax._readers.names import listing
from percnn_jax._readers.options import Options
from percnn_jax._readers.probes import is_log, join_probes
from percnn_jax._readers.record import Piece, Record
from percnn_jax._readers.roles import role_of
from percnn_jax._readers.series import assemble, natural_order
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
    if not isinstance(source, Rows):
        sources = [match for own in sources for match in _matches(own)]
    label = ", ".join(map(_label, sources[:3])) + ", ..." * (len(sources) > 3)
    with ExitStack() as stack, _explained(label, prefix=False):
        opener = _Opener(stack)
        if isinstance(source, Rows):
            pieces = enumerate(opener.piece(file, options) for file in sources)
            yield [replace(record, row=row) for row, piece in pieces for record in piece.records]
        elif all(map(opener.is_file, sources)):
            yield opener.files(sources, options)
        else:
            yield assemble([opener.piece(source, options) for source in sources], options)


@contextmanager
def on_behalf_of(flag: str, preface: str) -> Iterator[None]:
    """An input, a mask or an error bar is read as a field, but the user asked for none."""
    try:
        yield
    except InputError as error:
        cause = str(error).replace("it out with --fields", f"out {flag}").replace("--fields", flag)
        kind = TooManyValuesError if isinstance(error, TooManyValuesError) else InputError
        raise kind(f"{preface} {cause}") from None


def _matches(source: Any) -> list[Any]:
    """The files that a pattern such as `*.csv` stands for, where no shell has expanded it."""
    if not isinstance(source, Path) or not re.search(r"[*?\[]", str(source)):
        return [source]
    if os.path.exists(source) or any(map(os.path.isfile, source.parents)):
        return [source]
    found = list(itertools.islice(glob.iglob(str(source)), MAX_FILES + 1))
    if len(found) > MAX_FILES:
        raise InputError(f"{source} matches more than {MAX_FILES:,} files. Name fewer.")
    if not found:
        raise InputError(f"{source}: There is no such file, and none matches. Check the path.")
    return [Path(name) for name in sorted(found, key=natural_order)]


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

    def is_file(self, source: Any) -> bool:
        return isinstance(source, Path) and not formats.is_folder(self.unpacked(source))

    def piece(self, source: Any, options: Options) -> Piece:
        own = self.unpacked(source) if isinstance(source, Path) else source
        name = formats.stem(source) if isinstance(source, Path) else ""
        with _explained(_label(source)):
            if not isinstance(own, Path) or not formats.is_folder(own):
                return Piece(name, formats.read(own, options))
            files, others = folders.list_folder(own)
        return Piece(name, self.files(files, options, others))

    def files(
        self, files: Sequence[Path], options: Options, others: Sequence[Path] | None = None
    ) -> list[Record]:
        """`others` are the remaining files of their folder, if a folder was given."""
        in_folder = others is not None
        if options.times is None and (timed := self._with_list_of_times(files, options)):
            return timed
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
        if left_out := sorted({*(others or ()), *files} - set(used)):
            note = f"These files were left out: {listing(file.name for file in left_out)}."
            records = [record.noting(note) for record in records]
        return records

    def _with_list_of_times(self, files: Sequence[Path], options: Options) -> list[Record]:
        """Nothing, unless there are two files, and one is called `times` and holds only those."""
        lists = [file for file in files if role_of(formats.stem(file).lower()) == "t"]
        if len(files) != 2 or len(lists) != 1:
            return []
        try:
            times = Options.parse(times=lists[0], date_order=options.date_order).times
        except InputError:
            return []
        (other,) = set(files) - set(lists)
        options = replace(options, times=times)
        records = self.piece(other, options).records
        note = f"The times are from {lists[0].name}."
        return [with_times(record, options).noting(note) for record in records]

    def _series(
        self, files: Sequence[Path], options: Options, in_folder: bool
    ) -> tuple[list[Record], Sequence[Path]]:
        """The trajectories, and the files that went into them."""
        alike, *rivals = folders.named_alike(files)
        if options.times is not None and len(options.times) == len(files):
            alike, rivals = list(files), []
        if len(alike) > 1 and (in_folder or options.times is not None):
            options = replace(options, snapshot=_each_has_a_time(alike, options))
        if logs := self._logs(files, options):
            return logs, files
        first = self.piece(alike[0], options)

        def read(own: Sequence[Path]) -> list[Piece]:
            return [first if file == alike[0] else self.piece(file, options) for file in own]

        if not first.is_snapshot:  # Whole trajectories need no likeness in their names.
            probes = join_probes(pieces := read(files), replace(options, positions=None))
            return [probes] if probes else assemble(pieces, options), files
        if rivals and len(rivals[0]) == len(alike):
            raise InputError(
                f"There are several series, such as {alike[0].name} and {rivals[0][0].name}. Give "
                "one, put each trajectory in a folder of its own, or if they are channels, pass "
                "--fields with the words that tell their names apart."
            )
        dishes = [alike] if options.snapshot and options.times else folders.by_dish(alike)
        return [record for own in dishes for record in assemble(read(own), options)], alike

    def _logs(self, files: Sequence[Path], options: Options) -> list[Record]:
        """Nothing, unless there is a file for each of `--positions`, with the log of one probe."""
        if options.positions is None or len(options.positions) != len(files) or len(files) < 2:
            return []
        unplaced, pieces = replace(options, positions=None), []
        with suppress(InputError):  # It may be the positions that they cannot be read without.
            pieces.append(self.piece(files[0], unplaced))
        if not pieces or not is_log(pieces[0], max(len(options.fields), 1)):
            return []
        pieces += [self.piece(file, unplaced) for file in files[1:]]
        probes = join_probes(pieces, options)
        return [probes] if probes else []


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
        axes = {tuple(tuple(axis.values) for axis in r.axes.values()) for r in records}
        if len(axes) > 1:
            raise InputError(
                f"The files of {listing(channels)} differ in their times or positions. "
                "Give each channel the same ones."
            )
        fields = {name: next(iter(r.fields.values())) for name, r in zip(channels, records)}
        note = f"The files named after {listing(channels)} are fields."
        joined.append(replace(records[0], fields=fields).noting(note))
    return joined
