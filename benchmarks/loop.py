"""A step of `train`, beside a bare loop of one jitted optax update, and its memory over time.

Both take the same model, windows and time steps. The time of `train` holds all that the host does
between the steps: drawing windows, reviews and checkpoints. The bare loop is handed its windows.
"""

import statistics
import time
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import psutil
from flax import nnx

import percnn_jax as pj
from benchmarks.timing import isolated, options, table
from experiments.beyond import closure
from experiments.support import common

UNROLL, WARM_UP = 5, 200


def problem(name: str) -> tuple[pj.Data, Any, int]:
    case = closure.CASES[name]
    data = closure.simulate(case._replace(intervals=20), 8, [0])
    grid = common.periodic_grid(data)
    return data, closure.equation(case, grid) + closure.FluxNet(grid, rngs=nnx.Rngs(0)), case.batch


def train(name: str, steps: int, progress: Callable[[pj.Progress], None]) -> pj.Result:
    data, model, batch = problem(name)
    stepping: Any = {"dt": closure.INTERVAL, "method": "rk4", "unroll": UNROLL, "batch": batch}
    with TemporaryDirectory() as folder:
        running: Any = {"checkpoint": folder, "progress": progress, "steps": steps}
        return pj.train(data, model, optimizer=optax.adam(1e-3), **stepping, **running)


def in_train(name: str, steps: int) -> tuple[float, pj.Result]:
    """The seconds of a step, once all is compiled."""
    clocks = {}

    def listen(step: pj.Progress) -> None:
        if step.gradients in (WARM_UP, WARM_UP + steps):
            clocks[step.gradients] = time.perf_counter()

    result = train(name, WARM_UP + steps, listen)
    return (clocks[WARM_UP + steps] - clocks[WARM_UP]) / steps, result


def bare(result: pj.Result, steps: int) -> float:
    values, optimizer = jnp.asarray(result.data.values), optax.adam(1e-3)
    run = partial(pj.rollout, result.rhs, dt=closure.INTERVAL, steps=UNROLL)

    def loss(params: Any, windows: jax.Array) -> jax.Array:
        return jnp.mean((jax.vmap(run, (None, 0))(params, windows[:, 0]) - windows) ** 2)

    @jax.jit
    def update(params: Any, memory: Any, windows: jax.Array) -> tuple[Any, Any]:
        change, memory = optimizer.update(jax.grad(loss)(params, windows), memory)
        return optax.apply_updates(params, change), memory

    windows = values[np.arange(result.settings["batch"]) % len(values), : UNROLL + 1]
    state = jax.block_until_ready(update(result.params, optimizer.init(result.params), windows))
    started = time.perf_counter()
    for _ in range(steps):
        state = update(*state, windows)
    jax.block_until_ready(state)
    return (time.perf_counter() - started) / steps


def times(name: str, steps: int, turns: int) -> tuple[str, float, float, float]:
    """Medians, with the two loops taken in turns."""
    pairs = []
    for _ in range(turns):
        seconds, result = in_train(name, steps)
        pairs.append((1e3 * seconds, 1e3 * bare(result, steps)))
    ours, theirs = map(statistics.median, zip(*pairs))
    return name, ours, theirs, statistics.median(a / b for a, b in pairs)


def memory(counts: tuple[int, ...]) -> list[tuple[int, float]]:
    """What the process holds after so many steps of one run."""
    rows = []

    def listen(step: pj.Progress) -> None:
        if step.gradients in counts:
            rows.append((step.gradients, psutil.Process().memory_info().rss / 1e6))

    train("burgers1d", counts[-1], listen)
    return rows


def main() -> None:
    quick = options(__doc__).quick
    runs = [("burgers1d", 100, 1)] if quick else [("burgers1d", 2000, 5), ("burgers2d", 500, 5)]
    header = ["Problem", "Step of train, ms", "Bare step, ms", "train / bare"]
    table(header, (times(*run) for run in runs))
    table(
        ["Steps", "Memory, MB"], isolated(memory, (200, 400) if quick else (2000, 10_000, 50_000))
    )


if __name__ == "__main__":
    main()
