"""A Π-block's weights as SymPy expressions."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from percnn_jax._networks.moments import moment_matrix, moment_orders
from percnn_jax._networks.pi_block import ACTIVATIONS, Product
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._symbolic.functions import diff
from percnn_jax._symbolic.names import POSITION, derivative_symbol

if TYPE_CHECKING:
    from percnn_jax._networks.modules import PiBlock


def to_sympy(block: "PiBlock", params: Mapping[str, Any] | None = None) -> dict[str, sympy.Expr]:
    """What a Π-block computes for each field, with its own weights or with `params`.

    The result keeps the network's products; `sympy.expand` multiplies them out. It is exact for
    1×1 kernels. A wider filter becomes its Taylor series, up to fourth derivatives in all, and
    up to second ones along each axis if no filter is wider than 3. A block in flux form gives
    `-diff(flux, x) - ...`.

    >>> import percnn_jax as pj
    >>> from flax import nnx
    >>> block = pj.PiBlock(pj.Grid(8, 1.0, "periodic"), ["u"], layers=2, rngs=nnx.Rngs(0))
    >>> pj.to_sympy(block)["u"].as_poly().degree()
    2
    """
    return expressions(block.rhs, block.params if params is None else params)


def expressions(block: Product, params: Mapping[str, Any]) -> dict[str, sympy.Expr]:
    kernel, bias, out_weight, out_bias = map(np.asarray, block.weights(params))
    width, grid = max(block.kernels), block.grid
    to_moments, orders = moment_matrix(width, grid.ndim), moment_orders(width, grid.ndim)
    moments = kernel @ to_moments.T
    largest = np.abs(kernel).max(axis=-1, keepdims=True)
    rounding = 8 * np.finfo(kernel.dtype).eps * largest * np.abs(to_moments).sum(axis=1)
    kept = (np.abs(moments) > rounding) & (orders.sum(axis=1) <= 4)
    moments = moments * np.prod(np.array(grid.spacing) ** orders, axis=1)
    axes = ["".join(name * n for name, n in zip(AXES, order)) for order in orders]

    def feature(index: tuple[int, int, int]) -> sympy.Expr:
        terms = (
            float(moments[index][source, m]) * derivative_symbol(block.fields[source], axes[m])
            for source, m in np.argwhere(kept[index])
        )
        activation = ACTIVATIONS[block.activations[index[1]]]
        return activation(sympy, sympy.Add(*terms, float(bias[index])))

    def channel(f: int, c: int) -> sympy.Expr:
        product = math.prod(feature((f, layer, c)) for layer in range(len(block.kernels)))
        return float(out_weight[f, c]) * product

    outputs = [
        sympy.Add(*(channel(f, c) for c in range(block.channels)), float(constant))
        for f, constant in enumerate(out_bias)
    ]
    if not block.flux:
        return dict(zip(block.fields, outputs))
    fluxes = np.reshape(outputs, (-1, grid.ndim))
    return {
        field: -sympy.Add(*map(diff, parts, POSITION)) for field, parts in zip(block.fields, fluxes)
    }
