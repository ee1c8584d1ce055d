"""`--inputs`: measured drivers, on the data's clock and in its units."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from percnn_jax._data.inputs import Input, as_input
from percnn_jax._data.measurements import Data
from percnn_jax._data.units import convert
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._readers.agreement import epoch_in, on_clock_of, same_units
from percnn_jax._readers.companions import open_companion
from percnn_jax._readers.limits import check_values
from percnn_jax._readers.lines import Line, shared_times
from percnn_jax._readers.merging import unite
from percnn_jax._readers.names import listing, lookup
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Axis, Record
from percnn_jax._readers.references import Reference
from percnn_jax._readers.scattered import Frames, read_list
from percnn_jax._readers.sources import on_behalf_of
from percnn_jax._readers.values import Cut, read_values


class Driver(NamedTuple):
    value: Any
    """As `Data` takes it."""
    unit: str = ""
    notes: Sequence[str] = ()


def read_drivers(
    source: Any, data: Sequence[Record], lines: Sequence[Line] | None, options: Options
) -> dict[str, Driver]:
    """The inputs of the records `data`, which came from `source` and lie on `lines`.

    A list of readings lies on none.
    """
    drivers = {}
    for name, given in options.inputs.items():
        if not isinstance(given, Reference):
            drivers[name] = Driver(given)
            continue
        with (
            on_behalf_of("--inputs", f"Cannot read the input {name!r}."),
            open_companion(given, name, source, data[0], options) as records,
        ):
            records = same_units([_one_field(r, name) for r in records], "trajectories")
            drivers[name] = _driver(name, given, records, data, lines, options)
    return drivers


def load_inputs(texts: Sequence[str], data: Data) -> tuple[dict[str, Input], list[str]]:
    """Other values for the inputs of data that were read before, and notes on them."""
    options = Options.parse(inputs=texts)
    if options.own_variables:
        raise InputError(
            f"Expected --inputs as NAME=FILE, NAME=FILE:COLUMN or NAME=NUMBER, got "
            f"{options.own_variables[0]!r}, which is no file."
        )
    axes = {"t": Axis(data.t, data.units.get("t", ""), epoch=epoch_in(data.notes))}
    axes |= {role: Axis(x, data.units.get(role, "")) for role, x in zip(AXES, data.coordinates)}
    lines = [Line(x, np.arange(len(x))[None]) for x in data.coordinates]
    inputs, notes = {}, list[str]()
    drivers = read_drivers(None, [Record({}, axes)], None if data._listed else lines, options)
    for name, driver in drivers.items():
        own, values = as_input(name, driver.value)
        inputs[name] = Input(own, convert(values, driver.unit, data.units.get(name, "")))
        notes += driver.notes
    return inputs, notes


def _one_field(record: Record, name: str) -> Record:
    found = lookup(name, record.fields) if len(record.fields) > 1 else next(iter(record.fields))
    if found is None:
        raise InputError(
            f"Its file holds {listing(record.fields)}. Choose one, as in {name}=FILE:COLUMN."
        )
    return replace(record, fields={found: record.fields[found]})


def _driver(
    name: str,
    reference: Reference,
    records: Sequence[Record],
    data: Sequence[Record],
    lines: Sequence[Line] | None,
    options: Options,
) -> Driver:
    own, notes = reference.path is None, []
    ((column, field),) = records[0].fields.items()
    if reference.path:
        notes += [f"The input {name!r} is {column!r} in {reference.path.name}."] * (name != column)
        notes += [f"Input {name!r}: {n}" for n in records[0].notes if "left out" not in n]
    if len(records) > 1 and len(data) % len(records) == 0:  # Replicates share their input.
        records = [record for record in records for _ in range(len(data) // len(records))]
    partners = [min(number, len(data) - 1) for number in range(len(records))]

    timed = []
    for record, partner in zip(records, partners):
        time, clock_notes = record.time, list[str]()
        if len(time) > 1 and _is_shared(time, data[partner].time, own):
            time = data[partner].time
        elif len(time) > 1:
            time, clock_notes = on_clock_of(data[partner].time, _stepped(time, "t"))
        notes += [f"Input {name!r}: {note}" for note in clock_notes]
        timed.append(record.with_axes(t=time))
    t, frames = shared_times(timed)
    axes = {"trajectory": np.arange(float(len(records))), "t": t}
    if lines is None and own:
        logged, value_notes = _logged(name, records, frames, options)
        return Driver(_reduced(axes, logged, own), field.unit, notes + value_notes)
    theirs = dict.fromkeys(data[0].roles) if lines is None else dict(zip(data[0].roles, lines))
    space = _space(records, data, theirs, partners, own)

    check_values(len(records) * len(t) * int(np.prod([len(a.centres) for a in space.values()])))
    bins = [line.bin for line in space.values()]
    cuts = [
        Cut([line.where[number] for line in space.values()], bins, options.missing)
        for number in range(len(records))
    ]
    values, value_notes = read_values(records, frames, cuts)
    axes |= {role: line.centres for role, line in space.items()}
    return Driver(_reduced(axes, values[:, :, 0], own), field.unit, notes + value_notes)


def _logged(
    name: str, records: Sequence[Record], frames: Frames, options: Options
) -> tuple[Float[np.ndarray, "trajectory time"], list[str]]:
    """A column beside scattered readings, which must be the same in all rows of a snapshot."""
    values, _, notes = read_list(records, frames, options)
    lowest, highest = (extreme.reduce(values[:, :, 0], axis=2) for extreme in (np.fmin, np.fmax))
    if (highest > lowest).any():
        raise InputError(
            "It differs between scattered sensors, which don't show it in between. Give it on a "
            f"grid in a file of its own, as in --inputs {name}=FILE."
        )
    return lowest, notes


def _space(
    records: Sequence[Record],
    data: Sequence[Record],
    lines: Mapping[str, Line | None],
    partners: Sequence[int],
    own: bool,
) -> dict[str, Line]:
    """The input's positions, by the names that `Data` has for its axes."""
    names, space = dict(zip(lines, AXES)), {}
    for role in records[0].roles:
        if role not in lines:
            raise InputError(f"It depends on {role}, but the data have no such axis.")
        axes, theirs = [record.axes[role] for record in records], data[0].axes[role]
        line = lines[role]
        if line and all(_is_shared(a, data[i].axes[role], own) for a, i in zip(axes, partners)):
            space[names[role]] = line._replace(where=line.where[partners])
        else:
            each = [convert(_stepped(a, role).values, a.unit, theirs.unit) for a in axes]
            points, where = unite(each)
            space[names[role]] = Line(points, np.array(where))
    return space


def _is_shared(axis: Axis, theirs: Axis, own: bool) -> bool:
    """Whether an axis is the data's: it is in the same file, or only counts as many points."""
    return len(axis) == len(theirs) and (
        own or (axis.counted and (theirs.counted or not axis.step))
    )


def _stepped(axis: Axis, role: str) -> Axis:
    if axis.lacks_step:
        raise InputError(
            f"It has no {role} coordinates, and its {len(axis)} points are not the data's. "
            "Save it with its coordinates."
        )
    return axis.spaced(0 if role == "t" else 0.5)


def _reduced(
    axes: dict[str, np.ndarray], values: np.ndarray, own: bool
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Without the axes that it doesn't depend on: a long table repeats a current at every x."""
    for axis, role in reversed(list(enumerate(axes))):
        lowest, highest = np.fmin.reduce(values, axis), np.fmax.reduce(values, axis)
        known = ~np.isnan(lowest)
        recurs = np.count_nonzero(~np.isnan(values)) >= 1.5 * known.sum()
        steady = own and recurs and np.array_equal(lowest[known], highest[known])
        if steady or len(axes[role]) == 1:
            values = lowest
            del axes[role]
    return axes, values
