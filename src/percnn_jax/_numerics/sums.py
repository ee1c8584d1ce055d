"""Numbers spread over a grid, such that their gradients are summed in one pass.

Left to autodiff, each coefficient of a polynomial writes its own array and sums it, which takes
half of a gradient. So spreading several numbers is one linear primitive, whose transpose sums all
their arrays while the values are still in registers.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike
from jaxtyping import Float

from percnn_jax._numerics.sharding import one_device

# A CPU vectorises a sum of several arrays only if it can unroll it: so many arrays, so many rows.
_ARRAYS, _ROWS = 10, 8


def spread(numbers: Sequence[Array], like: Float[Array, "*space"]) -> list[Array]:
    """Each scalar as an array with the shape and type of `like`."""
    scalars = [number.astype(like.dtype) for number in numbers]
    like = lax.stop_gradient(like)
    groups = math.ceil(len(scalars) / _ARRAYS)
    ends = [len(scalars) * (i + 1) // groups for i in range(groups)]
    return [a for i, j in pairwise([0, *ends]) for a in _spread_p.bind(like, *scalars[i:j])]


def _broadcast(like: Array, *scalars: ArrayLike) -> list[Array]:
    return [jnp.broadcast_to(scalar, like.shape) for scalar in scalars]


def _totals(arrays: Sequence[Array]) -> Float[Array, " array"]:
    def summed(part: slice, rows: int) -> Array:
        blocks = tuple(array.ravel()[part].reshape(rows, -1) for array in arrays)
        zeros = tuple(np.zeros((), array.dtype) for array in arrays)
        columns = lax.reduce(blocks, zeros, lambda a, b: tuple(map(add, a, b)), (0,))
        return jnp.stack(columns).sum(axis=1)

    if not one_device():  # Flattening would gather a split grid.
        return jnp.stack([array.sum() for array in arrays])
    rest = arrays[0].size % _ROWS
    total = summed(slice(rest, None), _ROWS)
    return total + summed(slice(rest), rest) if rest else total


def _jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
    changes = map(ad.instantiate_zeros, tangents[1:])
    return _spread_p.bind(*primals), _spread_p.bind(primals[0], *changes)


def _transpose(cotangents: Sequence[Any], like: Array, *scalars: Any) -> list[Array | None]:
    totals = jnp.unstack(_totals(list(map(ad.instantiate_zeros, cotangents))))
    return [None, *(t if ad.is_undefined_primal(s) else None for t, s in zip(totals, scalars))]


def _batch(args: Sequence[Array], dims: Sequence[int | None]) -> tuple[list[Array], list[Any]]:
    if all(dim is None for dim in dims[1:]):
        return _spread_p.bind(*args), [dims[0]] * (len(args) - 1)
    return jax.vmap(_broadcast, tuple(dims))(*args), [0] * (len(args) - 1)


_spread_p = Primitive("spread")
_spread_p.multiple_results = True
_spread_p.def_impl(_broadcast)
_spread_p.def_abstract_eval(lambda like, *scalars: [like.update(weak_type=False)] * len(scalars))
mlir.register_lowering(_spread_p, mlir.lower_fun(_broadcast, multiple_results=True))
ad.primitive_jvps[_spread_p] = _jvp
ad.primitive_transposes[_spread_p] = _transpose
batching.primitive_batchers[_spread_p] = _batch
