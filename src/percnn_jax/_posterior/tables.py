"""Functions as tables of values: how inputs and unknown functions reach a right-hand side."""

import itertools
import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.interpolate import make_interp_spline

from percnn_jax._posterior.devices import pytree, static

TRAJECTORY = "trajectory"
_MAX_POINTS = 2**22  # Of a table that is made from uneven samples.


@pytree
class Table:
    """Linear between evenly spaced points, and constant beyond them."""

    arguments: tuple[str, ...] = static()
    """`trajectory` comes first, if it is one."""
    lower: Float[Any, " argument"]
    upper: Float[Any, " argument"]
    values: Float[Any, " *points"]

    @classmethod
    def of(cls, axes: Mapping[str, Float[np.ndarray, " _"]], values: np.ndarray) -> "Table":
        """From samples that may be uneven. Those get four points in their shortest step."""
        most = round(_MAX_POINTS ** (1 / max(len(axes), 2)))
        for axis, points in enumerate(axes.values()):
            steps = np.diff(points)
            if len(steps) > 1 and np.ptp(steps) > 1e-6 * steps.min():
                count = min(4 * math.ceil(np.ptp(points) / steps.min()), max(most, 4 * len(steps)))
                even = np.linspace(points[0], points[-1], count + 1)
                values = make_interp_spline(points, values, k=1, axis=axis)(even)
        lower, upper = (np.array([p[end] for p in axes.values()], float) for end in (0, -1))
        return cls(tuple(axes), lower, upper, np.asarray(values, float))

    @property
    def times(self) -> tuple[float, ...]:
        """The first and the last, if it depends on time."""
        ends = dict(zip(self.arguments, zip(self.lower, self.upper)))
        return ends.get("t", ())

    def of_trajectory(self, index: Any) -> "Table":
        if self.arguments[:1] != (TRAJECTORY,):
            return self
        values = self.values if isinstance(index, int) else jnp.asarray(self.values)
        return Table(self.arguments[1:], self.lower[1:], self.upper[1:], values[index])

    def __call__(self, *at: Array) -> Array:
        values, corners = jnp.asarray(self.values), []
        for axis, (x, count) in enumerate(zip(at, values.shape)):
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
