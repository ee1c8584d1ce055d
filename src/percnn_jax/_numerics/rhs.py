"""Right-hand sides: functions `rhs(params, u, t) -> du/dt` that can be added."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from percnn_jax._errors import InputError
from percnn_jax._numerics import weights
from percnn_jax._numerics.grid import Grid, as_float, differences, filled, held, pin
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
    _steady = False
    """Whether it stands for the state at which its rates vanish."""

    def __call__(self, params: Any, u: ArrayLike, t: ArrayLike = 0.0) -> Array:
        def rate(u: Array, params: Any, t: ArrayLike) -> Array:
            return jnp.stack(self._bind(params)(self._unstack(u), t))

        return partitioned(rate, as_float(u), params, t)

    def __add__(self, other: Any) -> "RightHandSide":
        return Sum((self, lift(other)))

    def __radd__(self, other: Any) -> "RightHandSide":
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
        """Sets what a `PDE` dictates at a time: points on driven walls, and lumped fields."""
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


class Opaque(RightHandSide):
    """The user's own code, which can be called, but not printed or stored."""

    grid: Grid | None = None
    fields: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        raise NotImplementedError

    def _call(self, params: Any, u: Array, t: ArrayLike) -> ArrayLike:
        raise NotImplementedError

    def _rates(self, params: Any) -> Rates:
        def rates(u: Fields, t: ArrayLike) -> Fields:
            state = jnp.stack(u)
            rate = jnp.asarray(self._call(params, state, t), state.dtype)
            if rate.shape != state.shape:
                raise InputError(
                    f"The right-hand side must return the state's shape, {state.shape}; "
                    f"{self.name} returned {rate.shape}."
                )
            return tuple(jnp.unstack(rate))

        return rates


@dataclass(frozen=True)
class Lifted(Opaque):
    """A function `rhs(params, u, t)`."""

    function: Function
    structure: Any = None
    """Of the pytree that it expects, where the parameters come by their paths."""

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    @property
    def layout(self) -> Any:
        """That pytree, with numbers for leaves."""
        return self.structure.unflatten(range(self.structure.num_leaves))

    def nested(self, params: Mapping[str, Any]) -> Any:
        """That pytree. A dictionary also gets the entries that are no part of it."""
        if not isinstance(params, Mapping):
            return params
        leaves, names = weights.by_path(dict(params)), weights.by_path(self.layout)
        tree = jax.tree.unflatten(self.structure, [leaves[name] for name in names])
        others = {name: value for name, value in params.items() if name not in names}
        return others | tree if isinstance(tree, dict) else tree

    def _call(self, params: Any, u: Array, t: ArrayLike) -> ArrayLike:
        try:
            return self.function(params if self.structure is None else self.nested(params), u, t)
        except KeyError as error:
            raise InputError(
                f"{self.name} looks up {error}, which is missing. If that is a parameter, give "
                "its value in params."
            ) from error


@dataclass(frozen=True, eq=False)
class Network(Opaque):
    """A Flax module that maps a state to its rate. The parameters name its weights by path."""

    module: Any
    prefix: str = ""
    """Sets the names apart from those of a sum's other modules."""
    label: ClassVar[str] = "net"

    @property
    def name(self) -> str:
        return type(self.module).__name__

    def first_weights(self, u: ArrayLike, seed: int) -> dict[str, Array]:
        unprefixed = weights.first_weights(self.module, u, seed)
        return {self.prefix + name: value for name, value in unprefixed.items()}

    def on(self, grid: Grid) -> "Network":
        """The same on another grid, where it knows of one."""
        return self

    def unwrapped(self) -> RightHandSide:
        """What serves in its place where the parameters hold all its weights."""
        return self

    def _call(self, params: Any, u: Array, t: ArrayLike) -> ArrayLike:
        return weights.call(self.module, params, self.prefix, u)


@dataclass(frozen=True, eq=False)
class Fixed(Opaque):
    """A module with these weights or else its own, whatever the parameters."""

    network: Network
    weights: Mapping[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.network.name

    def _rates(self, params: Any) -> Rates:
        return self.network._rates(self.weights)


class Sum(RightHandSide):
    """Several right-hand sides, each of which gets the same parameters."""

    def __init__(self, parts: Sequence[RightHandSide]) -> None:
        self.parts = _named_apart([leaf for part in parts for leaf in summands(part)])
        self._lead = max(self.parts, key=lambda p: (p._evaluates_walls, p.grid is not None))
        self.grid, self.fields = self._lead.grid, self._lead.fields
        self._steady = any(part._steady for part in self.parts)
        for part in self.parts:
            if self.grid and part.grid:
                unequal = differences(self.grid, part.grid, self.fields)
                if unequal := ["fields"] * (part.fields != self.fields) + unequal:
                    raise InputError(
                        "Right-hand sides can be added only on the same grid and fields. These "
                        f"differ in their {' and '.join(unequal)}."
                    )
        # Equal sums share compiled programs, unless a user's code may have changed meanwhile.
        self._key = object() if any(isinstance(p, Opaque) for p in self.parts) else self.parts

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
        return [sum(parts) for parts in zip(*known)] or None, _added(rests)


def lift(rhs: Any) -> RightHandSide:
    if isinstance(rhs, RightHandSide):
        return rhs
    if isinstance(rhs, type):
        raise InputError(f"{rhs.__name__} is a class. Pass an instance: {rhs.__name__}(...).")
    if weights.is_module(rhs):
        return getattr(rhs, "_as_summand", Network)(rhs)
    if not callable(rhs):
        raise InputError(
            "Expected a function rhs(params, u, t), a Flax module or PDE(equations, grid); got "
            f"{type(rhs).__name__}."
        )
    return Lifted(rhs)


def summed(model: Any) -> RightHandSide:
    """Modules and functions do not know `+`, so a list stands for their sum too."""
    if isinstance(model, list | tuple) and model:
        return total([lift(part) for part in model])
    return lift(model)


def summands(rhs: RightHandSide) -> tuple[RightHandSide, ...]:
    return rhs.parts if isinstance(rhs, Sum) else (rhs,)


def total(parts: Sequence[RightHandSide]) -> RightHandSide:
    return Sum(parts) if len(parts) > 1 else parts[0]


def opaque_parts(rhs: RightHandSide) -> list[Opaque]:
    return [part for part in summands(rhs) if isinstance(part, Opaque)]


def _named_apart(parts: list[RightHandSide]) -> tuple[RightHandSide, ...]:
    """The first Π-block keeps its weights' names, or without one the first other module does.

    The rest get prefixes such as `block2.` and `net1.`, which no reordering of kinds changes.
    """
    plain = (getattr(part, "prefix", None) for part in parts if not isinstance(part, Network))
    taken, counts = "" in plain, Counter[str]()
    networks = {i: part for i, part in enumerate(parts) if isinstance(part, Network)}
    for i, part in sorted(networks.items(), key=lambda item: item[1].label):
        counts[part.label] += 1
        parts[i] = replace(part, prefix=f"{part.label}{counts[part.label]}." if taken else "")
        taken = True
    return tuple(parts)


def _added(parts: Sequence[Rates]) -> Rates:
    return lambda u, t: tuple(sum(terms[1:], terms[0]) for terms in zip(*(f(u, t) for f in parts)))
