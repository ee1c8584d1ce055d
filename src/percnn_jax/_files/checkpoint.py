"""The checkpoints of a running task: a fingerprint, and an orbax checkpoint for each round."""

import json
import os
import re
import shutil
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from percnn_jax._errors import InputError
from percnn_jax._files.atomic import PARTIAL, atomic_write
from percnn_jax._files.lock import locked
from percnn_jax._files.paths import is_remote
from percnn_jax._numerics.signature import alike

if TYPE_CHECKING:
    from percnn_jax._files.trees import TreeStore

T = TypeVar("T")

VERSION = 5
"""Raise it when earlier rounds can no longer be reused. Version 1 did not name itself."""

FINGERPRINT = "fingerprint"
UNFINISHED = "round-*.orbax-checkpoint-tmp*"
"""The pattern of a round that is being written, or that a kill left half written."""
_HEADER = f"version {VERSION}\n"
_ROUND = re.compile(r"round-(?P<number>\d{4,})(?P<suffix>\.npz|\.orbax-checkpoint-tmp.*)?")


class Checkpoints:
    """The rounds of one task, in order, for a `with` block. Each is stored whole or not at all.

    The folder is locked for the block, whose end waits for the last write. Under
    `jax.distributed`, all processes make the same calls. Each writes its own share of the arrays.
    The first alone claims and tidies the folder, and tells the others what it found.

    Args:
        folder: A local one, or one in a bucket, such as `gs://bucket/run`. That has no lock.
        fingerprint: Of all that the user stated.
        signature: Of the user's own code, which need only agree to within rounding.
    """

    def __init__(
        self, folder: str | os.PathLike[str], fingerprint: str, signature: ArrayLike = ()
    ) -> None:
        self._folder, self._next = _located(folder), 0
        self._replaying = self._recording = True
        self._writing: Path | None = None

        def claim() -> None:
            if not is_remote(self._folder):
                lock.enter_context(locked(folder))
            _claim(self._folder, fingerprint, np.asarray(signature, float))

        with ExitStack() as lock:
            self._on_first_process(claim)
            self._lock = lock.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._finish_writing()

    def recall(self, label: str, like: T) -> T | None:
        """The next round's pytree, if an earlier run finished it under the same label."""
        if self._replaying and self._next in self._found:
            stored, tree = self._read(self._next, like)
            if stored == label:
                self._next += 1
                return tree
        self._replaying = False
        return None

    def latest(self, like: T) -> tuple[str, T] | None:
        """The label and the pytree of the last round that can be read."""
        for number in reversed(self._found):
            label, tree = self._read(number, like)
            if label is not None:
                self._next = number + 1
                return label, tree
        return None

    def record(self, label: str, tree: Any, *, keep_all: bool = True) -> None:
        """Add the next round, in the background. Unless `keep_all`, only the one before it stays.

        A failure only warns, since the training itself is sound.
        """
        self._replaying = False
        self._finish_writing()
        if self._recording:
            # Later rounds follow from another run's.
            kept = range(0 if keep_all else self._next - 1, self._next)
            self._writing = self._path(self._next)
            try:
                self._on_first_process(lambda: _remove_rounds(self._folder, but=kept))
                self._store.write(self._writing, label, tree)
            except Exception as error:  # Each kind of storage has errors of its own.
                self._give_up(error)
        self._next += 1

    def refusal(self) -> InputError:
        """For a task that finds out only from a round that it is another's."""
        return _another_task(self._folder)

    def _finish_writing(self) -> None:
        try:
            if self._writing is not None:
                self._store.wait()
        except Exception as error:
            self._give_up(error)
        self._writing = None

    def _give_up(self, error: Exception) -> None:
        path, self._writing, self._recording = self._writing, None, False
        warnings.warn(
            f"Cannot write {path}: {_reason(error)}. Training goes on without checkpoints.",
            stacklevel=3,
        )

    def _read(self, number: int, like: T) -> tuple[str | None, T]:
        # A round that is unfinished or damaged, in whatever way, is simply trained again.
        with suppress(Exception):
            return self._store.read(self._path(number), like)
        return None, like

    def _path(self, number: int) -> Path:
        return self._folder / f"round-{number:04d}"

    @cached_property
    def _found(self) -> list[int]:
        return self._on_first_process(lambda: sorted({*_rounds(self._folder).values()}))

    @cached_property
    def _store(self) -> "TreeStore":
        from percnn_jax._files.trees import TreeStore  # Orbax is slow to import.

        return TreeStore()

    def _on_first_process(self, action: Callable[[], T]) -> T:
        def attempt() -> tuple[T | None, str]:
            try:
                return action(), ""
            except InputError as error:
                return None, str(error)
            except Exception as error:
                return None, f"Cannot use {self._folder}: {_reason(error)}. Choose another folder."

        value, refusal = from_first_process(attempt)
        if refusal:
            raise InputError(refusal)
        return value  # type: ignore[return-value]


def from_first_process(compute: Callable[[], T]) -> T:
    """What the first process computes, in every process. It travels as JSON."""
    import jax
    from jax.experimental.multihost_utils import broadcast_one_to_all

    def broadcast(data: bytes) -> bytes:
        return np.asarray(broadcast_one_to_all(np.frombuffer(data, np.uint8)), np.uint8).tobytes()

    if jax.process_count() == 1:
        return compute()
    content = json.dumps(compute()).encode() if jax.process_index() == 0 else b""
    size = int.from_bytes(broadcast(len(content).to_bytes(8)))
    return json.loads(broadcast(content.ljust(size)))


def clear_checkpoints(folder: Path) -> None:
    """Remove what a task wrote there, and nothing else."""
    if folder.is_dir():
        with locked(folder):
            try:
                _remove_rounds(folder)
            except OSError as error:
                raise InputError(
                    f"Cannot clear {folder}: {error.strerror}. Choose another folder."
                ) from error
            with suppress(OSError):
                for path in (*folder.glob(PARTIAL), folder / FINGERPRINT):
                    path.unlink()
        with suppress(OSError):
            folder.rmdir()


def _located(folder: str | os.PathLike[str]) -> Path:
    if not is_remote(folder):
        return Path(folder).absolute()
    from etils import epath

    if not is_remote(path := epath.Path(folder)):
        raise InputError(f"Orbax cannot write to {folder}. Name a local folder, or gs://BUCKET/...")
    return path  # type: ignore[return-value]


def _claim(folder: Path, fingerprint: str, signature: np.ndarray) -> None:
    """Mark the folder as this task's, unless it holds rounds that another could resume."""
    stamp, file = f"{_HEADER}{fingerprint}\n", folder / FINGERPRINT
    found = file.read_bytes().decode(errors="replace") if file.exists() else None
    with suppress(ValueError):
        if found and found.startswith(stamp) and alike(json.loads(found[len(stamp) :]), signature):
            return
    if rounds := _rounds(folder):
        if found is None:  # It is written before any round.
            raise InputError(
                f"{folder} holds {min(path.name for path in rounds)}, but is no checkpoint. "
                "Choose another folder."
            )
        if not found.startswith(_HEADER):
            warnings.warn(
                f"The checkpoint in {folder} is from another version of percnn_jax, so its rounds "
                "are trained again.",
                stacklevel=3,
            )
        elif any(_is_finished(path) for path in rounds):
            raise _another_task(folder)
        _remove_rounds(folder)
    content = (stamp + json.dumps(signature.tolist())).encode()
    if is_remote(folder):  # A bucket shows a file only once it is whole.
        folder.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    else:
        with atomic_write(file) as stream:
            stream.write(content)


def _another_task(folder: str | os.PathLike[str]) -> InputError:
    return InputError(
        f"The checkpoint in {folder} is from other data or settings. Repeat the original call to "
        "resume it, or choose another folder to start afresh."
    )


def _rounds(folder: Path) -> dict[Path, int]:
    """Only what a task wrote: the folder may hold the user's own files, under similar names."""

    def is_round(path: Path, suffix: str | None) -> bool:
        if suffix == ".npz":  # Versions 2 to 4.
            return not path.is_dir()
        return bool(suffix) or any(path.glob("_*METADATA"))

    matches = ((path, _ROUND.fullmatch(path.name)) for path in folder.glob("round-*"))
    return {path: int(m["number"]) for path, m in matches if m and is_round(path, m["suffix"])}


def _is_finished(path: Path) -> bool:
    return "." not in path.name


def _remove_rounds(folder: Path, but: range = range(0)) -> None:
    for path, number in _rounds(folder).items():
        if number in but and _is_finished(path):
            continue
        if is_remote(path):
            path.rmtree()  # type: ignore[attr-defined]
        elif path.is_dir():
            # Renamed first, so that a kill leaves no remains that pass for the user's.
            shutil.rmtree(path.rename(path.with_name(f"{path.name}.orbax-checkpoint-tmp-old")))
        else:
            path.unlink()


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error).partition("\n")[0].rstrip(".")
