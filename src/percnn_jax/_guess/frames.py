"""States of the sample at some moments."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Values = Float[np.ndarray, "frame *space"]


class Frames(NamedTuple):
    states: Float[np.ndarray, "frame field *space"]
    times: Float[np.ndarray, " frame"]
    trajectories: Int[np.ndarray, " frame"]

    def take(self, index: np.ndarray) -> "Frames":
        return Frames(*(array[index] for array in self))

    def with_rates(self, fields: list[int]) -> "Frames":
        """Of one trajectory, with these fields' rates of change as further ones."""
        rates = np.gradient(self.states[:, fields], self.times, axis=0)
        return self._replace(states=np.concatenate([self.states, rates], axis=1))
