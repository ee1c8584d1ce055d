"""Functions as tables of values: how inputs and unknown functions reach a right-hand side."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import field
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._posterior.devices import pytree, static

TRAJECTORY = "trajectory"


@pytree
class Table:
    """Linear between its points, and constant beyond them."""

    arguments: tuple[str, ...] = static()
    """`trajectory` comes first, if it is one."""
    lower: Float[Any, " argument"]
    upper: Float[Any, " argument"]
    values: Float[Any, " *points"]
    knots: dict[str, Float[Any, " point"]] = field(default_factory=dict)
    """The points of each argument along which they are not evenly spaced."""

    @classmethod
    def of(cls, axes: Mapping[str, Float[np.ndarray, " _"]], values: np.ndarray) -> "Table":
        steps = {name: np.diff(points) for name, points in axes.items() if len(points) > 2}
        uneven = [name for name, gaps in steps.items() if np.ptp(gaps) > 1e-6 * gaps.min()]
        knots = {name: np.asarray(axes[name], float) for name in uneven}
        lower, upper = (np.array([p[end] for p in axes.values()], float) for end in (0, -1))
        return cls(tuple(axes), lower, upper, np.asarray(values, float), knots)

    @property
    def times(self) -> tuple[float, ...]:
        """The first and the last, if it depends on time."""
        ends = dict(zip(self.arguments, zip(self.lower, self.upper)))
        return ends.get("t", ())

    def of_trajectory(self, index: Any) -> "Table":
        if self.arguments[:1] != (TRAJECTORY,):
            return self
        values = self.values if isinstance(index, int) else jnp.asarray(self.values)
        return Table(self.arguments[1:], self.lower[1:], self.upper[1:], values[index], self.knots)

    def __call__(self, *at: Array) -> Array:
        values, corners = jnp.asarray(self.values), []
        for axis, (x, count) in enumerate(zip(at, values.shape)):
            if (knots := self.knots.get(self.arguments[axis])) is not None:
                place = jnp.interp(x, knots, jnp.arange(count, dtype=values.dtype))
            else:
                span = self.upper[axis] - self.lower[axis] if count > 1 else 1.0
                place = (x - self.lower[axis]) / span * (count - 1)
            place = jnp.where(place < 0, 0, jnp.where(place > count - 1, count - 1, place))
            below = jnp.clip(jnp.floor(place).astype(jnp.int32), 0, max(count - 2, 0))
            corners.append([(below, 1 - (place - below)), (below + (count > 1), place - below)])
        terms = (
            values[tuple(index for index, _ in corner)] * math.prod(share for _, share in corner)
            for corner in itertools.product(*corners)
        )
        return reduce(jnp.add, terms)


@pytree
class Spliced:
    """One table up to a time, and another from then on."""

    before: Table
    after: Table
    time: Float[Any, ""]

    @property
    def arguments(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(("t", *self.before.arguments, *self.after.arguments)))

    def __call__(self, *at: Array) -> Array:
        named = dict(zip(self.arguments, at))
        first, second = (f(*map(named.__getitem__, f.arguments)) for f in (self.before, self.after))
        return jnp.where(named["t"] < self.time, first, second)


def for_trajectory(params: Mapping[str, Any], index: Any) -> dict[str, Any]:
    """The parameters of one trajectory. A table with no other argument becomes a number."""

    def own(value: Any) -> Any:
        value = value.of_trajectory(index) if isinstance(value, Table) else value
        return value.values if isinstance(value, Table) and not value.arguments else value

    return {name: own(value) for name, value in params.items()}
