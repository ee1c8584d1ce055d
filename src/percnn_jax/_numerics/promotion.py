"""The rules of broadcasting that this package is written for, whatever the user has set."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def standard_promotion() -> Iterator[None]:
    """A block, or a decorator, in which ranks and types are promoted as JAX does by default.

    Derivative and lowering rules need it too, since JAX calls them after the block has ended.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
