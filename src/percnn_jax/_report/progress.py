"""A progress bar on a terminal, and plain lines in a log."""

import math
import sys
import time
from typing import TYPE_CHECKING, Self, TextIO, cast

from percnn_jax._report.streams import Expendable
from percnn_jax._solver.pace import duration

if TYPE_CHECKING:
    from rich.progress import Progress as Bar

    from percnn_jax._solver.monitor import Progress

_LOG_INTERVAL = 10.0  # Seconds between lines within one stage.


class ProgressBar:
    """A `progress` callback that shows the stage, the share done and the time left.

    Use it as `with ProgressBar() as bar: fit(data, progress=bar)`. It writes to standard error.
    """

    def __init__(self) -> None:
        stream = Expendable(sys.stderr)
        self._bar = _bar(cast(TextIO, stream)) if stream.isatty() else None
        self._stage, self._logged = "", 0.0

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
            self._bar.console.show_cursor()  # A kill would leave it hidden.
            self._bar.add_task("compiling", total=None, outlook="")
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def __call__(self, step: "Progress") -> None:
        line = f"{step.stage}: {step.gradients} gradients, misfit {step.misfit:.4g}"
        known = math.isfinite(getattr(step, "seconds_left", math.nan))
        outlook = (
            f"{int(100 * step.fraction)}%, {duration(step.seconds_left)} left" if known else ""
        )
        if self._bar and self._bar.task_ids:
            task, (done, total) = self._bar.task_ids[0], (step.fraction, 1) if known else (0, None)
            self._bar.update(task, description=line, completed=done, total=total, outlook=outlook)
        elif step.stage != self._stage or time.monotonic() > self._logged + _LOG_INTERVAL:
            self._stage, self._logged = step.stage, time.monotonic()
            Expendable(sys.stderr).write(f"{line}; {outlook}\n" if known else f"{line}\n")


def _bar(stream: TextIO) -> "Bar":
    from rich import console, progress, table

    # On a narrow terminal the stage wraps, so that the time left stays in view.
    columns = (
        progress.TextColumn("{task.description}", markup=False, table_column=table.Column()),
        progress.BarColumn(bar_width=20),
        progress.TextColumn("{task.fields[outlook]}"),
    )
    return progress.Progress(*columns, console=console.Console(file=stream), transient=True)
