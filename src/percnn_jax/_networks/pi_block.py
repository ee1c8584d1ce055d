"""The Π-block as a pure function: a sum, over channels, of products of convolutions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from percnn_jax._errors import InputError
from percnn_jax._networks.moments import moment_matrix, moment_orders
from percnn_jax._networks.polynomial import Exponents, on_grid, times_affine
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.grid import Grid, closed_divergence, conditions, set_wall
from percnn_jax._numerics.promotion import standard_promotion
from percnn_jax._numerics.rhs import Fields, Rates, RightHandSide
from percnn_jax._numerics.sharding import one_device

# By default a GPU multiplies float32 matrices with 11 bits, and a TPU with 8. The difference of
# two neighbours needs all 24.
PRECISION = lax.Precision.HIGHEST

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
    flux: bool = False
    prefix: str = ""
    """Of its parameters' names, where a sum has several blocks."""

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
        if self.flux and (self.grid.mask is not None or self.grid.geometry != "cartesian"):
            raise InputError(
                "A Π-block in flux form needs a Cartesian grid with no mask. Leave out flux=True, "
                "or write the flux in a PDE."
            )

    @property
    def owners(self) -> Int[np.ndarray, " output"]:
        """The field of each output: its rate, or in flux form its flux along each axis."""
        return np.repeat(np.arange(len(self.fields)), self.grid.ndim if self.flux else 1)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter."""
        outputs, window = len(self.owners), (max(self.kernels),) * self.grid.ndim
        filters = (outputs, len(self.kernels), self.channels)
        shapes = {
            "kernel": (*filters, len(self.fields), *window),
            "bias": filters,
            "out_weight": (outputs, self.channels),
            "out_bias": (outputs,),
        }
        return {self.prefix + name: shape for name, shape in shapes.items()}

    @standard_promotion()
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
        lengths = np.tile(self.grid.spacing, len(scale)) if self.flux else 1.0
        gain = (self.rate * scale[self.owners] * lengths).astype(kernel.dtype)
        kernel = kernel / scale[:, None].astype(kernel.dtype)
        return kernel, bias, out_weight * gain[:, None], out_bias * gain

    def _constrained(self, filters: Array, axes: str) -> Array:
        """Filters `(output, input field, window)` that differentiate each field's own values."""
        width, ndim = self.kernels[0], self.grid.ndim
        to_moments, orders = moment_matrix(width, ndim), moment_orders(width, ndim)
        wanted = (orders == [axes.count(name) for name in AXES[:ndim]]).all(axis=1)
        free = (orders.sum(axis=1) > len(axes) + 1) & (not self.frozen)
        moments = jnp.matmul(filters, to_moments.T, precision=PRECISION) * free + wanted
        tied = jnp.matmul(moments, np.linalg.inv(to_moments).T, precision=PRECISION)
        return (tied * np.eye(len(self.fields))[self.owners, :, None]).astype(filters.dtype)

    def _rates(self, params: Any) -> Rates:
        outputs = self._outputs(params)
        return (lambda u, t: self._net_inflow(outputs(u, t))) if self.flux else outputs

    def _net_inflow(self, fluxes: Fields) -> Fields:
        """`-div(flux)` for each field. What leaves a cell enters others, and walls are closed."""
        grid = self.grid

        def outflow(flux: Array, axis: int) -> Array:
            for side in (0, 1) if grid.wall == "point" and not grid.periodic[axis] else ():
                flux = set_wall(grid, flux, axis, side, 0.0)
            return closed_divergence(grid, axis)(flux)

        by_field = (fluxes[i : i + grid.ndim] for i in range(0, len(fluxes), grid.ndim))
        return tuple(-reduce(add, map(outflow, parts, range(grid.ndim))) for parts in by_field)

    def _outputs(self, params: Any) -> Rates:
        count, layers = len(self.fields), len(self.kernels)
        plain = max(self.kernels) == 1 and set(self.activations) == {"identity"}
        if plain and math.comb(count + layers, count) <= 4 * self.channels * layers * count:
            kernel, bias, out_weight, out_bias = self.weights(params)
            polynomials = _multiplied_out(kernel[..., 0], bias, out_weight, out_bias)
            return lambda u, _: tuple(on_grid(p, u, u[0]).astype(u[0].dtype) for p in polynomials)

        # The gradient is faster with space flattened, but that would gather a split grid.
        points = (math.prod(self.grid.shape),) if one_device() else self.grid.shape
        outputs = self.of_patches(params)

        def rates(u: Fields, _: Any) -> Fields:
            out = outputs(self.patches(u).reshape(-1, *points)).reshape(-1, *self.grid.shape)
            return tuple(jnp.unstack(out.astype(u[0].dtype)))

        return rates

    def of_patches(self, params: Any) -> Callable[[Array], Array]:
        """The map from `(field × window, *points)` to `(output, *points)`."""
        kernel, bias, out_weight, out_bias = self.weights(params)
        # All layers in one matrix product, which is a third faster than one for each.
        bias = bias.swapaxes(0, 1)
        filters = kernel.swapaxes(0, 1).reshape(bias.size, -1)

        def outputs(patches: Array) -> Array:
            points, space = patches.shape[1:], (..., *[None] * (patches.ndim - 1))
            maps = jnp.tensordot(filters, patches, 1, precision=PRECISION) + bias.ravel()[space]
            by_layer = zip(self.activations, jnp.unstack(maps.reshape(*bias.shape, *points)))
            product = reduce(mul, (ACTIVATIONS[name](jnp, z) for name, z in by_layer))
            out = jnp.einsum("fc,fc...->f...", out_weight, product, precision=PRECISION)
            return out + out_bias[space]

        return outputs

    def patches(self, u: Fields) -> Array:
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
    one = (0,) * kernel.shape[-1]
    product = {one: out_weight}
    for layer in range(layers):
        product = times_affine(product, jnp.unstack(kernel[:, layer], axis=-1), bias[:, layer])
    totals = {powers: value.sum(axis=1) for powers, value in product.items()}
    totals[one] += out_bias
    return [{powers: value[f] for powers, value in totals.items()} for f in range(count)]
