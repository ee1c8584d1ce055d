"""The Π-block as a pure function: a sum, over channels, of products of convolutions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import mul
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from percnn_jax._errors import InputError
from percnn_jax._networks.moments import moment_matrix, moment_orders
from percnn_jax._networks.polynomial import Exponents, on_grid, times_affine
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.grid import Grid, conditions
from percnn_jax._numerics.rhs import Fields, Rates, RightHandSide
from percnn_jax._numerics.sharding import one_device

# Each takes the module to compute with, so that JAX and SymPy share one definition.
ACTIVATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "identity": lambda _, z: z,
    "sin": lambda module, z: module.sin(z),
    "cos": lambda module, z: module.cos(z),
    "exp": lambda module, z: module.exp(z),
    "tanh": lambda module, z: module.tanh(z),
    "reciprocal": lambda _, z: 1 / (1 + z),
}


@dataclass(frozen=True)
class Product(RightHandSide):
    """A Π-block's architecture, as a right-hand side. `PiBlock` describes the options."""

    grid: Grid
    fields: tuple[str, ...]
    kernels: tuple[int, ...]
    channels: int
    activations: tuple[str, ...]
    derivatives: tuple[str, ...]
    frozen: bool
    scale: tuple[float, ...]
    rate: float

    def __post_init__(self) -> None:
        conditions(self.grid).check_fields(self.fields)
        if not self.kernels or self.channels < 1 or not self.fields:
            raise InputError("A Π-block needs at least one field, one layer and one channel.")
        if not all(0 < scale < math.inf for scale in self.scale):
            raise InputError(f"Expected a positive scale for each field, got {self.scale}.")
        if set(self.kernels) - {1, 3, 5}:
            raise InputError(f"Expected kernels of width 1, 3 or 5, got {self.kernels}.")
        if len(self.activations) != len(self.kernels) or set(self.activations) - set(ACTIVATIONS):
            raise InputError(
                f"Expected one activation for each of the {len(self.kernels)} layers, out of "
                f"{', '.join(ACTIVATIONS)}; got {self.activations}."
            )
        if len(self.derivatives) > self.channels or any(
            set(axes) - set(AXES[: self.grid.ndim]) or len(axes) >= self.kernels[0]
            for axes in self.derivatives
        ):
            raise InputError(
                "Expected at most one derivative for each channel, along the grid's axes and of "
                f"an order below the first layer's kernel width; got {self.derivatives}."
            )

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter."""
        count = len(self.fields)
        window = (max(self.kernels),) * self.grid.ndim
        filters = (count, len(self.kernels), self.channels)
        return {
            "kernel": (*filters, count, *window),
            "bias": filters,
            "out_weight": (count, self.channels),
            "out_bias": (count,),
        }

    def weights(self, params: Mapping[str, Any]) -> tuple[Array, Array, Array, Array]:
        """The parameters in the fields' units, constrained, and with the filters flattened."""
        for name, shape in self.shapes.items():
            if not isinstance(params, Mapping) or jnp.shape(params.get(name, 0.0)) != shape:
                raise InputError(f"The Π-block needs params[{name!r}] with shape {shape}.")
        kernel, bias, out_weight, out_bias = (jnp.asarray(params[name]) for name in self.shapes)
        window, scale = max(self.kernels), np.array(self.scale)
        reach = np.abs(moment_orders(window, self.grid.ndim) - window // 2).max(axis=1)
        inside = reach <= np.array(self.kernels)[:, None, None, None] // 2
        kernel = kernel.reshape(*kernel.shape[:4], -1) * inside
        for channel, axes in enumerate(self.derivatives):
            free = kernel[:, 0, channel][..., inside[0, 0, 0]]
            tied = jnp.zeros_like(kernel[:, 0, channel])
            tied = tied.at[..., inside[0, 0, 0]].set(self._constrained(free, axes))
            kernel = kernel.at[:, 0, channel].set(tied)
            bias = bias.at[:, 0, channel].set(0.0)
        gain = (self.rate * scale).astype(kernel.dtype)
        kernel = kernel / scale[:, None].astype(kernel.dtype)
        return kernel, bias, out_weight * gain[:, None], out_bias * gain

    def _constrained(self, filters: Array, axes: str) -> Array:
        """Filters `(field, input field, window)` that differentiate each field's own values."""
        width, ndim = self.kernels[0], self.grid.ndim
        to_moments, orders = moment_matrix(width, ndim), moment_orders(width, ndim)
        wanted = (orders == [axes.count(name) for name in AXES[:ndim]]).all(axis=1)
        free = (orders.sum(axis=1) > len(axes) + 1) & (not self.frozen)
        moments = (filters @ to_moments.T) * free + wanted
        tied = (moments @ np.linalg.inv(to_moments).T) * np.eye(len(self.fields))[..., None]
        return tied.astype(filters.dtype)

    def _rates(self, params: Any) -> Rates:
        kernel, bias, out_weight, out_bias = self.weights(params)
        count, layers = len(self.fields), len(self.kernels)
        plain = max(self.kernels) == 1 and set(self.activations) == {"identity"}
        if plain and math.comb(count + layers, count) <= 4 * self.channels * layers * count:
            polynomials = _multiplied_out(kernel[..., 0], bias, out_weight, out_bias)
            return lambda u, _: tuple(on_grid(p, u, u[0]).astype(u[0].dtype) for p in polynomials)

        # The gradient is faster with space flattened, but that would gather a split grid.
        points = (math.prod(self.grid.shape),) if one_device() else self.grid.shape
        # All layers in one matrix product, which is a third faster than one for each.
        bias, space = bias.swapaxes(0, 1), (..., *[None] * len(points))
        filters = kernel.swapaxes(0, 1).reshape(bias.size, -1)

        def rates(u: Fields, _: Any) -> Fields:
            patches = self._patches(u).reshape(-1, *points)
            maps = jnp.tensordot(filters, patches, 1) + bias.ravel()[space]
            by_layer = zip(self.activations, jnp.unstack(maps.reshape(*bias.shape, *points)))
            product = reduce(mul, (ACTIVATIONS[name](jnp, each) for name, each in by_layer))
            out = jnp.einsum("fc,fc...->f...", out_weight, product) + out_bias[space]
            return tuple(jnp.unstack(out.reshape(count, *self.grid.shape).astype(u[0].dtype)))

        return rates

    def _patches(self, u: Fields) -> Array:
        """Each point's neighbourhood in the first axes, making the convolutions matrix products."""
        width, shape = max(self.kernels), self.grid.shape
        padded = [self.grid.pad(v, width // 2, field=name) for v, name in zip(u, self.fields)]
        patches = lax.optimization_barrier(jnp.stack(padded))
        for axis, size in enumerate(shape):
            shifts = [
                lax.slice_in_dim(patches, k, k + size, axis=axis - len(shape)) for k in range(width)
            ]
            patches = lax.optimization_barrier(jnp.stack(shifts, axis + 1))
        return patches


def _multiplied_out(
    kernel: Array, bias: Array, out_weight: Array, out_bias: Array
) -> list[dict[Exponents, Array]]:
    count, layers = bias.shape[:2]
    one = (0,) * count
    product = {one: out_weight}
    for layer in range(layers):
        product = times_affine(product, jnp.unstack(kernel[:, layer], axis=-1), bias[:, layer])
    totals = {powers: value.sum(axis=1) for powers, value in product.items()}
    totals[one] += out_bias
    return [{powers: value[f] for powers, value in totals.items()} for f in range(count)]
