"""One writer to a folder. The operating system holds the lock, so it ends with its process."""

import errno
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from percnn_jax._errors import InputError
from percnn_jax._files.paths import check_local

LOCK = ".percnn.lock"
"""The file that is locked. One that a kill left behind means nothing."""

_held: set[tuple[int, Path]] = set()  # Threads and their folders.


@contextmanager
def locked(folder: str | os.PathLike[str]) -> Iterator[None]:
    """A block in which `folder` exists, and is refused to other processes and threads.

    Blocks may nest. Folders that were made for the block are removed if it leaves them empty.
    """
    check_local(folder)
    real = Path(os.path.realpath(folder))
    claim = (threading.get_ident(), real)
    with ExitStack() as undo:
        if claim not in _held:
            try:
                for path in (*reversed(real.parents), real):
                    if not path.exists():
                        path.mkdir(exist_ok=True)
                        undo.callback(_if_possible, path.rmdir)
                undo.enter_context(_lock_file(real / LOCK))
            except BlockingIOError:
                raise InputError(
                    f"{folder} is in use by another run. Wait for it to end, or choose another "
                    "folder."
                ) from None
            except OSError as error:
                raise InputError(
                    f"Cannot use {folder} as a folder: {error.strerror}. Choose another."
                ) from error
            _held.add(claim)
            undo.callback(_held.discard, claim)
        yield


@contextmanager
def _lock_file(path: Path) -> Iterator[None]:
    """Raises `BlockingIOError` if the lock is another's."""
    with ExitStack() as undo:
        try:
            file = undo.enter_context(path.open("ab"))
        except OSError as error:
            # A folder that is read-only can still be read, and a write will report the cause.
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
                raise
        else:
            _lock(file.fileno())
            if not (path.exists() and os.path.samestat(os.fstat(file.fileno()), path.stat())):
                raise BlockingIOError  # Its last holder removed the file after it was opened here.
            undo.callback(_if_possible, path.unlink)
            if sys.platform == "win32":  # Windows removes only files that nobody has open.
                undo.callback(file.close)
        yield


def _lock(descriptor: int) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error means a file system without locks, as on some clusters. Work goes on.
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise BlockingIOError from error


def _if_possible(remove: Callable[[], None]) -> None:
    with suppress(OSError):
        remove()
