"""A step of `fit` on 2D Gray–Scott, beside the bare gradient that `pytorch` times.

The step is the median time between two calls of `progress` over the whole record, so it holds
the optimiser's update too. The bare gradient takes one Euler step for each evaluation of the
right-hand side in that fit.
"""

import itertools
import statistics
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import jax

import percnn_jax as pj
from benchmarks.problems import STRIDES, Problem, measured
from benchmarks.timing import options, table, timed


def main() -> None:
    window = (0, 30) if options(__doc__).quick else None
    with TemporaryDirectory() as temporary:
        file = Path(temporary, measured("gs2d", Path(temporary)))
        data = pj.load_data(file, boundary="periodic", window=window)
    clocks, whole = [], f"{len(data.t)} of {len(data.t)} snapshots"

    def listen(step: pj.Progress) -> None:
        if step.stage.endswith(whole):
            clocks.append(time.perf_counter())

    result = pj.fit(data, refine=STRIDES["gs2d"], progress=listen)
    step = statistics.median(b - a for a, b in itertools.pairwise(clocks))
    evaluations = result.metrics["evaluations"]
    problem = Problem(result.grid.shape, evaluations, evaluations // (len(data.t) - 1), (8, 1))
    arguments = jax.device_put((problem.params(), problem.initial()))
    gradient = jax.jit(problem.gradient())
    runs = (timed(lambda: jax.block_until_ready(gradient(*arguments)))[0] for _ in range(31))
    bare = statistics.median(runs)
    header = ["Problem", "Step in training, s", "Bare gradient, s", "Step / gradient"]
    table(header, [(problem, step, bare, step / bare)])


if __name__ == "__main__":
    main()
