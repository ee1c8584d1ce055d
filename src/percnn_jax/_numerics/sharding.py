"""States that are split over devices."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import PartitionSpec

from percnn_jax._numerics.promotion import standard_promotion


def one_device() -> bool:
    """Whether no array can be split, which allows shortcuts that would gather a split one."""
    return jax.device_count() == 1


@standard_promotion()
def partitioned(function: Callable[..., Array], u: Array, *rest: Any, leading: int = 0) -> Array:
    """`function(u, *rest)`, split over devices as `u` is, behind `leading` new axes.

    Explicit mesh axes refuse the uneven slices of a stencil. The compiler turns those into halo
    exchanges, so the axes are handed to it for the length of the call.
    """
    sharding = jax.typeof(u).sharding
    if not sharding.mesh.explicit_axes:
        return function(u, *rest)
    result = sharding.update(spec=PartitionSpec(*[None] * leading, *sharding.spec))
    automatic = jax.sharding.auto_axes(
        function, axes=sharding.mesh.explicit_axes, out_sharding=result
    )
    return jax.jit(automatic)(u, *rest)
