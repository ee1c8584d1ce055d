"""Right-hand sides: functions `rhs(params, u, t) -> du/dt` that can be added."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from percnn_jax._errors import InputError
from percnn_jax._numerics.grid import Grid, as_float, filled, held, pin
from percnn_jax._numerics.sharding import partitioned

Fields = tuple[Array, ...]
"""A state as one array for each field, which XLA steps faster than a stacked one."""

Rates = Callable[[Fields, ArrayLike], Fields]
Function = Callable[[Any, Array, Any], Array]


class RightHandSide:
    """A right-hand side that can do its work on the parameters once, ahead of the time loop."""

    grid: Grid | None
    fields: tuple[str, ...]
    _evaluates_walls = False

    def __call__(self, params: Any, u: ArrayLike, t: ArrayLike = 0.0) -> Array:
        def rate(u: Array, params: Any, t: ArrayLike) -> Array:
            return jnp.stack(self._bind(params)(self._unstack(u), t))

        return partitioned(rate, as_float(u), params, t)

    def __add__(self, other: Function) -> "RightHandSide":
        return Sum((self, lift(other)))

    def __radd__(self, other: Function) -> "RightHandSide":
        return Sum((lift(other), self))

    def _rates(self, params: Any) -> Rates:
        raise NotImplementedError

    def _split(self, params: Any) -> tuple[Sequence[ArrayLike] | None, Rates]:
        """The Fourier symbol of each field's linear part, if any is known, and the remainder."""
        return None, self._rates(params)

    def _bind(self, params: Any) -> Rates:
        rates, drive, grid = self._rates(params), self._drive(params), self.grid

        def bound(u: Fields, t: ArrayLike) -> Fields:
            u = u if grid is None else tuple(filled(grid, v) for v in drive(u, t))
            return self._pin(rates(u, t), rate=True)

        return bound

    def _drive(self, params: Any) -> Rates:
        """Sets the points on each Dirichlet wall with an expression to its value at a time."""
        grid = self.grid
        if grid and any(wall.expressions for f in self.fields for *_, wall in held(grid, f)):
            raise InputError(
                "Only a PDE can evaluate a wall's expression. Add one to this right-hand side, or "
                "give the wall a number."
            )
        return lambda u, _: u

    def _pin(self, u: Fields, *, rate: bool) -> Fields:
        if self.grid is None:
            return u
        return tuple(pin(self.grid, v, name, rate=rate) for v, name in zip(u, self.fields))

    def _unstack(self, u: ArrayLike) -> Fields:
        u = as_float(u)
        if self.grid is not None and u.shape != (expected := (len(self.fields), *self.grid.shape)):
            raise InputError(
                f"Expected a state of shape {expected}, with the fields "
                f"({', '.join(self.fields)}) first; got {u.shape}. Use vmap for a batch."
            )
        if u.ndim == 0:
            raise InputError("Expected a state of shape (field, x[, y[, z]]), got a scalar.")
        return tuple(jnp.unstack(u))


@dataclass(frozen=True)
class Lifted(RightHandSide):
    """A user's own function."""

    function: Function
    grid = None
    fields = ()

    def _rates(self, params: Any) -> Rates:
        def rates(u: Fields, t: ArrayLike) -> Fields:
            state = jnp.stack(u)
            rate = jnp.asarray(self.function(params, state, t), state.dtype)
            if rate.shape != state.shape:
                raise InputError(
                    f"The right-hand side must return the state's shape, {state.shape}; "
                    f"it returned {rate.shape}."
                )
            return tuple(jnp.unstack(rate))

        return rates


class Sum(RightHandSide):
    """Several right-hand sides, each of which gets the same parameters."""

    def __init__(self, parts: Sequence[RightHandSide]) -> None:
        self.parts = tuple(leaf for part in parts for leaf in summands(part))
        layouts = {(part.grid, part.fields) for part in self.parts if part.grid is not None}
        if len(layouts) > 1:
            raise InputError("Right-hand sides can be added only on the same grid and fields.")
        self.grid, self.fields = next(iter(layouts), (None, ()))
        self._lead = max(self.parts, key=lambda p: (p._evaluates_walls, p.grid is not None))
        # Equal sums share compiled programs, unless a user's function may have changed meanwhile.
        self._key = object() if any(isinstance(p, Lifted) for p in self.parts) else self.parts

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sum) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def _drive(self, params: Any) -> Rates:
        return self._lead._drive(params)

    def _pin(self, u: Fields, *, rate: bool) -> Fields:
        return self._lead._pin(u, rate=rate)

    def _rates(self, params: Any) -> Rates:
        return _added([part._rates(params) for part in self.parts])

    def _split(self, params: Any) -> tuple[Sequence[ArrayLike] | None, Rates]:
        symbols, rests = zip(*(part._split(params) for part in self.parts))
        known = [symbol for symbol in symbols if symbol is not None]
        return [sum(each) for each in zip(*known)] or None, _added(rests)


def lift(rhs: Function) -> RightHandSide:
    if not callable(rhs):
        raise InputError(f"Expected a function rhs(params, u, t), got {type(rhs).__name__}.")
    return rhs if isinstance(rhs, RightHandSide) else Lifted(rhs)


def summands(rhs: RightHandSide) -> tuple[RightHandSide, ...]:
    return rhs.parts if isinstance(rhs, Sum) else (rhs,)


def total(parts: Sequence[RightHandSide]) -> RightHandSide:
    return Sum(parts) if len(parts) > 1 else parts[0]


def _added(parts: Sequence[Rates]) -> Rates:
    return lambda u, t: tuple(sum(each[1:], each[0]) for each in zip(*(f(u, t) for f in parts)))
