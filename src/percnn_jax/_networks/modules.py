"""The network's two parts as Flax modules."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from percnn_jax._networks.pi_block import PRECISION, Product
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.promotion import standard_promotion
from percnn_jax._numerics.rhs import Network, Rates, RightHandSide, lift
from percnn_jax._numerics.weights import plain_names

_INITIAL_GAIN = 0.02  # The paper starts at this share of Xavier's scale, so rollouts stay finite.


@dataclass(frozen=True, eq=False)
class Block(Network):
    """A `PiBlock` in a sum. It has a grid, and does its work on the weights ahead of the loop."""

    moved_to: Grid | None = None
    label = "block"

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        return self.moved_to or self.module.rhs.grid

    @property
    def fields(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.module.rhs.fields

    def on(self, grid: Grid) -> "Block":
        return replace(self, moved_to=grid)

    def unwrapped(self) -> Product:
        return replace(self.module.rhs, grid=self.grid, prefix=self.prefix)

    def _rates(self, params: Any) -> Rates:
        defaults = {self.prefix + name: value for name, value in self.module.params.items()}
        return self.unwrapped()._rates(defaults | plain_names(params))


class PiBlock(nnx.Module):
    """For each field, `sum_c out_weight[c] * prod_l (kernel[l, c] ⋆ u + bias[l, c]) + out_bias`.

    `block(u)` evaluates it, and `block.rhs` is the same as a pure function of `block.params`.
    Either can be added to a `PDE`. With 1×1 kernels it runs multiplied out, as a polynomial.

    Args:
        grid: Supplies the padding.
        fields: The fields' names.
        layers: Parallel convolutions, and so the degree of the polynomial.
        channels: Products that are summed.
        kernel: The filters' width, 1, 3 or 5: one for all layers, or a list of the layers.
        activations: One for each layer, out of `identity`, `sin`, `cos`, `exp`, `tanh` and
            `reciprocal`, which is `1 / (1 + z)`.
        derivatives: Such as `("x", "y")`: the first layer's leading channels take these
            derivatives of their own field, in grid units.
        frozen: Whether those filters are fixed stencils. If not, only their low moments are fixed.
        scale: Each field's typical size. The weights act on the fields divided by it.
        rate: A typical relative rate of change, which multiplies the output.
        flux: Learn a flux along each axis, and return minus its divergence. No flux crosses a
            wall, so the block conserves each field's total, whatever its weights.
        rngs: Flax's random streams, for the first weights.

    >>> import numpy as np, percnn_jax as pj
    >>> from flax import nnx
    >>> block = pj.PiBlock(pj.Grid(8, 1.0, "periodic"), ["u", "v"], rngs=nnx.Rngs(0))
    >>> block(np.ones((2, 8))).shape
    (2, 8)
    """

    _as_summand = Block

    @standard_promotion()
    def __init__(
        self,
        grid: Grid,
        fields: Sequence[str],
        *,
        layers: int = 3,
        channels: int = 8,
        kernel: int | Sequence[int] = 1,
        activations: Sequence[str] | None = None,
        derivatives: Sequence[str] = (),
        frozen: bool = True,
        scale: float | Sequence[float] = 1.0,
        rate: float = 1.0,
        flux: bool = False,
        rngs: nnx.Rngs,
    ) -> None:
        kernels = (kernel,) * layers if isinstance(kernel, int) else tuple(kernel)
        self.rhs = Product(
            grid=grid,
            fields=tuple(fields),
            kernels=kernels,
            channels=channels,
            activations=tuple(activations or ("identity",) * len(kernels)),
            derivatives=tuple(derivatives),
            frozen=frozen,
            scale=tuple(np.broadcast_to(np.asarray(scale, float), len(fields)).tolist()),
            rate=float(rate),
            flux=bool(flux),
        )
        shapes = self.rhs.shapes

        def small(name: str, fans: int) -> nnx.Param:
            limit = _INITIAL_GAIN * math.sqrt(6 / fans)
            # Random arrays of many axes take seconds to compile, and hold the same numbers.
            flat = jax.random.uniform(
                rngs.params(), (math.prod(shapes[name]),), float, -limit, limit
            )
            return nnx.Param(flat.reshape(shapes[name]))

        self.kernel = small("kernel", (len(fields) + channels) * max(kernels) ** grid.ndim)
        self.bias = nnx.Param(jnp.zeros(shapes["bias"]))
        self.out_weight = small("out_weight", channels + 1)
        self.out_bias = nnx.Param(jnp.zeros(shapes["out_bias"]))

    @property
    def params(self) -> dict[str, Array]:
        return {name: getattr(self, name)[...] for name in self.rhs.shapes}

    def __call__(self, u: Float[ArrayLike, "field *space"]) -> Float[Array, "field *space"]:
        return self.rhs(self.params, u)

    def __add__(self, other: Any) -> RightHandSide:
        return lift(self) + other

    def __radd__(self, other: Any) -> RightHandSide:
        return other + lift(self)


class InitialStateGenerator(nnx.Module):
    """Two transposed convolutions and a 1×1 one, which make a state `refine` times finer.

    Args:
        fields: How many fields the state has.
        ndim: Its number of space axes.
        refine: How many times finer the result is, along each.
        channels: Of the hidden layers.
        rngs: Flax's random streams, for the first weights.
    """

    def __init__(
        self, fields: int, ndim: int, refine: int, *, channels: int = 8, rngs: nnx.Rngs
    ) -> None:
        first = next(k for k in range(math.isqrt(refine), 0, -1) if refine % k == 0)

        def layer(inputs: int, stride: int) -> nnx.ConvTranspose:
            window, strides = (max(5, stride),) * ndim, (stride,) * ndim
            options: Any = {"kernel_init": _lecun_normal, "precision": PRECISION, "rngs": rngs}
            return nnx.ConvTranspose(inputs, channels, window, strides, **options)

        self.first, self.second = layer(fields, first), layer(channels, refine // first)
        self.mix = nnx.Linear(channels, fields, precision=PRECISION, rngs=rngs)

    def __call__(self, coarse: Float[ArrayLike, "field *space"]) -> Float[Array, "field *fine"]:
        hidden = nnx.sigmoid(self.first(jnp.moveaxis(coarse, 0, -1)))
        return jnp.moveaxis(self.mix(self.second(hidden)), -1, 0)


def _lecun_normal(key: Array, shape: Sequence[int], dtype: Any = None) -> Array:
    """Flax's default, drawn as a matrix, which compiles sooner."""
    matrix = (math.prod(shape[:-1]), shape[-1])
    return nnx.initializers.lecun_normal()(key, matrix, dtype).reshape(shape)
