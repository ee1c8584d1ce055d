"""Output that the work does not depend on."""

import os
from contextlib import suppress
from typing import Any, TextIO


class Expendable:
    """A text stream that may be missing, closed, full or without a reader, and never raises."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        if self._stream is not None:
            try:
                self._stream.write(text)
                self._stream.flush()
            except (OSError, ValueError):
                with suppress(OSError, ValueError):
                    silence(self._stream)
        return len(text)

    def flush(self) -> None:
        """Each write has been flushed."""

    def isatty(self) -> bool:
        with suppress(ValueError):
            return self._stream is not None and self._stream.isatty()
        return False

    @property
    def encoding(self) -> str:
        return getattr(self._stream, "encoding", None) or "utf-8"

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def silence(stream: TextIO) -> None:
    """Send a broken stream to the null device. Else Python fails on it again as it exits."""
    with open(os.devnull, "wb") as null:
        os.dup2(null.fileno(), stream.fileno())
