"""What only a program may do to its process: take charge of Ctrl-C and the standard streams."""

import gc
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from percnn_jax._report.streams import Expendable

INTERRUPTED = 128 + signal.SIGINT
_GRACE = 1.0  # Seconds in which an interrupted command may tidy up.
_YOUNG_OBJECTS = 50_000  # Between collections. Python's default is 700.


def secure_streams() -> None:
    """Let the command work on when a standard stream was closed, or standard error fails."""
    # Otherwise the next file that is opened takes a closed stream's number, and XLA logs into it.
    while (null := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    sys.stdout = sys.stdout or os.fdopen(null, "w", closefd=False)
    sys.stderr = Expendable(sys.stderr)


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """A block that ends the program, and in which Python seldom looks for garbage.

    Importing and tracing make millions of objects that last. Searching them again and again, and
    once more at the exit, takes a fifth of a small job.
    """
    gc.set_threshold(_YOUNG_OBJECTS)
    try:
        yield
    finally:
        gc.freeze()


@contextmanager
def ended_by_ctrl_c(announce: Callable[[], object]) -> Iterator[None]:
    """A block in which Ctrl-C always calls `announce` and ends the process.

    `KeyboardInterrupt` alone is not enough. Python raises it only once compiled code has returned,
    and imports and garbage collection can swallow it. So a thread hears the signal too, gives the
    block a moment to unwind, and then exits, which harms files no more than a kill does.
    """
    listener, bell = socket.socketpair()  # Windows takes no pipe here.
    bell.setblocking(False)
    unwound, report = threading.Event(), sys.unraisablehook

    def watch() -> None:
        while signals := listener.recv(64):
            if signal.SIGINT in signals:
                unwound.wait(_GRACE)
                try:
                    announce()
                finally:
                    os._exit(INTERRUPTED)

    def report_others(swallowed: Any) -> None:
        if swallowed.exc_type is not KeyboardInterrupt:
            report(swallowed)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    previous = signal.set_wakeup_fd(bell.fileno())
    sys.unraisablehook = report_others
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous)
        bell.close()
        unwound.set()
        watcher.join()
        listener.close()
        sys.unraisablehook = report
