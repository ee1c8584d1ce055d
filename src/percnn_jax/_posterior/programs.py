"""Compiling and running programs, such that a CPU spends its time well."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial, wraps
from typing import Any, TypeVar

import jax

from percnn_jax._numerics.sharding import one_device
from percnn_jax._posterior.devices import in_double, precision

T = TypeVar("T")

# Where no argument has more entries than this, optimising a program takes longer than it saves.
_SMALL, _SMALL_FOR_LOOPS, _SMALL_FOR_BRIEF = 100_000, 5_000, 2_000_000
_MAX_THREADS = 4  # Each holds a rollout's working memory.


def program(
    function: Callable[..., T],
    small: int = _SMALL,
    size: Callable[..., int] | None = None,
    *,
    narrow: float = 0,
    **options: Any,
) -> Callable[..., T]:
    """`jax.jit`, which compiles five times faster for small arguments, or a small `size`.

    Up to the size `narrow`, it is optimised by XLA's older emitters, in under half the time. Only
    long runs of stencils are slower for that.
    """
    plain = jax.jit(function, **options)

    @cache
    def hasty(optimised: bool) -> Callable[..., T]:
        return jax.jit(function, compiler_options=_hasty_options(level=2 * optimised), **options)

    @wraps(function)
    def run(*arguments: Any) -> T:
        leaves = jax.tree.leaves(arguments)
        entries = size(*arguments) if size else max(getattr(leaf, "size", 1) for leaf in leaves)
        if is_traced(leaves) or entries > max(small, narrow):
            return plain(*arguments)
        return hasty(bool(entries > small))(*arguments)

    return run


def looping_program(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """For a function with a time loop, which gains from optimising much sooner."""
    return program(function, _SMALL_FOR_LOOPS, **options)


def brief_program(function: Callable[..., T]) -> Callable[..., T]:
    """For a function that seldom runs, or runs mostly in LAPACK, and so gains much later."""
    return program(function, _SMALL_FOR_BRIEF, narrow=math.inf)


def concurrently(calls: Sequence[partial[T]]) -> list[T]:
    """The results of independent programs, in order. On a CPU, one rollout fills one core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Devices that share a program must all start their programs in the same order.
    if (
        not one_device()
        or jax.default_backend() != "cpu"
        or is_traced([call.args for call in calls])
    ):
        return [call() for call in calls]

    def run(call: Callable[[], T], double: bool = in_double()) -> T:
        with precision(double):  # Each thread has settings of its own.
            return jax.block_until_ready(call())

    with ThreadPoolExecutor(min(cores or 1, _MAX_THREADS)) as pool:
        return list(pool.map(run, calls))


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@cache
def _hasty_options(level: int) -> dict[str, Any]:
    """Those that this version of XLA knows."""
    options: dict[str, Any] = {}
    wanted = {
        "xla_backend_optimization_level": level,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 2,
    }
    for name, value in wanted.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(jax.numpy.negative, compiler_options={name: value}).lower(0.0).compile()
            options[name] = value
    return options
