"""What a fit makes of each reading. Both engines give this, for the account and the corrections."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from percnn_jax._model.noise import Noise, Values
from percnn_jax._model.readings import Readings


class Explanation(NamedTuple):
    readings: Readings
    noise: Noise
    variances: Values
    """Of the white noise."""
    patterns: Mapping[str, Float[np.ndarray, "step sensor"]]
    """By the name of each part of the instrument, before its carrier. Gains are logarithms."""
    scatter: Values
    """The readings less the signal, its gains and its offsets."""
    amplitudes: Mapping[str, int]
    """How many of each part's the likelihood has seen."""

    def total(self, *kinds: str) -> Values:
        """Of the patterns of these parts."""
        total = np.zeros(self.noise.values.shape)
        for name, pattern in self.patterns.items():
            kind, field = name.split()
            total[:, int(field)] += pattern * (kind in kinds)
        return total

    @property
    def lighting(self) -> Float[np.ndarray, " field"]:
        """How uneven it is. Its size extrapolates from the fine waves, and may be far larger."""
        return self.total("lighting").std(axis=2).max(axis=0)

    @property
    def frame_logs(self) -> Values:
        """Of each frame's gain."""
        return self.total("flicker") + self.readings.ages[:, None, None] * self.total("fading")
