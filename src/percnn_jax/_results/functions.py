"""An estimated function, with its band."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import ndimage

from percnn_jax._errors import InputError

Values = Float[np.ndarray, " *points"]


@dataclass(frozen=True, eq=False)
class Function:
    """Call it with a value, or an array, for each of its `arguments`.

    It is linear between its points, and keeps its last value beyond them.
    """

    arguments: tuple[str, ...]
    points: tuple[Float[np.ndarray, " point"], ...]
    """An even axis for each argument."""
    value: Values
    low: Values | None
    high: Values | None
    """The 95% band, point by point. The open edges of a large problem have none."""
    reach: tuple[tuple[float, float], ...]
    """For each argument, the range in which there are measurements."""

    def __call__(self, *at: ArrayLike) -> Float[np.ndarray, "..."]:
        if len(at) != len(self.arguments):
            raise InputError(f"Expected a value for each of {', '.join(self.arguments)}.")
        pairs = zip(np.broadcast_arrays(*at), self.points)
        places = np.array([np.interp(x, axis, np.arange(len(axis))) for x, axis in pairs])
        flat = ndimage.map_coordinates(
            self.value, places.reshape(len(at), -1), order=1, mode="nearest"
        )
        return flat.reshape(places.shape[1:])[()]

    @property
    def _whole(self) -> bool:
        """Whether its parts fit each other, as those from a damaged file may not."""
        arrays = [array for array in (self.value, self.low, self.high) if array is not None]
        shapes = {np.shape(array) for array in arrays} | {tuple(map(len, self.points))}
        counts = {len(self.arguments), len(self.points), len(self.reach)}
        return len(shapes) == len(counts) == 1 and len(arrays) != 2

    def to_json(self) -> dict[str, Any]:
        arrays = {"value": self.value, "low": self.low, "high": self.high}
        return {
            "arguments": list(self.arguments),
            "points": [axis.tolist() for axis in self.points],
            **{name: None if array is None else array.tolist() for name, array in arrays.items()},
            "reach": self.reach,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Function":
        low, high = (stored[end] and np.array(stored[end], float) for end in ("low", "high"))
        points = tuple(map(np.array, stored["points"]))
        reach = tuple(map(tuple, stored["reach"]))
        return cls(
            tuple(stored["arguments"]), points, np.array(stored["value"], float), low, high, reach
        )
