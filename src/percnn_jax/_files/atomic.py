"""Files that are either complete or absent."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from percnn_jax._errors import InputError

PARTIAL = f".{'[0-9a-f]' * 32}.partial"
"""The pattern of a file that is being written, or that a kill left half written."""


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, overwrite: bool = True) -> Iterator[BinaryIO]:
    """A binary file that takes the name `path` only once the block has finished.

    If `path` is a link, its target is written.
    """
    target = Path(os.path.realpath(path))
    # A sibling, because a rename is atomic only within one file system.
    partial = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        if not overwrite and target.exists():
            raise InputError(f"{path} exists already. Choose another name, or pass --overwrite.")
        if target.exists() and not target.is_file():
            raise OSError("Not a regular file")  # A rename would destroy a device or a pipe.
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write {path}: {reason}. Choose another place.") from error
