"""Steady states by Newton's method, with gradients from the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Float

from percnn_jax._numerics.grid import filled
from percnn_jax._numerics.rhs import Fields, RightHandSide

State = Float[Array, "field *space"]
Map = Callable[[State], State]

_STEPS, _SHORTEST = 50, 1e-4
_MOST_DENSE = 2048, 300  # Unknowns: on a line, and in 2D or 3D, where iterating is cheaper.


def steady_state(rhs: RightHandSide, params: Any, guess: Fields, t: Any) -> Fields:
    """The state near the guess at which nothing changes. NaN if there is none, or many alike."""
    rates, drive = rhs._bind(params), rhs._drive(params)

    def held(u: State) -> State:
        fields = drive(rhs._pin(tuple(u), rate=False), t)
        return jnp.stack([filled(rhs.grid, v) for v in fields] if rhs.grid else fields)

    def rate(u: State) -> State:
        return jnp.stack(rates(tuple(held(u)), t))

    # Each field and each equation is scaled to be of order one, whatever its units.
    start = lax.stop_gradient(held(jnp.stack(guess)))
    size = _largest(start)
    chirp = jnp.cos(jnp.arange(start.size, dtype=start.dtype) ** 2).reshape(start.shape)
    change = jax.jvp(rate, (start,), (size * (1 + chirp),))[1]
    speed = lax.stop_gradient(_largest(change / size))

    def residual(scaled: State) -> State:
        u = size * scaled
        return (rate(u) / speed + held(u) - u) / size

    def tangent(linear: Map, target: State) -> State:
        return _solver(linear, start)(target)

    return tuple(held(size * lax.custom_root(residual, start / size, _newton, tangent)))


def evaluations(shape: tuple[int, ...], fields: int) -> float:
    """Roughly what one steady state costs, in evaluations of the right-hand side."""
    return 4.0 * (fields * shape[0] if len(shape) == 1 else 10 * max(shape))


def _newton(residual: Map, first: State) -> State:
    """A step is halved until the next one would be shorter (Deuflhard, 2004)."""
    tolerance = jnp.finfo(first.dtype).eps ** 0.4  # The last step leaves about its square.
    least = jnp.abs(first).max(tuple(range(1, first.ndim)), keepdims=True)

    def step(carry: tuple[State, Array, int]) -> tuple[State, Array, int]:
        u, _, count = carry
        miss, linear = jax.linearize(residual, u)
        solve = _solver(linear, u)
        change = -solve(miss)
        unit = _largest(jnp.maximum(least, jnp.abs(u + change)))
        length = jnp.abs(change / unit).max()

        def too_long(share: Array) -> Array:
            after = jnp.abs(solve(residual(u + share * change)) / unit).max()
            return (length > tolerance) & (share > _SHORTEST) & ~(after < (1 - share / 4) * length)

        share = lax.while_loop(too_long, lambda share: share / 2, jnp.ones((), u.dtype))
        return u + share * change, length, count + 1

    def unfinished(carry: tuple[State, Array, int]) -> Array:
        return (carry[1] > tolerance) & (carry[2] < _STEPS)

    u, length, _ = lax.while_loop(unfinished, step, (first, jnp.ones((), first.dtype), 0))
    solved = (length <= tolerance) & (jnp.abs(residual(u)).max() <= tolerance * _largest(u).max())
    return jnp.where(solved, u, jnp.nan)


def _solver(linear: Map, like: State) -> Map:
    eps = float(jnp.finfo(like.dtype).eps)
    if like.size > _MOST_DENSE[like.ndim > 2]:

        def iterate(product: Map, target: State) -> State:
            return bicgstab(product, target, tol=eps**0.6, maxiter=max(like.shape) ** 2)[0]

        # JAX cannot transpose a bare iteration, whose tolerance follows the target.
        return partial(lax.custom_linear_solve, linear, solve=iterate, transpose_solve=iterate)
    units = jnp.eye(like.size, dtype=like.dtype).reshape(-1, *like.shape)
    factors, pivots = lu_factor(jax.vmap(linear)(units).reshape(like.size, -1).T)
    sizes = jnp.abs(jnp.diag(factors))
    singular = sizes.min() < 4 * like.size * eps * sizes.max()
    factors = jnp.where(singular, jnp.nan, factors)
    return lambda target: lu_solve((factors, pivots), target.ravel()).reshape(like.shape)


def _largest(u: State) -> Float[Array, "field *ones"]:
    """Or one, for a field that is zero."""
    size = jnp.abs(u).max(tuple(range(1, u.ndim)), keepdims=True)
    return jnp.where(size > 0, size, 1)
