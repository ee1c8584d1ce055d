"""The experiment: what was measured and where, and the grid and devices that model it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from percnn_jax._data.measurements import Data
from percnn_jax._numerics.grid import Grid
from percnn_jax._posterior.devices import Devices
from percnn_jax._posterior.errors import Measurements
from percnn_jax._posterior.record import Record
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._posterior.waves import Lattice, Waves
from percnn_jax._symbolic.names import usable_names

_SMALL = 2048  # On grids with fewer points, double precision costs nothing.


@dataclass(frozen=True, eq=False)
class Setup:
    data: Data
    fields: tuple[str, ...]
    """The model's, of which some may never have been measured."""
    grid: Grid
    finest: float
    devices: Devices
    window: int | None = None
    """The most snapshots that one rollout spans."""

    @property
    def sources(self) -> list[int | None]:
        """Each field's place in the data."""
        measured = usable_names(self.data.fields)
        return [measured.index(f) if f in measured else None for f in self.fields]

    @cached_property
    def record(self) -> Record:
        return Record.of(self.data, self.sources, self.finest, self.window)

    @cached_property
    def sensors(self) -> Sensors:
        return Sensors.of(self.data, self.grid)

    @cached_property
    def measurements(self) -> Measurements:
        return self.devices.put(Measurements.of(self.record))

    @property
    def fine(self) -> Lattice:
        return Lattice(self.grid.shape, self.grid.spacing, self.grid.periodic)

    @property
    def coarse(self) -> Lattice:
        return Lattice(self.data.shape, self.data.spacing, self.grid.periodic)

    @cached_property
    def waves(self) -> Waves:
        return self.devices.put(Waves.on(self.fine))

    @property
    def double(self) -> bool:
        """Whether to ask for float64: on a small grid, or in extreme units."""
        record, t = self.record, self.data.t
        offset = np.abs(record.mean / record.scale).max() > 10 or np.abs(t).max() > 1e3 * np.ptp(t)
        decades = np.abs(np.log10([*record.scale, *self.grid.spacing])).max()
        overflow = 4 * decades + abs(np.log10(np.ptp(t))) > 28  # Terms go up to fourth powers.
        return bool(math.prod(self.grid.shape) <= _SMALL or offset or overflow)
