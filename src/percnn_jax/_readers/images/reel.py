"""Frames that can only be decoded in order."""

from collections.abc import Callable, Iterator

import numpy as np


class Reel:
    """Going forward costs only the frames in between. Going back starts again."""

    def __init__(self, frames: Callable[[], Iterator[np.ndarray]], count: int) -> None:
        self._frames, self._count = frames, count
        self._running: Iterator[np.ndarray] = iter(())
        self._next = count

    def __getitem__(self, index: int) -> np.ndarray:
        if index < self._next:
            self._running, self._next = self._frames(), 0
        for frame in self._running:
            self._next += 1
            if self._next > index:
                if self._next == self._count:
                    self._running = iter(())  # Closes the file.
                return frame
        raise EOFError(f"frame {index + 1} is missing")
