"""How one field's measurements cover space and time, which decides how they are drawn."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._data.lattice import is_even
from percnn_jax._data.listing import Places, list_places, stay_in_place
from percnn_jax._data.measurements import Data, places_of
from percnn_jax._numerics.boundaries import AXES

_FEW = 12  # Positions, in all or along an uneven axis, are too few for a picture.
_FILLED = 0.25
_REPEATS = 3  # Readings in one place, which make a time series.
_MOST_CELLS = 10**7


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
        places: Places | None = None,
    ) -> "Coverage":
        """The `data` tell of a mask, or of a list, whose `places` may have been put in order."""
        mask, listed = (data.mask, data._listed) if data else (None, False)
        present = np.isfinite(values)
        counts, at_once = present.sum(axis=0), present.reshape(len(present), -1).sum(axis=1)
        times, sensors = np.count_nonzero(at_once), np.argwhere(counts)
        if not times:
            return cls(False, sensors)
        repeats = np.median(counts[counts > 0])
        # Probes on clocks of their own seldom share a time, but each is read again and again.
        apart = len(sensors) <= 2 * _FEW or np.median(at_once[at_once > 0]) <= 2
        own_clocks = _REPEATS <= repeats < times / 2 and apart
        room = counts.size if mask is None else mask.sum()
        gridded = not listed and all(is_even(x) or len(x) > _FEW for x in coordinates)
        dense = gridded and counts.sum() > _FILLED * times * room and not own_clocks
        fixed = data is None or not listed or _stay(places or places_of(data))
        steady = own_clocks or repeats >= max(_REPEATS, times / 2)
        probes = steady and fixed and (len(sensors) <= _FEW or not dense)
        return cls(bool(dense), sensors if probes else sensors[:0])


def by_sensor(
    frames: Sequence[Float[np.ndarray, "time *space"]], places: Places
) -> tuple[list[Float[np.ndarray, "time *sensor"]], Places]:
    """A list may hold its readings as they came. If their positions recur, each gets a column."""
    index = np.nonzero(np.isfinite(frames[0]))
    points = np.column_stack([x[index] for x in places])
    sensors, owners = np.unique(points, axis=0, return_inverse=True)
    count, times = len(sensors), len(frames[0])
    if _stay(places) or not count or _REPEATS * count > len(points) or count * times > _MOST_CELLS:
        return list(frames), places
    ordered = np.full((len(frames), times, count), np.nan)
    ordered[:, index[0], owners.ravel()] = [record[index] for record in frames]
    places = list_places(np.broadcast_to(sensors, (times, *sensors.shape)))
    return list(ordered.reshape(len(frames), *places[0].shape)), places


def _stay(places: Places) -> bool:
    return stay_in_place(np.stack(places, axis=-1)[None])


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
