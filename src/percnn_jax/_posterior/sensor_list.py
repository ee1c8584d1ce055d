"""The way from the model's grid to a list of readings, at a cost that follows their number."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from percnn_jax._data.measurements import Data
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.rhs import Fields
from percnn_jax._posterior.devices import pytree
from percnn_jax._posterior.sensors import Sensors


@pytree
class SensorList:
    """Each reading interpolates the points around it. The positions are a program's arguments."""

    shown: Sensors
    """It knows the grid, and what is read in each field's place."""
    nodes: tuple[Int[Any, "frame segment reading node"], ...]
    """For each axis. Sensors that stay in place have one frame."""
    weights: tuple[Float[Any, "frame segment reading node"], ...]

    @classmethod
    def at(
        cls, positions: Float[np.ndarray, "frame segment reading axis"], shown: Sensors
    ) -> "SensorList":
        """A reading that has no position reads the grid's first point."""
        grid, nodes, weights = shown.grid, [], []
        assert grid is not None
        indices = np.nan_to_num((positions - np.array(grid.origin)) / np.array(grid.spacing))
        for axis, size in enumerate(grid.shape):
            near, shares = shown.points(indices[..., axis].ravel(), axis, size)
            nodes.append((near % size).astype(np.int32).reshape(*positions.shape[:3], -1))
            weights.append(shares.reshape(nodes[-1].shape))
        return cls(shown, tuple(nodes), tuple(weights))

    def __call__(
        self, u: Fields, t: Any, params: Any, frame: Int[Any, ""], segment: Int[Any, ""]
    ) -> Float[Array, "field reading *ones"]:
        return self.read(jnp.stack(self.shown.quantities(u, t, params)), frame, segment)

    def read(
        self, u: Float[Any, "field *space"], frame: Any, segment: Any
    ) -> Float[Any, "field reading *ones"]:
        """With NumPy's arrays or JAX's."""
        index = (frame if len(self.nodes[0]) > 1 else 0, segment)
        points, shares = self.nodes[0][index], self.weights[0][index]
        for nodes, weights, size in zip(self.nodes[1:], self.weights[1:], u.shape[2:]):
            points = (size * points[:, :, None] + nodes[index][:, None]).reshape(len(points), -1)
            shares = (shares[:, :, None] * weights[index][:, None]).reshape(points.shape)
        values = (u.reshape(len(u), -1)[:, points] * shares.astype(u.dtype)).sum(axis=-1)
        return values.reshape(*values.shape, *[1] * (u.ndim - 2))


def sampled(
    frames: Float[np.ndarray, "time field *space"],
    grid: Grid,
    data: Data,
    trajectory: int,
    times: Any = slice(None),
) -> Float[np.ndarray, "time field *sensor"]:
    """What the data's sensors read of frames on the grid, at these of the data's times."""
    if data.positions is None:
        return Sensors.of(data, grid).read(frames, np)
    positions = data.positions[trajectory, times]
    sensors = SensorList.at(positions[:, None], Sensors((), grid))
    values = np.stack([sensors.read(u, frame, 0) for frame, u in enumerate(frames)])
    return np.where(
        np.isnan(positions[..., 0]).reshape(len(frames), 1, *data.shape), np.nan, values
    )
