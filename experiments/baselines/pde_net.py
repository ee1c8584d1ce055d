"""PDE-Net 2.0 (Long, Lu and Dong, 2019): moment-constrained filters, then a symbolic network."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array, lax
from scipy.special import factorial

from experiments.baselines.layers import neighbourhoods
from experiments.baselines.recurrent import Cell

_EULER_STEPS = 3  # From one snapshot to the next.
_PRODUCTS = 4  # In each of the symbolic network's two layers, which together reach degree four.


class PDENet(Cell):
    learning_rate = 1e-2

    def __init__(self, shape: tuple[int, ...], rngs: nnx.Rngs) -> None:
        fields, self.ndim = shape[0], len(shape) - 1
        self.width = 3 if self.ndim == 3 else 5
        self.moments = nnx.Param(jnp.zeros(self._constraints()[0].shape))
        size = fields * (1 + len(self.moments))
        small, zeros = nnx.initializers.normal(0.1), nnx.initializers.zeros
        self.factors = nnx.List(
            [
                nnx.Linear(size + k * _PRODUCTS, 2 * _PRODUCTS, kernel_init=small, rngs=rngs)
                for k in range(2)
            ]
        )
        self.out = nnx.Linear(size + 2 * _PRODUCTS, fields, kernel_init=zeros, rngs=rngs)

    def filters(self) -> Array:
        """`(derivative, window)`: every first and second derivative, in grid units."""
        fixed, free = self._constraints()
        orders = self._orders()[:, None]
        offsets = self._orders() - self.width // 2
        to_filters = np.linalg.inv((offsets**orders / factorial(orders)).prod(axis=2)).T
        # High moments stand for large weights, so each is scaled to a filter of unit norm.
        gain = free / np.linalg.norm(to_filters, axis=1)
        return (fixed + 0.1 * gain * self.moments[...]) @ to_filters

    def __call__(self, u: Array, memory: tuple[()]) -> tuple[Array, tuple[()]]:
        filters = jnp.kron(self.filters().T, jnp.eye(len(u)))  # Shared by the fields.

        def euler(_: Array, u: Array) -> Array:
            terms = jnp.concatenate([u, neighbourhoods(u, self.width) @ filters], -1)
            for layer in self.factors:
                left, right = jnp.split(layer(terms), 2, -1)
                terms = jnp.concatenate([terms, left * right], -1)
            return u + self.out(terms) / _EULER_STEPS

        u = lax.fori_loop(0, _EULER_STEPS, euler, jnp.moveaxis(u, 0, -1))
        return jnp.moveaxis(u, -1, 0), memory

    def _orders(self) -> np.ndarray:
        """For each moment of a filter, the order of its derivative along each axis."""
        return np.indices((self.width,) * self.ndim).reshape(self.ndim, -1).T

    def _constraints(self) -> tuple[np.ndarray, np.ndarray]:
        """Each filter's fixed moments, and which are free: those above its own order."""
        order = self._orders().sum(axis=1)
        derivatives = np.flatnonzero((order == 1) | (order == 2))
        return np.eye(len(order))[derivatives], order > order[derivatives, None]
