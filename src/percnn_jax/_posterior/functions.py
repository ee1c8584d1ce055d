"""The prior of an unknown function: a Matérn process, as a sum of a few waves.

That is the Hilbert-space approximation of Solin and Särkkä (2020). A coefficient that varies, a
wall's value and an open edge are all this one thing. With no argument, it is a single number.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline

from percnn_jax._numerics.boundaries import AXES
from percnn_jax._posterior.record import Values
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.tables import TRAJECTORY
from percnn_jax._posterior.unknowns import Field, Link
from percnn_jax._posterior.waves import Lattice, Waves

_MARGIN = 0.15  # Cosines are level at their ends, so those lie this far beyond the range.
_FREE = 30.0  # The prior deviation of a function's level, relative to its size.
_MOST_IN_TIME, _MOST_IN_SPACE, _IN_STATE = 400, (64, 32, 12), 20  # Waves along one argument.


class Axis(NamedTuple):
    points: Float[np.ndarray, " point"]
    modes: int
    period: float | None = None

    @classmethod
    def of(cls, setup: Setup, argument: str, count: int) -> "Axis":
        """For one of `count` arguments."""
        record, grid = setup.record, setup.grid
        if argument in setup.fields:
            low, high = setup.reach(argument)
            spare = 0.1 * (high - low or 1.0)
            return cls(np.linspace(low - spare, high + spare, 97), _IN_STATE // count + 4)
        if argument == "t":
            modes = int(np.clip(np.ptp(record.times) / record.span, 8, _MOST_IN_TIME))
            return cls(np.linspace(record.times.min(), record.times.max(), 4 * modes + 1), modes)
        axis = AXES.index(argument)
        length = np.ptp(setup.data.extent[axis]) if grid.periodic[axis] else None
        modes = min(max(setup.lattice.shape[axis], 8), _MOST_IN_SPACE[min(count, 3) - 1])
        return cls(grid.coordinates[axis], modes, length)

    @property
    def ends(self) -> tuple[float, float]:
        first, span = self.points[0], np.ptp(self.points) or 1.0
        if self.period:
            return first, first + self.period
        return first - _MARGIN * span, first + (1 + _MARGIN) * span

    @property
    def phases(self) -> Float[np.ndarray, " mode"]:
        """By how much each wave turns between the ends."""
        if self.period:
            return 2 * np.pi * np.fft.fftfreq(self.modes, 1 / self.modes)
        return np.pi * np.arange(self.modes)

    def waves(self, at: Float[np.ndarray, " point"]) -> Float[np.ndarray, "mode point"]:
        """Each has a mean square of one."""
        angles = np.outer(self.phases, (at - self.ends[0]) / np.ptp(self.ends))
        if self.period:
            return np.cos(angles) + np.sin(angles)
        return np.cos(angles) * np.where(self.phases, math.sqrt(2), 1.0)[:, None]


@dataclass(frozen=True, eq=False)
class Function:
    setup: Setup
    arguments: tuple[str, ...]
    level: float | None = None
    """Its mean under the prior. `None` leaves its mean to the weight of the same name."""
    size: float = 1.0
    bounds: tuple[float, float] = (-math.inf, math.inf)
    group: str = ""
    """Functions in one group have the same smoothness."""
    smoothness: tuple[float, ...] = ()
    """Logarithms, relative to what is usual: of its variation, and its length along each axis."""
    guess: Float[np.ndarray, "copy 1 *mode"] | float = 0.0
    """Of its latent."""

    @cached_property
    def axes(self) -> list[Axis]:
        names = [name for name in self.arguments if name != TRAJECTORY]
        return [Axis.of(self.setup, name, len(names)) for name in names] or [Axis(np.zeros(1), 1)]

    @property
    def points(self) -> list[Float[np.ndarray, " point"]]:
        """Along each argument."""
        axes = iter(self.axes)
        copies = np.arange(float(self._copies))
        return [copies if name == TRAJECTORY else next(axes).points for name in self.arguments]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its latent."""
        return self._copies, 1, *(axis.modes for axis in self.axes)

    @property
    def positive(self) -> bool:
        """Whether it varies by factors, as a diffusivity does."""
        return self.level is None and self.bounds[0] >= 0

    def deviation(self, smoothness: Sequence[float] = ()) -> Float[np.ndarray, "1 1 *mode"]:
        """Of each wave, relative to the size. Usual is half of that, over a sixth of the range."""
        logs = smoothness or self.smoothness or np.zeros(1 + len(self.axes))
        phases = np.meshgrid(*(axis.phases for axis in self.axes), indexing="ij", sparse=True)
        squared = sum((k * math.exp(log) / 8) ** 2 for k, log in zip(phases, logs[1:]))
        variance = (1 + squared) ** -(2.5 + len(self.axes) / 2)
        deviation = 0.5 * math.exp(logs[0]) * np.sqrt(variance / np.sum(variance))
        if self.level is not None or self._copies > 1:
            deviation.flat[0] = 2.0 if self.positive else _FREE
        return deviation[None, None]

    def field(self, size: float) -> Field:
        modes = tuple(axis.modes for axis in self.axes)
        lattice = Lattice(modes, (1.0,) * len(modes), tuple(bool(a.period) for a in self.axes))
        waves = replace(Waves.on(lattice), matrices=tuple(a.waves(a.points) for a in self.axes))
        amplitude = np.array(1.0 if self.positive else size)
        return Field(np.array(self.level or 0.0), amplitude, self.deviation(), waves)

    @property
    def link(self) -> Link:
        lower, upper = (np.array([p[end] for p in self.points], float) for end in (0, -1))
        on_grid = bool(self.arguments) and set(self.arguments) <= set(AXES)
        shape = self.setup.grid.shape if on_grid else None
        return Link(self.arguments, self.positive, shape, lower, upper, np.array(self.bounds))

    def latent(
        self, at: Sequence[np.ndarray], values: Float[np.ndarray, "copy *at"], noise: float
    ) -> Float[np.ndarray, "copy 1 *mode"]:
        """From noisy values along its axes, by a Wiener filter."""
        modes = (values - (self.level or 0.0)) / self.size
        for index, (axis, x) in enumerate(zip(self.axes, at), 1):
            count = 4 * axis.modes
            nodes = axis.ends[0] + np.ptp(axis.ends) * (np.arange(count) + 0.5) / count
            even = make_interp_spline(x, modes, k=1, axis=index)(nodes.clip(x[0], x[-1]))
            modes = (
                np.moveaxis(np.tensordot(even, axis.waves(nodes), (index, 1)), -1, index) / count
            )
        deviation = self.deviation()
        variance = (noise / self.size) ** 2 / values[0].size
        return modes[:, None] * deviation / (deviation**2 + variance)

    @property
    def _copies(self) -> int:
        return len(self.setup.data.values) if TRAJECTORY in self.arguments else 1


def edge_functions(setup: Setup, filled: Values | None = None) -> dict[str, Function]:
    """The value along each open edge, first guessed from the nearest of the lattice's values."""
    record, functions = setup.record, {}
    filled = record.filled if filled is None else filled
    for edge in setup.edges:
        field = setup.fields.index(edge.field)
        along = np.delete(range(setup.grid.ndim), edge.axis)
        nearest = filled[:, :, field].take(-edge.side, 2 + edge.axis)
        arguments = (*[TRAJECTORY] * (len(record.trajectories) > 1), "t", *(AXES[a] for a in along))
        function = Function(setup, arguments, nearest.mean(), record.scale[field], group=edge.field)
        guesses = []
        for times, values in zip(record.times.T, nearest.swapaxes(0, 1)):
            at = [np.unique(times), *(setup.lattice.coordinates[axis] for axis in along)]
            guesses.append(function.latent(at, values[None, : len(at[0])], record.noise[field]))
        functions[edge.name] = replace(function, guess=np.concatenate(guesses))
    return functions
