"""The whole `percnn fit` command on Gray–Scott, from start-up to the report.

It runs with an empty cache of compiled programs, and in 2D again with the cache that this leaves.
Its time is also counted in gradients of the paper's cell in eager PyTorch.
"""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import percnn_jax as pj
from benchmarks.problems import STRIDES, Problem, measured, paper_sizes
from benchmarks.pytorch import in_torch
from benchmarks.timing import isolated, options, percnn, table, timed
from experiments.support.common import prediction_setup
from experiments.support.metrics import rmse

_SHARE = 5  # PyTorch runs this fraction of the steps, and its time is scaled up.


def extrapolation_rmse(name: str, run: Path) -> float:
    result, (times, reference) = pj.load(run), prediction_setup(name).reference()
    later = times > result.data.t[-1]
    return rmse(result.predict(times[later]), reference[later])


def rows(name: str, problem: Problem, quick: bool) -> Iterator[tuple[Any, ...]]:
    short = problem._replace(steps=problem.steps // _SHARE, block=(8, 1))
    gradient = _SHARE * isolated(in_torch, short, False).gradient
    with TemporaryDirectory() as temporary:
        folder, window = Path(temporary), "--window 0 30" if quick else ""
        fit = f"fit {measured(name, folder)} --boundary periodic --refine {STRIDES[name]} {window}"
        for cache in ("empty", "filled") if name == "gs2d" else ("empty",):
            seconds, _ = timed(lambda: percnn(folder, *fit.split(), "--out", cache))  # noqa: B023
            error = "–" if quick else extrapolation_rmse(name, folder / cache)
            yield name, cache, seconds, gradient, seconds / gradient, error


def main() -> None:
    quick = options(__doc__).quick
    header = ["System", "Cache", "Command, s", "PyTorch gradient, s", "Command / gradient"]
    cases = zip(("gs2d", "gs3d"), paper_sizes(quick))
    table([*header, "Extrapolation RMSE"], (row for case in cases for row in rows(*case, quick)))


if __name__ == "__main__":
    main()
