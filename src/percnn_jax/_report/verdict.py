"""What the checks made of a result, in one sentence and as a table."""

from typing import Literal, NamedTuple

from percnn_jax._data.describe import rounded
from percnn_jax._report.table import Table
from percnn_jax._report.text import listed
from percnn_jax._results.result import Result

_ASKED = {
    "missing term": "Would one more simple term explain the data better?",
    "steady forcing": "Is the sample pushed one way for long?",
    "plausibility": "Does the fit need errors of an implausible size?",
    "agreement": "Does the answer depend strongly on how the noise is modelled?",
    "innovations": "Do neighbouring residuals still resemble each other?",
    "steadiness": "Do the parts of the record disagree on the coefficients?",
    "unexplained": "Does the model leave almost all of the data unexplained?",
    "errors left out": "Do the data show errors that were not allowed for?",
}
_NOT_OF_THE_EQUATION = {"unexplained", "errors left out"}


class Verdict(NamedTuple):
    grade: Literal["passed", "unchecked", "doubted", "failed"]
    text: str


def verdict(result: Result) -> Verdict:
    checks, count = result.checks, len(result.warnings)
    if failed := [f'"{name}"' for name, check in checks.items() if check["verdict"] == "failed"]:
        which = f"check{'s' * (len(failed) > 1)} {listed(failed)}"
        return Verdict("failed", f"Do not rely on this result: it fails the {which}.")
    if count:
        doubts = "is a reason" if count == 1 else f"are {count} reasons"
        lead = "No check failed, but there" if checks else "There"
        return Verdict("doubted", f"Use this result with care. {lead} {doubts} for doubt.")
    if checks.keys() - _NOT_OF_THE_EQUATION:
        return Verdict("passed", f"The model passes all {len(checks)} checks against the data.")
    if checks:
        return Verdict(
            "unchecked",
            "No check failed. The residuals are too small, or too much like noise, for the "
            "equation to be tested further.",
        )
    return Verdict("unchecked", "This run holds no checks, so judge it by its residuals.")


def checks(result: Result) -> Table:
    rows = [
        (f"{name.capitalize()}. {_ASKED.get(name, '')}", check["verdict"], rounded(check["figure"]))
        for name, check in result.checks.items()
    ]
    note = "A check passes if the answer to its question is no. That does not prove the equation."
    return Table("Checks", ("Check", "Verdict", "Figure"), rows, note)
