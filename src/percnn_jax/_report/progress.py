"""A progress bar on a terminal, and plain lines in a log."""

import sys
import time
from typing import TYPE_CHECKING, Self, TextIO, cast

from rich import progress
from rich.console import Console

from percnn_jax._report.streams import Expendable

if TYPE_CHECKING:
    from percnn_jax._solver.monitor import Progress

_LOG_INTERVAL = 10.0  # Seconds between lines within one stage.


class ProgressBar:
    """A `progress` callback that reports on standard error.

    Use it as `with ProgressBar() as bar: fit(data, progress=bar)`.
    """

    def __init__(self) -> None:
        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TimeElapsedColumn(),
        )
        self._bar: progress.Progress | None = None
        if (stream := Expendable(sys.stderr)).isatty():
            console = Console(file=cast(TextIO, stream))
            self._bar = progress.Progress(*columns, console=console, transient=True)
        self._stage, self._logged = "", 0.0

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
            self._bar.console.show_cursor()  # A kill would leave it hidden.
            self._bar.add_task("compiling", total=None)  # Training ends when it stops gaining.
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def __call__(self, step: "Progress") -> None:
        line = f"{step.stage}: {step.gradients} gradients, misfit {step.misfit:.4g}"
        if self._bar and self._bar.task_ids:
            self._bar.update(self._bar.task_ids[0], description=line)
        elif step.stage != self._stage or time.monotonic() > self._logged + _LOG_INTERVAL:
            self._stage, self._logged = step.stage, time.monotonic()
            Expendable(sys.stderr).write(f"{line}\n")
