"""`percnn show RUN`: what a run found."""

from collections.abc import Iterator
from pathlib import Path

import percnn_jax as pj
from percnn_jax._cache import keep_compiled_programs
from percnn_jax._cli.console import plain_warnings, say, warn
from percnn_jax._errors import FitError, InputError
from percnn_jax._files.products import REPORT, report_in
from percnn_jax._report.findings import caveats, tables
from percnn_jax._report.table import Table
from percnn_jax._report.verdict import verdict


def show_run(folder: Path) -> None:
    result = pj.load(folder)
    try:
        ensure_report(result, folder)  # A run saved from Python has none yet.
    except (InputError, FitError) as error:
        warn(f"There is no report. {error}")
    say(*summary(result, folder))


def ensure_report(result: "pj.Result", folder: Path) -> None:
    if report_in(folder) is None:
        from percnn_jax._report.files import write_report

        keep_compiled_programs()
        with plain_warnings():
            written = write_report(result, folder / REPORT)
        if written.name != REPORT:
            warn(
                f"{folder / REPORT} is your own file, or was edited, so it was left as it is. "
                f"This run's report is {written.name}."
            )


def summary(result: "pj.Result", folder: Path) -> Iterator[str]:
    yield from result._equation_lines
    yield from caveats(result)
    for table in tables(result):
        yield from ("", *aligned(table))
    yield from ("", f"Verdict: {verdict(result).text}")
    yield from (f"Warning: {warning}" for warning in result.warnings)
    if report := report_in(folder):
        yield f"Report: {report}"


def aligned(table: Table) -> Iterator[str]:
    rows = [table.header, *table.rows] if table.header else table.rows
    widths = [max(map(len, column)) for column in zip(*rows)]
    yield f"{table.title}{f'. {table.note}' if table.note else ''}"
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
