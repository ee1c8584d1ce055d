"""Finite-difference stencils, with a transpose that is a stencil too.

Left to autodiff, each slice of a stencil turns into a pad, and the gradient costs several times
the forward pass. So a stencil is a linear primitive. It lowers to plain slices and sums, and
supports forward mode, reverse mode and `vmap`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from percnn_jax._numerics.boundaries import Sides, WallPosition
from percnn_jax._numerics.padding import ghost, halo, halo_in_place, moved
from percnn_jax._numerics.promotion import standard_promotion
from percnn_jax._numerics.sharding import one_device


@cache
def central_weights(derivative: int, order: int) -> np.ndarray:
    """Weights at unit spacing, from the Taylor conditions."""
    reach = (derivative + 1) // 2 - 1 + order // 2
    taylor = np.vander(np.arange(-reach, reach + 1), increasing=True).T
    weights = np.linalg.solve(taylor, math.factorial(derivative) * np.eye(len(taylor))[derivative])
    return (weights + (-1) ** derivative * weights[::-1]) / 2  # Exactly even or odd.


@dataclass(frozen=True, eq=False)
class Band:
    """A banded matrix along one axis: `out[i] = sum_k weights[reach + k, i] * u[i + k]`.

    On a periodic axis the weights don't depend on i, and have no second dimension.
    """

    axis: int  # Counted from the end, so that batch axes pass through.
    weights: np.ndarray

    @property
    def reach(self) -> int:
        return len(self.weights) // 2

    @property
    def periodic(self) -> bool:
        return self.weights.ndim == 1

    def along(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(-1, *[1] * (-1 - self.axis))

    def transposed(self) -> "Band":
        if self.periodic:
            return replace(self, weights=self.weights[::-1])
        rows = [np.roll(row, self.reach - k) for k, row in enumerate(self.weights[::-1])]
        return replace(self, weights=np.stack(rows))


@dataclass(frozen=True, eq=False)
class Stencil:
    """An affine operator: a sum of bands, plus what non-zero wall values contribute."""

    bands: tuple[Band, ...]
    offsets: tuple[np.ndarray, ...] = ()

    def __call__(self, u: Array, scale: ArrayLike = 1.0) -> Array:
        """`scale` times the operator on `u`."""
        linear = _scaled(self, u, jnp.asarray(scale, u.dtype))
        return reduce(add, (scale * offset.astype(u.dtype) for offset in self.offsets), linear)

    def __add__(self, other: "Stencil") -> "Stencil":
        return Stencil(self.bands + other.bands, self.offsets + other.offsets)

    @cached_property
    def transposed(self) -> "Stencil":
        return Stencil(tuple(band.transposed() for band in self.bands))

    def symbol(self, shape: tuple[int, ...]) -> np.ndarray:
        """The eigenvalues on a periodic grid, laid out as `rfftn` does."""
        total = np.zeros((), complex)
        for band in self.bands:
            frequencies = np.fft.rfftfreq if band.axis == -1 else np.fft.fftfreq
            shifts = np.arange(-band.reach, band.reach + 1)
            phases = np.exp(2j * np.pi * np.outer(frequencies(shape[band.axis]), shifts))
            total = total + band.along(phases @ band.weights)
        return total


def chain(stencils: Sequence[Stencil], u: Array) -> Array:
    """Apply stencils in turn."""
    return reduce(lambda v, stencil: stencil(v), stencils, u)


@cache
def difference(
    derivative: int,
    order: int,
    axis: int,
    size: int,
    spacing: float,
    sides: Sides,
    position: WallPosition,
) -> Stencil:
    """One derivative along one axis, with the ghost points folded into the weights."""
    weights = central_weights(derivative, order) / spacing**derivative
    if sides is None:
        return Stencil((Band(axis, weights),))
    reach = len(weights) // 2
    rows = np.repeat(weights[:, None], size, axis=1)
    offset = np.zeros(size)
    for wall, flip in zip(sides, (1, -1)):
        view = rows[::flip, ::flip]  # The upper wall is the lower one in a mirror.
        for i in range(reach):
            for depth in range(1, reach - i + 1):
                weight, view[reach - i - depth, i] = view[reach - i - depth, i], 0.0
                inner, constant = ghost(wall, depth, spacing, position)
                offset[::flip][i] += weight * constant
                for j, share in inner.items():
                    view[reach + j - i, i] += weight * share
    band = Band(axis, rows)
    return Stencil((band,), (band.along(offset),) if offset.any() else ())


def _shifts(u: Array, bands: Sequence[Band]) -> Callable[[int, int], Array]:
    """A function from an axis and a distance to `u` at that distance. Beyond a wall it is zero."""
    start, wrapped = [0] * u.ndim, [False] * u.ndim
    for band in bands:
        start[band.axis], wrapped[band.axis] = band.reach, band.periodic
    if not one_device():
        # One message each. Padding a split axis would move every shard's borders, and back again.
        return lambda axis, shift: moved(u, axis, shift, wrapped[axis])
    # Writing halos in place saves two copies in 3D.
    padded = (halo_in_place if sum(wrapped) == 3 else halo)(u, start, wrapped)

    def shifted(axis: int, shift: int) -> Array:
        corner = list(start)
        corner[axis] += shift
        return lax.slice(padded, corner, [c + n for c, n in zip(corner, u.shape)])

    return shifted


@standard_promotion()
def _apply(u: Array, *, stencil: Stencil) -> Array:
    shifted = _shifts(u, stencil.bands)
    centre = shifted(-1, 0)
    terms = []
    shared: dict[float, list[Array]] = {}  # Equal weights share one multiplication.
    for band in stencil.bands:
        for shift, weight in enumerate(band.weights, -band.reach):
            if not band.periodic:
                terms.append(band.along(weight).astype(u.dtype) * shifted(band.axis, shift))
            elif shift:
                shared.setdefault(float(weight), []).append(shifted(band.axis, shift))
    # Differences from the centre cancel a constant exactly, whatever the weights' rounding.
    terms += [w * (reduce(add, group) - len(group) * centre) for w, group in shared.items()]
    return reduce(add, terms)


def _batch(args: tuple[Array], dims: tuple[int], *, stencil: Stencil) -> tuple[Array, int]:
    return _stencil_p.bind(jnp.moveaxis(args[0], dims[0], 0), stencil=stencil), 0


_stencil_p = Primitive("stencil")
_stencil_p.def_impl(jax.jit(_apply, static_argnames="stencil"))
_stencil_p.def_abstract_eval(lambda u, *, stencil: u)
mlir.register_lowering(_stencil_p, mlir.lower_fun(_apply, multiple_results=False))
ad.deflinear2(_stencil_p, lambda g, _, *, stencil: [_stencil_p.bind(g, stencil=stencil.transposed)])
batching.primitive_batchers[_stencil_p] = _batch


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _scaled(stencil: Stencil, u: Array, scale: Array) -> Array:
    return scale * _stencil_p.bind(u, stencil=stencil)


@_scaled.defjvp
@standard_promotion()
def _scaled_jvp(
    stencil: Stencil, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # With the scale inside, one transposed stencil yields both gradients.
    (u, scale), (du, dscale) = primals, tangents
    return _scaled(stencil, u, scale), _stencil_p.bind(scale * du + dscale * u, stencil=stencil)
