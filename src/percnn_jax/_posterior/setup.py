"""The experiment: what was measured and where, and the grid and devices that model it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
import sympy
from jaxtyping import Bool, Float, Int

from percnn_jax._data.aliases import as_called, named_in
from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.grid import Grid, conditions
from percnn_jax._posterior.devices import Devices
from percnn_jax._posterior.domain import Edge, open_edges
from percnn_jax._posterior.measurements import Measurements
from percnn_jax._posterior.record import AsData, Record
from percnn_jax._posterior.regridding import regridded
from percnn_jax._posterior.sensor_list import SensorList
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._posterior.tables import TRAJECTORY, Table
from percnn_jax._posterior.waves import Lattice, Waves
from percnn_jax._symbolic.names import usable_names

_SMALL = 2048  # On grids with fewer points, double precision costs nothing.


def measured_fields(data: Data) -> tuple[str, ...]:
    if not isinstance(data, Data):
        raise InputError(
            f"Expected Data, got {type(data).__name__}. Make it with load_data(file, "
            "boundary=...) or Data(arrays, t=..., x=..., boundary=...)."
        )
    return usable_names(data.fields)


def spelled_as(data: Data, words: Sequence[str]) -> Data:
    """With the fields spelled as a model spells them, such as `c_mM` for `c` in mM."""
    spellings = dict(zip(measured_fields(data), data.fields))
    # A field that the boundary names would lose its walls under another name.
    stated = {spellings.get(word, word) for word in (*words, *named_in(data.boundary))}
    called = as_called(data.fields, data.units, data.notes, stated)
    if tuple(called.values()) == data.fields:
        return data
    return data._with(
        fields=tuple(called.values()),
        units={called.get(name, name): unit for name, unit in data.units.items()},
        quantities=tuple(called[name] for name in data.quantities),
    )


def ordinary_fields(fields: Sequence[str]) -> list[str]:
    """The fields, but for those that are another's rate of change."""
    rates = {f"{field}_t" for field in fields}
    return [field for field in fields if field not in rates]


class Observed(NamedTuple):
    """A reading that is an expression in the fields: roughly `slope * field + intercept`."""

    expression: sympy.Expr
    slope: float
    intercept: float
    guesses: Mapping[str, float]


class Readings(NamedTuple):
    """What the instrument gave, gross faults included."""

    data: Data
    """As they were given."""
    values: AsData
    """Divided by the `slopes`, and so about as large as the fields."""
    slopes: Float[np.ndarray, " field"]
    clipped: Int[np.ndarray, "trajectory time field *sensor"]
    """1 at an upper limit, and -1 at a lower one."""
    observed: Mapping[str, Observed]
    """By the field in whose place each stands."""
    pixels: Data | None = None
    """The lattice that `data` stand for, if it was pooled or made a list."""


@dataclass(frozen=True, eq=False)
class Setup:
    data: Data
    """The readings, without their gross faults."""
    readings: Readings
    fields: tuple[str, ...]
    """The model's, of which some may never have been measured."""
    grid: Grid
    finest: float
    devices: Devices
    start_time: float
    window: int | None = None
    """The most snapshots that one rollout spans."""
    steady: bool = False
    """Whether each snapshot is a steady state. The start then serves only as a first guess."""
    spare: tuple[str, ...] = ()
    """Lumped fields that stay zero, and only hold the place of a reading such as a total."""
    sizes: tuple[tuple[int, float], ...] = ()
    """As in `Record`."""

    @property
    def sources(self) -> list[int | None]:
        """Each field's place in the data."""
        measured = usable_names(self.data.fields)
        return [measured.index(f) if f in measured else None for f in self.fields]

    @property
    def names(self) -> tuple[str, ...]:
        """Of the ordinary fields, as the data spell them."""
        pairs = zip(self.ordinary, self.sources)
        return tuple(f if source is None else self.data.fields[source] for f, source in pairs)

    @cached_property
    def record(self) -> Record:
        rates = {
            self.fields.index(f"{f}_t"): i
            for i, f in enumerate(self.fields)
            if f"{f}_t" in self.fields
        }
        parts = (self.sources, rates, self.finest, self.start_time, self.window)
        record = Record.of(self.readings.data, self.data, self.lattice, *parts)
        return replace(record, sizes=self.sizes)

    @cached_property
    def lattice(self) -> Data:
        """Evenly spaced values over the whole domain, for priors and first guesses."""
        data, observed = self.data, self.readings.observed
        if observed:
            levels = [o.intercept / o.slope if (o := observed.get(f)) else 0 for f in data.fields]
            data = data._with(values=data.values - np.reshape(levels, (-1, *[1] * data.ndim)))
        return data if data.fills_domain else regridded(data)

    @property
    def ordinary(self) -> list[str]:
        return ordinary_fields(self.fields)

    @property
    def lumped(self) -> Bool[np.ndarray, " field"]:
        return np.array([*map(conditions(self.grid).is_lumped, self.fields)])

    @property
    def placeless(self) -> Bool[np.ndarray, " field"]:
        """The fields in whose place a quantity with no position is read."""
        quantities = np.isin(self.readings.data.fields, self.readings.data.quantities)
        return np.array([source is not None and quantities[source] for source in self.sources])

    @property
    def edges(self) -> list[Edge]:
        return open_edges(self.data, self.ordinary)

    @cached_property
    def inputs(self) -> dict[str, Table]:
        return {name: Table.of(*given) for name, given in self.data.inputs.items()}

    def reach(self, argument: str) -> tuple[float, float]:
        """The range of a field, an axis or the trajectories over which there are measurements."""
        data, record, seen = self.data, self.record, np.arange(len(self.data.values))
        if argument in self.fields:  # One that was never measured may be as large as the others.
            field = self.fields.index(argument)
            values = record.lattice if argument in self.readings.observed else record.values
            seen = values[:, :, field] if record.measured[field] else np.append(record.values, 0)
        elif argument != TRAJECTORY:
            seen = dict(zip("t" + AXES, (data.t, *data.coordinates)))[argument]
        return float(np.nanmin(seen)), float(np.nanmax(seen))

    def refined(
        self, values: Float[np.ndarray, "*batch sensor"]
    ) -> Float[np.ndarray, "*batch point"]:
        """From the lattice to the model's grid."""
        return Sensors.of(self.lattice, self.grid).refine(values, self.grid)

    @cached_property
    def sensors(self) -> Sensors | SensorList:
        observed = self.readings.observed
        read = {f: sympy.Symbol(f) for f in compress(self.fields, self.lumped & self.placeless)}
        read |= {field: line.expression / line.slope for field, line in observed.items()}
        expressions = tuple((field, read.get(field)) for field in self.fields) if read else ()
        if (positions := self.data.positions) is None:
            return replace(Sensors.of(self.data, self.grid), expressions=expressions)
        trajectories = self.record.trajectories
        if self.data._stationary:
            positions = positions[None, trajectories, 0]
        else:
            positions = positions[trajectories, self.record.frames]
        listed = SensorList.at(positions, Sensors((), self.grid, expressions=expressions))
        return self.devices.put(listed, whole=True)

    @cached_property
    def measurements(self) -> Measurements:
        return self.devices.put(Measurements.of(self.record))

    @property
    def fine(self) -> Lattice:
        return Lattice(self.grid.shape, self.grid.spacing, self.grid.periodic)

    @property
    def coarse(self) -> Lattice:
        return Lattice(self.lattice.shape, self.lattice.spacing, self.grid.periodic)

    @cached_property
    def waves(self) -> Waves:
        return self.devices.put(Waves.on(self.fine))

    @property
    def decades(self) -> tuple[float, float]:
        """How far from 1 the record's length is, and the furthest of the fields and spacings."""
        sizes = np.abs(
            np.log10([np.ptp(self.record.times), *self.record.scale, *self.grid.spacing])
        )
        return sizes[0], sizes[1:].max()

    @property
    def extreme(self) -> bool:
        """Whether float32 would overflow in these units, or lose the detail beside an offset."""
        record, axes = self.record, [self.record.times, *np.array(self.data.extent)]
        offset = np.abs(record.mean / record.scale).max() > 10
        offset |= any(np.abs(axis).max() > 1e3 * np.ptp(axis) for axis in axes)
        in_time, otherwise = self.decades
        return bool(offset or 4 * otherwise + in_time > 28)  # Terms go up to fourth powers.

    @property
    def double(self) -> bool:
        """Whether to ask for float64."""
        return math.prod(self.grid.shape) <= _SMALL or self.extreme
