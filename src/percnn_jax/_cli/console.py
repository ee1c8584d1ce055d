"""Lines that any terminal can show."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from percnn_jax._cache import DAMAGED, discard_damaged
from percnn_jax._report.streams import silence
from percnn_jax._report.text import printable

_PLAIN = str.maketrans({"×": "x", "–": "-", "−": "-"})


def say(*lines: str, file: TextIO | None = None) -> None:
    stream = file or sys.stdout
    text, encoding = "\n".join(map(printable, lines)), stream.encoding or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        text = text.translate(_PLAIN).encode(encoding, "backslashreplace").decode(encoding)
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:  # The reader has left, as `head` does. That must not end a fit.
        silence(stream)


def warn(message: str) -> None:
    say(f"Warning: {message}", file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """A block in which Python's warnings are one line each, without the source that gave them."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if not discard_damaged(str(message)):
            warn(str(message))

    with warnings.catch_warnings():
        warnings.filterwarnings("always", DAMAGED)
        warnings.showwarning = show
        yield
