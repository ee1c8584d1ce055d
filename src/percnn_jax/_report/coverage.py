"""How one field's measurements cover space and time, which decides how they are drawn."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._data.lattice import is_even
from percnn_jax._data.listing import Places
from percnn_jax._data.measurements import Data
from percnn_jax._numerics.boundaries import AXES

_FEW = 12  # Positions, in all or along an uneven axis, are too few for a picture.
_FILLED = 0.25


class Coverage(NamedTuple):
    dense: bool
    """Whether the snapshots are pictures, and not points."""
    probes: Int[np.ndarray, "probe axis"]
    """The indices of the positions that are best seen as time series."""

    @classmethod
    def of(
        cls,
        values: Float[np.ndarray, "time *space"],
        coordinates: Sequence[np.ndarray],
        data: Data | None = None,
    ) -> "Coverage":
        """The `data` tell of a mask, or of a list of readings."""
        mask, listed = (data.mask, data._listed) if data else (None, False)
        present = np.isfinite(values)
        counts = present.sum(axis=0)
        times = present.reshape(len(present), -1).any(axis=1).sum()
        places = counts.size if mask is None else mask.sum()
        gridded = not listed and all(is_even(x) or len(x) > _FEW for x in coordinates)
        dense = gridded and counts.sum() > _FILLED * times * places and counts.any()
        sensors = np.argwhere(counts)
        steady = counts.any() and np.median(counts[counts > 0]) >= max(3, times / 2)
        probes = (
            steady and (data is None or data._stationary) and (len(sensors) <= _FEW or not dense)
        )
        return cls(bool(dense), sensors if probes else sensors[:0])


def spread(length: int, count: int) -> Int[np.ndarray, " _"]:
    """Up to `count` indices, from the first to the last."""
    return np.unique(np.linspace(0, length - 1, min(length, count)).round().astype(int))


def place_of(probe: Int[np.ndarray, " axis"], places: Places) -> list[float]:
    return [float(x[0, *probe]) for x in places]


def position(probe: Int[np.ndarray, " axis"], places: Places, units: Mapping[str, str]) -> str:
    return ", ".join(
        f"{name} = {x:.4g} {units.get(name, '')}".strip()
        for name, x in zip(AXES, place_of(probe, places))
    )
