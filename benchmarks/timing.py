"""What the benchmarks share: a clock, a fresh process, options and a table."""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


class Cost(NamedTuple):
    seconds: float
    compile_seconds: float


def options(description: str | None, **flags: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    for name, text in {"quick": "tiny sizes, to check that it runs", **flags}.items():
        parser.add_argument(f"--{name.replace('_', '-')}", action="store_true", help=text)
    return parser.parse_args()


def timed(call: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def best(call: Callable[[], Any], budget: float = 1.5) -> float:
    """The shortest of ten runs, or of as many as start within `budget` seconds."""
    runs: list[float] = []
    while len(runs) < 10 and sum(runs) < budget:
        runs.append(timed(call)[0])
    return min(runs)


def jax_cost(function: Callable[..., Any], *arguments: Any) -> Cost:
    """The time to run a function, and to compile it."""
    import jax

    compiling, program = timed(lambda: jax.jit(function).lower(*arguments).compile())
    seconds = best(lambda: jax.block_until_ready(program(*arguments)))
    return Cost(seconds, compiling)


def planned_megabytes(program: Any) -> float:
    plan = program.memory_analysis()
    return (plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes) / 1e6


def peak_megabytes() -> float:
    """The most memory that this process has held, its libraries included."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def isolated(function: Callable[..., T], *arguments: Any) -> T:
    """Call in a fresh process, so that its peak memory and its threads are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def python(module: str, *arguments: str, **settings: Any) -> str:
    """Run a module as a program, and return what it printed."""
    command = [sys.executable, "-m", module, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, **settings)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def percnn(folder: Path, *arguments: str) -> None:
    """Run the command in a folder, which holds its cache too."""
    environment = os.environ | {"PERCNN_CACHE": str(folder / "cache")}
    python("percnn_jax", *arguments, cwd=folder, env=environment)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, each row as soon as it is known."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)
    print()
