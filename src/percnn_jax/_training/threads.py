"""Using the other cores: on a small grid, one rollout keeps only one of them busy."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import psutil

from percnn_jax._numerics.sharding import one_device

T = TypeVar("T")

_MAX_THREADS = 4  # Each holds a rollout's working memory.


def concurrently(calls: Iterable[Callable[[], T]]) -> list[T]:
    """The results of independent calls, in order. JAX compiles and runs outside the GIL."""
    process = psutil.Process()
    cores = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1
    # Devices that share a program must all start their programs in the same order.
    if cores == 1 or not one_device() or jax.default_backend() != "cpu":
        return [call() for call in calls]
    with ThreadPoolExecutor(min(cores, _MAX_THREADS)) as pool:
        return list(pool.map(lambda call: call(), calls))
