"""From the contents of a file to its fields, their axes and their coordinates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from percnn_jax._data.arrays import as_axis, default_names
from percnn_jax._errors import InputError
from percnn_jax._files.native import field_name
from percnn_jax._files.readers.axes import find_axes
from percnn_jax._files.readers.contents import UNNAMED, Contents, Variable, check_values
from percnn_jax._files.readers.names import (
    find_roles,
    listing,
    lookup,
    parse_fields,
    role_of,
    without_units,
)
from percnn_jax._files.readers.options import Options

_MAX_FIELDS = 100


class Part(NamedTuple):
    """Where one field is stored."""

    variable: Variable
    axes: Mapping[str, int]
    channel: int = 0

    def length(self, role: str) -> int:
        return self.variable.shape[self.axes[role]] if role in self.axes else 1


@dataclass(frozen=True)
class Layout:
    fields: Mapping[str, list[Part]]
    """Several parts of a field are its replicates."""
    lengths: Mapping[str, int]
    """Of t and of each axis of space."""
    coordinates: Mapping[str, np.ndarray]
    steps: Mapping[str, float]
    notes: tuple[str, ...]

    @property
    def space(self) -> list[str]:
        return [role for role in self.lengths if role != "t"]

    @property
    def trajectories(self) -> int:
        return sum(part.length("trajectory") for part in next(iter(self.fields.values())))


def find_layout(contents: Contents, options: Options) -> Layout:
    variables = _without_meshgrids(contents.variables, options)
    dims = [dim for variable in variables.values() for dim in variable.dims or ()]
    vectors = [name for name, variable in variables.items() if variable.rank <= 1]
    # A vector along a named dimension is a coordinate only if it is that dimension's own.
    free = [name for name in vectors if not variables[name].dims or name in options.named.values()]
    names = find_roles(
        [n for n in dict.fromkeys(dims + free) if n in dims or n not in options.fields],
        options.named,
    )
    roles = {name: role for role, name in names.items()}
    roles |= {d: r for r, n in names.items() if n in vectors for d in variables[n].dims or ()}
    stored = {role: variables[name] for role, name in names.items() if name in vectors}
    lengths = {role: math.prod(variable.shape) for role, variable in stored.items()}

    arrays = {name: variable for name, variable in variables.items() if name not in roles}
    chosen, notes = _choose(arrays, lengths, options)
    alone = sum(map(len, chosen.values())) == 1

    def part(name: str) -> Part:
        array = arrays[name]
        axes = find_axes(name, array, roles, lengths, options, native=contents.native, alone=alone)
        return Part(array, axes)

    fields = {field: list(map(part, sources)) for field, sources in chosen.items()}
    channels = contents.channels
    if "field" in stored and (labels := stored["field"].whole()).dtype.kind in "OSU":
        channels = tuple(labels.ravel().astype(str).tolist())
    fields = _name_fields(fields, channels, options)

    shape = _common_shape(fields)
    if (space := "".join(shape)[1:]) != "xyz"[: len(space)]:
        notes.append(f"The file's axes {', '.join(space)} are renamed, in order, from x on.")
    coordinates = {r: as_axis(stored[r].whole(), r) for r in shape if lengths.get(r) == shape[r]}
    return Layout(fields, shape, coordinates, contents.steps, (*contents.notes, *notes))


def _without_meshgrids(variables: Mapping[str, Variable], options: Options) -> dict[str, Variable]:
    """Replace coordinates that `meshgrid` spread over several axes by their vectors."""
    kept = dict(variables)
    for name, variable in variables.items():
        named = name in options.named.values()
        role = role_of(name)
        if variable.rank < 2 or variable.dims or not (named or role in ("t", "x", "y", "z")):
            continue
        grid = variable.whole()
        varying = [axis for axis in range(grid.ndim) if np.diff(grid, axis=axis).any()]
        if len(varying) != 1 or name in options.fields:
            continue
        del kept[name]
        if named or not any(role_of(n) == role and v.rank == 1 for n, v in kept.items()):
            line = np.moveaxis(grid, varying[0], 0).reshape(grid.shape[varying[0]], -1)[:, 0]
            kept[name] = Variable.of(line)
    return kept


def _choose(
    arrays: Mapping[str, Variable], lengths: Mapping[str, int], options: Options
) -> tuple[dict[str, list[str]], list[str]]:
    """The variables behind each field, with a note on arrays that were passed over."""
    rank = max((variable.rank for variable in arrays.values()), default=0)
    if rank == 0:
        raise InputError("The file holds no array of values. Save each field as (t, x, ...).")
    largest = [name for name, variable in arrays.items() if variable.rank == rank]
    wanted = options.fields
    names = {field_name(name): name for name in arrays}
    # With one array, --fields may instead name what lies along its field axis.
    if len(largest) == 1 and not any("=" in name or lookup(name, names) for name in wanted):
        (name,) = largest
        has_axis = "field" in (*options.axes, *lengths, *map(role_of, arrays[name].dims or ()))
        if name == UNNAMED or has_axis:
            wanted = ()
    if wanted:
        fields = parse_fields(wanted, names)
        return {field: [names[name] for name in parts] for field, parts in fields.items()}, []
    if len({tuple(sorted(arrays[name].shape)) for name in largest}) > 1:
        shapes = ", ".join(f"{name!r} {arrays[name].shape}" for name in largest[:20])
        raise InputError(f"The arrays differ in shape: {shapes}. Choose among them with --fields.")
    others = [name for name in arrays if 1 < arrays[name].rank < rank]
    notes = [f"Arrays with fewer axes were left out: {listing(others)}."] if others else []
    return {field_name(name): [name] for name in largest}, notes


def _name_fields(
    fields: Mapping[str, list[Part]], channels: tuple[str, ...], options: Options
) -> dict[str, list[Part]]:
    """Strip units from the names, and split an array that holds several fields."""
    (name, parts), *others = fields.items()
    if not any(n == UNNAMED or "field" in p.axes for n, ps in fields.items() for p in ps):
        plain = dict(zip(map(without_units, fields), fields.values()))
        return plain if len(plain) == len(fields) else dict(fields)
    if others:
        raise InputError("Several arrays have a field axis. Choose one of them with --fields.")
    count = parts[0].length("field")
    if count > _MAX_FIELDS:
        raise InputError(f"The field axis has {count} entries. Check the order in --axes.")
    labels = channels if len(set(channels)) == len(channels) == count else default_names(count)
    wanted = labels if not options.fields or lookup(options.fields[0], [name]) else options.fields
    if all(label in labels for label in wanted):
        picked = {label: labels.index(label) for label in wanted}
    elif len(wanted) == count:
        picked = dict(zip(wanted, range(count)))
    else:
        raise InputError(
            f"The array holds {count} field(s), {listing(labels)}, but {listing(wanted)} were "
            "asked for. With --fields, choose among them or give each a name."
        )
    return {label: [part._replace(channel=i) for part in parts] for label, i in picked.items()}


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
    if len(shapes[0]) == 1:
        raise InputError("The values have no axis of space. Name it with --space or --axes.")
    if 0 in (*counts, *shapes[0].values()):
        raise InputError("The arrays are empty. Save the measurements again.")
    check_values(max(shapes[0].values()))
    return shapes[0]
