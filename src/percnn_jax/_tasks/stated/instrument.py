"""What every task can be told of the instrument, and the readings that follow from it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal

import numpy as np

from percnn_jax._data.bars import Sigma, with_bars
from percnn_jax._data.faults import bad_frames, clipping, spikes
from percnn_jax._data.measurements import Data
from percnn_jax._data.quantities import at_one_sensor
from percnn_jax._errors import InputError
from percnn_jax._model.wanted import PARTS, Wanted
from percnn_jax._numerics.boundaries import with_lumped
from percnn_jax._posterior.setup import Readings, measured_fields
from percnn_jax._symbolic.names import usable_names
from percnn_jax._tasks.stated.observation import Observation, Observe
from percnn_jax._tasks.stated.run import Settings

__all__ = ["Instrument", "Observe", "Parts", "Sampling", "Sigma"]

Parts = str | Sequence[str]
Sampling = Literal["point", "mean"]


class Instrument:
    def __init__(
        self, errors: Parts, sigma: Sigma | None, sampling: Sampling | None, observe: Observe | None
    ) -> None:
        listed = list(errors) if isinstance(errors, list | tuple | set) else [errors]
        words = sorted({w for text in listed for w in str(text).replace(",", " ").split()})
        if words not in (["auto"], ["white"]) and not (words and {*words} <= {*PARTS}):
            raise InputError(
                f"Expected the errors as auto, white, or some of {' '.join(PARTS)}; got {errors!r}."
            )
        if sampling not in (None, "point", "mean"):
            raise InputError(f"Expected the sampling to be 'point' or 'mean', got {sampling!r}.")
        stated = [word for word in words if word in PARTS]
        self.wanted = Wanted() if words == ["auto"] else Wanted(stated, stated)
        self.observation, self._sigma, self._sampling = Observation.of(observe), sigma, sampling
        self.settings: Settings = {
            "errors": None if words == ["auto"] else words,
            "observe": dict(self.observation.texts) or None,
        }

    def applied(self, data: Data, stated: Collection[str] = ()) -> Data:
        """With the stated error bars and sampling, and one reading of what has no position."""
        measured_fields(data)
        placeless = self.observation.placeless(data, stated)
        if unplaced := [name for name in data.quantities if name not in placeless]:
            name = usable_names(data.fields)[data.fields.index(unplaced[0])]
            raise InputError(
                f"{unplaced[0]} has no position. Use identify, and say what it is, as in --observe "
                f'"{name} = mean(c)", or give it an equation and pass --lumped {name}.'
            )
        if len(placeless) > len(data.quantities):
            values = at_one_sensor(data.values, data.fields, placeless)
            data = data._with(values=values, quantities=tuple(placeless))
        data = data if self._sigma is None else with_bars(data, self._sigma)
        data = data._with(sampling=self._sampling) if self._sampling else data
        if data.sampling == "mean" and not data.regular:
            raise InputError(
                "--sampling mean needs evenly spaced pixels, whose spacing is their width. For "
                "separate sensors, leave it out."
            )
        if "pattern" in self.wanted.required and not data._stationary:
            raise InputError(
                "--errors pattern needs sensors that stay in place, and these move. Leave it out."
            )
        return data

    def read(
        self, data: Data, stated: Collection[str], given: Mapping[str, float], level: float
    ) -> tuple[Readings, Data, list[str]]:
        """The readings; the same without their gross faults; and the model's fields.

        `stated` names the fields that have equations. The measured ones come first.
        """
        hosts = self.observation.hosts(data, stated)
        plain = [host for name, host in hosts.items() if name not in self.observation.texts]
        if stated and (missing := [name for name in plain if name not in stated]):
            raise InputError(
                f"The data have the field {missing[0]}, but the equations are for "
                f"{', '.join(stated)}. Write one as '{missing[0]}_t = ...', say what it shows with "
                "--observe, or leave that field out with --fields."
            )
        fields = list(dict.fromkeys([*hosts.values(), *stated]))
        observed = self.observation.observed(data, hosts, fields, given, level)
        slopes = np.array([observed[h].slope if h in observed else 1.0 for h in hosts.values()])
        values = data.values / slopes.reshape(-1, *[1] * data.ndim) if observed else data.values
        clipped, suspects = self._faults(values, data)
        pairs = zip(data.fields, usable_names(data.fields))
        named = tuple(hosts[own] if hosts[own] in observed else name for name, own in pairs)
        tidy = np.where(suspects, np.nan, values) if suspects.any() else values
        readings = Readings(data, values, slopes, clipped, observed)
        boundary = with_lumped(data.boundary, [f for f in fields if stated and f not in stated])
        quantities = tuple(new for new, old in zip(named, data.fields) if old in data.quantities)
        renamed = {"fields": named, "quantities": quantities, "boundary": boundary}
        return readings, data._with(values=tidy, sigma=None, **renamed), fields

    def _faults(self, values: np.ndarray, data: Data) -> tuple[np.ndarray, np.ndarray]:
        """Where readings are clipped, and where for any reason they would spoil the first fit."""
        allowed, required = self.wanted
        if not data._stationary:  # These tests compare a reading with its sensor's next one.
            allowed = [part for part in required if part == "clipped"]
        clipped, suspects = np.zeros(values.shape, np.int8), np.zeros(values.shape, bool)
        for f in range(values.shape[2]):
            own, wild = values[:, :, f], suspects[:, :, f]
            if "outliers" in allowed:
                wild |= spikes(own)
                wild[bad_frames(np.where(wild, np.nan, own), data.t)] = True
            if "clipped" in allowed:
                clipped[:, :, f] = clipping(own, stated="clipped" in required)
        return clipped, suspects | (clipped != 0)
