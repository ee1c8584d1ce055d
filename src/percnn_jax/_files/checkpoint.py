"""The journal of a running task on disk: a fingerprint, and one `.npz` for each round."""

import io
import os
import re
import shutil
import warnings
import weakref
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._files.atomic import PARTIAL, atomic_write
from percnn_jax._files.lock import locked

VERSION = 4
"""Raise it when earlier rounds can no longer be reused. Version 1 did not name itself."""

FINGERPRINT = "fingerprint"
_HEADER = f"version {VERSION}\n"
_ROUND = re.compile(r"round-\d{4,}\.npz")
_ORBAX_ROUND = re.compile(r"round-\d{4,}(?P<unfinished>\.orbax-checkpoint-tmp.*)?")  # Version 1.
_ARRAY = "array."  # Keeps a round's own names apart from "label".


class Checkpoints:
    """The rounds of one task, in order. Each is on disk whole or not at all.

    The folder is locked until the end of a `with` block, or else while this object lives. Under
    `jax.distributed`, all processes make the same calls. Only the first touches the folder, and
    it tells the others what it found, so that they all skip the same rounds.
    """

    def __init__(self, folder: str | os.PathLike[str], fingerprint: str) -> None:
        import jax

        self._folder, self._next = Path(folder).absolute(), 0
        self._replaying, self._first = True, jax.process_index() == 0
        self._recording, refusal = self._first, ""
        with ExitStack() as lock:
            if self._first:
                try:
                    lock.enter_context(locked(folder))
                    _claim(Path(folder), fingerprint)
                except InputError as error:
                    refusal = str(error)
            if refusal := os.fsdecode(_from_first_process(os.fsencode(refusal))):
                raise InputError(refusal)
            self._unlock = weakref.finalize(self, lock.pop_all().close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._unlock()

    def recall(self, label: str) -> dict[str, np.ndarray] | None:
        """The next round's arrays, if an earlier run finished it under the same label."""
        if self._replaying:
            content = b""
            with suppress(OSError):
                content = self._path.read_bytes() if self._first else b""
            if (arrays := _unpack(_from_first_process(content), label)) is not None:
                self._next += 1
                return arrays
        self._replaying = False
        return None

    def record(self, label: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Add the next round. A failure only warns, since the training itself is sound."""
        self._replaying = False
        if self._recording:
            named: dict[str, Any] = {_ARRAY + name: array for name, array in arrays.items()}
            try:
                _remove_rounds(self._folder, since=self._path.name)  # They follow from another.
                with atomic_write(self._path) as file:
                    np.savez(file, allow_pickle=False, label=label, **named)
            except InputError as error:
                self._recording = False
                reason = getattr(error.__cause__, "strerror", None) or error.__cause__
                warnings.warn(
                    f"Cannot write {self._path}: {reason}. Training goes on without checkpoints.",
                    stacklevel=2,
                )
        self._next += 1

    @property
    def _path(self) -> Path:
        return self._folder / f"round-{self._next:04d}.npz"


def clear_checkpoints(folder: Path) -> None:
    """Remove what a task wrote there, and nothing else."""
    if folder.is_dir():
        with locked(folder):
            _remove_rounds(folder)
            with suppress(OSError):
                for path in (*folder.glob(PARTIAL), folder / FINGERPRINT):
                    path.unlink()
        with suppress(OSError):
            folder.rmdir()


def _claim(folder: Path, fingerprint: str) -> None:
    """Mark the folder as this task's, unless it holds rounds that another could resume."""
    stamp, found = (_HEADER + fingerprint).encode(), b""
    with suppress(OSError):
        found = (folder / FINGERPRINT).read_bytes()
    if found == stamp:
        return
    if rounds := _rounds(folder):
        if not (folder / FINGERPRINT).exists():  # It is written before any round.
            raise InputError(
                f"{folder} holds {rounds[0].name}, but is no checkpoint. Choose another folder."
            )
        if found.startswith(_HEADER.encode()):
            raise InputError(
                f"The checkpoint in {folder} is from other data or settings. Repeat the original "
                "call to resume it, or choose another folder to start afresh."
            )
        warnings.warn(
            f"The checkpoint in {folder} is from another version of percnn_jax, so its rounds "
            "are trained again.",
            stacklevel=3,
        )
        _remove_rounds(folder)
    with atomic_write(folder / FINGERPRINT) as file:
        file.write(stamp)


def _rounds(folder: Path) -> list[Path]:
    """Only what a task wrote: the folder may hold the user's own files, under similar names."""

    def is_round(path: Path) -> bool:
        if found := _ORBAX_ROUND.fullmatch(path.name):
            return bool(found["unfinished"]) or any(path.glob("_*METADATA"))
        return bool(_ROUND.fullmatch(path.name)) and path.is_file()

    return sorted(filter(is_round, folder.glob("round-*")))


def _remove_rounds(folder: Path, since: str = "") -> None:
    """Remove the round named `since` and all later ones; by default, every round."""
    try:
        for path in _rounds(folder):
            if (len(path.name), path.name) >= (len(since), since):
                (shutil.rmtree if path.is_dir() else os.remove)(path)
    except OSError as error:
        raise InputError(
            f"Cannot clear {folder}: {error.strerror}. Choose another folder."
        ) from error


def _unpack(content: bytes, label: str) -> dict[str, np.ndarray] | None:
    # A round that is missing or damaged, in whatever way, is simply trained again.
    with suppress(Exception), np.load(io.BytesIO(content), allow_pickle=False) as archive:
        arrays = dict(archive)
        if arrays.pop("label") == label:
            return {name.removeprefix(_ARRAY): array for name, array in arrays.items()}
    return None


def _from_first_process(content: bytes) -> bytes:
    import jax
    from jax.experimental.multihost_utils import broadcast_one_to_all

    def broadcast(data: bytes) -> bytes:
        return np.asarray(broadcast_one_to_all(np.frombuffer(data, np.uint8)), np.uint8).tobytes()

    if jax.process_count() == 1:
        return content
    size = int.from_bytes(broadcast(len(content).to_bytes(8)))
    return broadcast(content.ljust(size)) if size else b""
