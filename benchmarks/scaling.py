"""A gradient with ten times the points, and with ten times the steps between the same frames."""

import jax
import numpy as np

from benchmarks.problems import Problem
from benchmarks.timing import options, planned_megabytes, table, timed


def main() -> None:
    side, every = (10, 2) if options(__doc__).quick else (100, 20)
    base = Problem((side, side), 40 * every, every)
    problems = [
        base,
        base._replace(shape=(round(side * 10**0.5),) * 2),
        base._replace(steps=10 * base.steps, save_every=10 * every),
    ]
    calls, sizes = [], []
    for problem in problems:
        arguments = problem.params(), problem.initial()
        program = jax.jit(problem.gradient()).lower(*arguments).compile()
        calls.append(lambda p=program, a=arguments: jax.block_until_ready(p(*a)))
        sizes.append(planned_megabytes(program))
    # In turns, so that a drift in the machine's speed affects all alike.
    times = np.median([[timed(call)[0] for call in calls] for _ in range(7)], axis=0).tolist()
    table(
        ["Problem", "Gradient, s", "Against the first", "XLA's memory, MB", "Against the first"],
        ((p, t, t / times[0], m, m / sizes[0]) for p, t, m in zip(problems, times, sizes)),
    )


if __name__ == "__main__":
    main()
