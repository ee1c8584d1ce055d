"""Arrays `([trajectory,] t, reading)` beside each reading's x and y, as `to_xarray` gives them."""

import numpy as np
from jaxtyping import Float

from percnn_jax._data.units import axis_unit, canonical
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._readers.arrays.contents import Contents, Variable
from percnn_jax._readers.arrays.coordinates import read_axis
from percnn_jax._readers.merging import merge_close
from percnn_jax._readers.names import lookup, parse_fields
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Axis, Record
from percnn_jax._readers.tables.fields import Column
from percnn_jax._readers.tables.scatter import scatter


def readings_in(contents: Contents, options: Options) -> list[Record]:
    variables = contents.variables
    listed = {name: v for name, v in variables.items() if v.dims == variables["x"].dims}
    places = {role: _whole(listed[role]) for role in AXES if role in listed}
    taken = {*places, *(lookup(name, listed) for name in options.not_fields)}
    stored = [name for name in listed if name not in taken]
    chosen = parse_fields(options.fields or stored, stored)
    values = {name: _whole(listed[name]) for names in chosen.values() for name in names}
    time, notes = read_axis("t", variables["t"], "t", options)
    records = []
    for trajectory, known in enumerate(np.isfinite(np.sum([*places.values()], axis=0))):
        axes, slots = {"t": time}, {"t": np.nonzero(known)[0]}
        for role, x in places.items():
            points, slots[role] = merge_close(x[trajectory, known])
            axes[role] = Axis(points, axis_unit(canonical(listed[role].unit), role))
        lines = np.arange(known.sum())
        for replicate in zip(*chosen.values()):
            fields, remarks = {}, list(notes)
            for field, name in zip(chosen, replicate):
                column = Column(values[name][trajectory, known], canonical(listed[name].unit), {})
                fields[field], more = scatter(field, [column], axes, slots, lines)
                remarks += more
            records.append(Record(fields, axes, tuple(remarks)))
    return records


def _whole(variable: Variable) -> Float[np.ndarray, "trajectory time reading"]:
    return variable.whole().astype(float).reshape(-1, *variable.shape[-2:])
