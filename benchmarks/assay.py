"""`percnn identify` on a measured scratch assay, beside a bare JAX script and SciPy.

The programs run in turns, each from start-up with an empty cache, and the median counts. Then the
calls are repeated within one process. The file is `CellDensity_20.csv` of Jin et al. (2016).
"""

import json
import statistics
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import percnn_jax as pj
from benchmarks import assay_model, assay_scipy
from benchmarks.timing import options, percnn, python, table, timed

FILE = Path(__file__).parents[2] / "shared" / "data" / "scratch_assay" / "CellDensity_20.csv"
EQUATION = "u_t = D*lap(u) + r*u - c*u**2"


def command(errors: str) -> float:
    flags = ["--fields=u=AvgDens", "--boundary=neumann", f"--errors={errors}", "--out=run"]
    with TemporaryDirectory() as folder:
        percnn(Path(folder), "identify", str(FILE), "--equation", EQUATION, *flags)
        return json.loads(Path(folder, "run", "result.json").read_text())["coefficients"]["D"]


def script(name: str) -> float:
    return float(python(f"benchmarks.{name}", str(FILE)).split()[0])


def call(errors: str) -> float:
    data = pj.load_data(FILE, boundary="neumann", fields=["u=AvgDens"])
    return pj.identify(data, EQUATION, errors=errors).coefficients["D"]


def in_turns(fits: Mapping[str, Callable[[], float]], turns: int) -> Iterator[tuple[Any, ...]]:
    """A first turn does not count. It compiles, or fills the system's cache of files."""
    runs = [[timed(fit) for fit in fits.values()] for _ in range(1 + turns)][1:]
    medians = [statistics.median(seconds for seconds, _ in of_fit) for of_fit in zip(*runs)]
    for name, seconds, (_, diffusivity) in zip(fits, medians, runs[0]):
        yield name, seconds, seconds / medians[0], diffusivity


def main() -> None:
    turns = 1 if options(__doc__).quick else 3
    programs = {
        "Bare JAX, free start": partial(script, "assay_jax"),
        "SciPy, from the first snapshot": partial(script, "assay_scipy"),
        "`identify --errors white`": partial(command, "white"),
        "`identify`": partial(command, "auto"),
    }
    table(["Program", "Seconds", "Against bare JAX", "D"], in_turns(programs, turns))
    by_scipy = partial(assay_scipy.fit, assay_model.read(str(FILE)))
    calls = {
        "SciPy, from the first snapshot": partial(by_scipy, free=False),
        "SciPy, free start": partial(by_scipy, free=True),
        '`identify(errors="white")`': partial(call, "white"),
        "`identify()`": partial(call, "auto"),
    }
    table(["Call, repeated", "Seconds", "Against the first", "D"], in_turns(calls, turns))


if __name__ == "__main__":
    main()
