"""From the contents of a file to its records."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from percnn_jax._data.arrays import default_names
from percnn_jax._data.units import canonical
from percnn_jax._errors import InputError
from percnn_jax._files.native import field_name
from percnn_jax._readers.arrays import conventions
from percnn_jax._readers.arrays.axes import find_axes
from percnn_jax._readers.arrays.contents import UNNAMED, Contents, Variable
from percnn_jax._readers.arrays.coordinates import find_coordinates, read_axis
from percnn_jax._readers.limits import MAX_FIELDS, MAX_TRAJECTORIES, check_values
from percnn_jax._readers.names import (
    is_housekeeping,
    listing,
    lookup,
    parse_fields,
    plain_names,
    split_unit,
    statistic_of,
    unread_units,
)
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Axis, Field, Picks, Piece, Record
from percnn_jax._readers.roles import guess_role, role_of
from percnn_jax._readers.series import assemble


class Part(NamedTuple):
    """Where one field is stored."""

    variable: Variable
    axes: Mapping[str, int]
    unit: str
    channel: int = 0

    def length(self, role: str) -> int:
        return self.variable.shape[self.axes[role]] if role in self.axes else 1


def to_records(groups: Sequence[Contents], options: Options) -> list[Record]:
    pieces = [Piece(contents.name, _records(contents, options)) for contents in groups]
    return assemble(pieces, options, "groups")


def _records(contents: Contents, options: Options) -> list[Record]:
    if _holds_readings(contents.variables):  # They are read as a table is, which imports pandas.
        from percnn_jax._readers.arrays.readings import readings_in

        return readings_in(contents, options)
    coordinates, variables = find_coordinates(contents.variables, options)
    taken = {*coordinates.roles, *(lookup(name, variables) for name in options.not_fields)}
    arrays = {name: v for name, v in variables.items() if name not in taken}
    describing = _describing(variables, contents.native)
    chosen = _choose(arrays, describing, "field" in coordinates.lengths, options)
    sources = [name for names in chosen.values() for name in names]
    notes = list(contents.notes)

    parts = {}
    for name in sources:
        variable, flag_notes = conventions.without_flagged(name, variables)
        axes, axis_notes = find_axes(
            name, variable, coordinates, options, native=contents.native, alone=len(sources) == 1
        )
        parts[name] = Part(variable, axes, canonical(variable.unit) or split_unit(name)[1])
        notes += flag_notes + axis_notes + conventions.unused_attributes(name, variable)
    channels = contents.channels
    if name := coordinates.names.get("field", ""):
        labels = variables[name].whole().ravel()
        channels = tuple(labels.astype(str).tolist()) if labels.dtype.kind in "OSUT" else channels
    fields = {field: [parts[name] for name in names] for field, names in chosen.items()}
    fields = _name_fields(fields, channels, options)
    spelled = " ".join([*fields, *options.fields])  # A slash may also part a group from its array.
    notes += unread_units(n for n in sources if not parts[n].unit and field_name(n) not in spelled)

    shared = {}
    for role, length in _common_shape(fields).items():
        shared[role] = _from_metadata(contents.axes.get(role), length)
        if coordinates.lengths.get(role) == length:
            name = coordinates.names[role]
            shared[role], axis_notes = read_axis(name, variables[name], role, options)
            notes += axis_notes
            if role_of(name) is None and role not in options.named:
                notes.append(f"{name!r} was taken for the {role} axis.")
    lone = _lone_positions(variables, options, shared)
    shared |= {role: read_axis(n, variables[n], role, options)[0] for role, n in lone.items()}
    stored = parts[sources[0]].axes
    shared = {r: replace(shared[r], place=stored.get(r, 0)) for r in "txyz" if r in shared}
    if unused := [name for name in arrays if name not in (*sources, *lone.values())]:
        notes.append(f"These variables were left out: {listing(unused)}.")
    if (space := "".join(shared)[1:]) != "xyz"[: len(space)] and not options.partial:
        notes.append(f"The file's axes {', '.join(space)} are renamed, in order, from x on.")
    replicates = (
        [
            Field(functools.partial(_read, part, index, tuple(shared)), part.unit)
            for part in own
            for index in range(part.length("trajectory"))
        ]
        for own in fields.values()
    )
    return [Record(dict(zip(fields, own)), shared, tuple(notes)) for own in zip(*replicates)]


def _holds_readings(variables: Mapping[str, Variable]) -> bool:
    listed = (("t", "reading"), ("trajectory", "t", "reading"))
    return "t" in variables and all(n in variables and variables[n].dims in listed for n in "xy")


def _lone_positions(
    variables: Mapping[str, Variable], options: Options, axes: Mapping[str, Axis]
) -> dict[str, str]:
    """The variables that place a single probe along those axes of a stated domain that it lacks."""
    lacking = options.stated_axes - (len(axes) - 1)
    single = [name for name, variable in variables.items() if math.prod(variable.shape) == 1]
    found = {guess.name: name for name in single if (guess := guess_role(name))}
    found |= {role: name for role, name in options.named.items() if name in single}
    roles = [role for role in "xyz" if role in found and role not in axes]
    return {role: found[role] for role in roles[: max(lacking, 0)]}


def _from_metadata(axis: Axis | None, length: int) -> Axis:
    if axis is not None and len(axis) == length:
        return axis
    if axis and axis.counted:
        return Axis.counting(length, axis.step, axis.unit)
    return Axis.counting(length)


def _describing(variables: Mapping[str, Variable], native: bool) -> set[str]:
    """Error bars, flags and the like. In the native file, a field may have almost any name."""
    errors = {name for name in variables if (own := statistic_of(name)) and lookup(own, variables)}
    others = {"mask"} if native else set(filter(is_housekeeping, variables))
    return conventions.auxiliaries(variables) | errors | others


def _choose(
    arrays: Mapping[str, Variable], describing: set[str], has_field_axis: bool, options: Options
) -> dict[str, list[str]]:
    """The variables behind each field."""
    candidates = {n: v for n, v in arrays.items() if n not in describing and v.rank} or arrays
    rank = max((variable.rank for variable in candidates.values()), default=0)
    if rank == 0:
        raise InputError("The file holds no array of values. Save each field as (t, x, ...).")
    largest = [name for name, variable in candidates.items() if variable.rank == rank]
    wanted = options.fields
    names = {field_name(name): name for name in arrays}
    # With one array, --fields may instead name what lies along its field axis.
    if len(largest) == 1 and not any("=" in name or lookup(name, names) for name in wanted):
        (name,) = largest
        roles = (*options.axes, *map(role_of, arrays[name].dims))
        if name == UNNAMED or has_field_axis or "field" in roles:
            wanted = ()
    if wanted:
        fields = parse_fields(wanted, names)
        return {field: [names[name] for name in parts] for field, parts in fields.items()}
    if len({tuple(sorted(arrays[name].shape)) for name in largest}) > 1:
        shapes = ", ".join(f"{name!r} {arrays[name].shape}" for name in largest[:20])
        raise InputError(f"The arrays differ in shape: {shapes}. Choose among them with --fields.")
    return {field_name(name): [name] for name in largest}


def _name_fields(
    fields: Mapping[str, list[Part]], channels: tuple[str, ...], options: Options
) -> dict[str, list[Part]]:
    """Strip units from the names, and split an array that holds several fields."""
    (name, parts), *others = fields.items()
    if not any(n == UNNAMED or "field" in p.axes for n, ps in fields.items() for p in ps):
        return dict(zip(plain_names(fields), fields.values()))
    if others:
        raise InputError("Several arrays have a field axis. Choose one of them with --fields.")
    count = parts[0].length("field")
    if count > MAX_FIELDS:
        raise InputError(f"The field axis has {count} entries. Check the order in --axes.")
    stated = len(set(channels)) == len(channels) == count
    labels = channels if stated else default_names(count)
    wanted = labels if not options.fields or lookup(options.fields[0], [name]) else options.fields
    found = [lookup(label, labels) if stated or label in labels else None for label in wanted]
    if all(found):
        picked = {label: labels.index(str(own)) for label, own in zip(wanted, found)}
    elif len(wanted) == count and not (
        stated and any(o not in (None, own) for o, own in zip(found, labels))
    ):
        picked = dict(zip(wanted, range(count)))
    else:
        raise InputError(
            f"The array holds {count} field(s), {listing(labels)}, but {listing(wanted)} were "
            "asked for. With --fields, choose among them or give each a name, in this order."
        )
    return {
        plain: [p._replace(channel=i, unit=p.unit or split_unit(labels[i])[1]) for p in parts]
        for plain, i in zip(plain_names(picked), picked.values())
    }


def _common_shape(fields: Mapping[str, list[Part]]) -> dict[str, int]:
    shapes = [
        {role: part.length(role) for role in "txyz" if role == "t" or role in part.axes}
        for parts in fields.values()
        for part in parts
    ]
    counts = {sum(part.length("trajectory") for part in parts) for parts in fields.values()}
    if len(counts) > 1 or any(shape != shapes[0] for shape in shapes):
        raise InputError(
            f"The fields {listing(fields)} differ in their axes or their number of replicates. "
            "Choose matching ones with --fields."
        )
    if 0 in (*counts, *shapes[0].values()):
        raise InputError("The arrays are empty. Save the measurements again.")
    check_values(max(shapes[0].values()))
    if max(counts) > MAX_TRAJECTORIES:
        raise InputError(f"There are more than {MAX_TRAJECTORIES:,} trajectories. Check --axes.")
    return shapes[0]


def _read(part: Part, trajectory: int, roles: Sequence[str], picks: Picks) -> np.ndarray:
    """Read no more of the file than lies between the points that are wanted."""
    cuts = {role: _covering(wanted) for role, wanted in zip(roles, picks)}
    check_values(math.prod(map(len, cuts.values())))
    every = {"trajectory": range(trajectory, trajectory + 1), **cuts}
    every["field"] = range(part.channel, part.channel + 1)
    index = [slice(None)] * len(part.variable.shape)
    for role, axis in part.axes.items():
        index[axis] = slice(every[role].start, every[role].stop, every[role].step)
    order = [part.axes[role] for role in every if role in part.axes]
    block = np.moveaxis(part.variable.read(tuple(index)), order, range(len(order)))
    block = block.reshape([len(cut) for cut in cuts.values()])
    for axis, (cut, wanted) in enumerate(zip(cuts.values(), picks)):
        if not np.array_equal(wanted, np.arange(cut.start, cut.stop, cut.step)):
            block = block.take((wanted - cut.start) // cut.step, axis)
    return block


def _covering(indices: np.ndarray) -> range:
    """The sparsest range that holds all of `indices`: files can be read only in slices."""
    first = int(indices.min())
    return range(first, int(indices.max()) + 1, int(np.gcd.reduce(indices - first)) or 1)
