"""Which axis of an array is time, which are space, and which count fields or trajectories."""

import itertools
from collections.abc import Mapping, Sequence

from percnn_jax._errors import InputError
from percnn_jax._readers.arrays.contents import Variable
from percnn_jax._readers.arrays.coordinates import Coordinates
from percnn_jax._readers.names import listing
from percnn_jax._readers.options import Options

ORDER = ("trajectory", "t", "field", "x", "y", "z")

Roles = tuple[str, ...]


def find_axes(
    name: str,
    variable: Variable,
    coordinates: Coordinates,
    options: Options,
    *,
    native: bool,
    alone: bool,
) -> tuple[dict[str, int], list[str]]:
    """The position of each role among the axes of `variable`. Axes of length one have none.

    Args:
        native: Whether to prefer the order (t, x, y, z).
        alone: Whether this is the only array of values, so that it may hold several fields.
    """
    what = f"{repr(name) if name else 'The array'} has the shape {variable.shape}"
    long = [axis for axis, length in enumerate(variable.shape) if length != 1]
    shape = tuple(variable.shape[axis] for axis in long)
    lengths = {role: length for role, length in coordinates.lengths.items() if length != 1}
    names = [variable.dims[axis] if variable.dims else "" for axis in long]
    notes: list[str] = []
    lacks_axes = options.partial and len(shape) < len(set(options.axes) - {"t"})
    if options.axes and not lacks_axes:
        roles = _given(what, variable.shape, options)
    elif unknown := [dim for dim in names if dim and dim not in coordinates.roles]:
        raise InputError(
            f"{what}, and the role of its dimension(s) {listing(unknown)} isn't plain. "
            "Name them with --time, --space or --trajectory, or list all with --axes."
        )
    elif all(names):
        roles = tuple(coordinates.roles[dim] for dim in names)
    elif options.state and not lengths:
        roles = _of_bare_state(what, shape, options, alone)
    elif len(shape) == 1 and not lengths:
        roles = ("x",)
    else:
        named = [coordinates.roles.get(dim) for dim in names]
        readings = _in_part(what, shape, lengths) if options.partial else []
        readings = readings or _by_length(what, shape, lengths, alone, named)
        roles, notes = _choose(what, readings, coordinates.mesh, native)
    if len(set(roles)) < len(roles) or any(lengths.get(r, n) != n for r, n in zip(roles, shape)):
        raise InputError(
            f"{what}, read as ({', '.join(roles)}), but {_describe(lengths)}. "
            "Check the coordinates, or give the order with --axes."
        )
    return dict(zip(roles, long)), notes


def _given(what: str, shape: tuple[int, ...], options: Options) -> Roles:
    """The roles of the axes longer than one. A snapshot may leave out the t of its series."""
    timeless = tuple(role for role in options.axes if role != "t")
    for roles in (options.axes, timeless):
        if len(roles) == len(shape):
            return tuple(role for role, length in zip(roles, shape) if length != 1)
        if len(roles) == len(shape) - shape.count(1):
            return roles
    raise InputError(f"{what}, but --axes lists {len(options.axes)} axes. List each of them.")


def _in_part(what: str, shape: tuple[int, ...], lengths: Mapping[str, int]) -> list[Roles]:
    """The orders that fit an array with only some of the axes, perhaps for each trajectory."""
    known = [role for role in ORDER if role in lengths]
    for leading in ((), ("trajectory",))[: len(shape)]:
        own = shape[len(leading) :]
        readings = [
            (*leading, *roles)
            for roles in itertools.permutations(known, len(own))
            if own == tuple(map(lengths.get, roles))
        ]
        if len(choices := dict.fromkeys(", ".join(sorted(roles)) for roles in readings)) > 1:
            raise InputError(
                f"{what}, so it may depend on {' or on '.join(choices)}. Save it with all the "
                "axes of the fields, or in a file of its own with its coordinates."
            )
        if readings:
            return readings
    return []


def _by_length(
    what: str,
    shape: tuple[int, ...],
    lengths: Mapping[str, int],
    alone: bool,
    named: Sequence[str | None],
) -> list[Roles]:
    """The orders that fit the lengths of the coordinates, and the dimensions that are `named`."""
    if not lengths or len(shape) > len(ORDER):
        raise InputError(
            f"{what}, and no coordinates tell its axes apart. Name them with --time and --space, "
            "or give the order and the steps, as in --axes t,y,x --dt 1 --dx 0.1."
        )
    known = [role for role in ORDER if role in lengths or role in named]
    if len(shape) == len(known) + 1 and not alone and {"t", "x"} <= set(known):
        # Each field has its own array, so one more axis in front can only count trajectories.
        known = ["trajectory", *known] if shape[1:] == tuple(map(lengths.get, known)) else known
    elif len(shape) == len(known) + 1 == 2:
        known = ["t", "x"] if known[0] in "tx" else known  # Space and time are both needed.
    readings = [
        roles
        for roles in itertools.permutations(known)
        if len(roles) == len(shape)
        and all(
            lengths.get(r, n) == n and own in (None, r) for r, n, own in zip(roles, shape, named)
        )
    ]
    if not readings:
        raise InputError(
            f"{what}, which doesn't match its coordinates: {_describe(lengths)}. Name the right "
            "ones with --time and --space, or list the axes with --axes, as in --axes t,field,x."
        )
    return readings


def _choose(
    what: str, readings: Sequence[Roles], mesh: Mapping[str, int], native: bool
) -> tuple[Roles, list[str]]:
    """Among orders that fit alike, that of a meshgrid, or else the native one."""
    if len(readings) == 1:
        return readings[0], []
    meshed = sorted((role for role in mesh if role in readings[0]), key=mesh.__getitem__)
    if len(meshed) == len({mesh[role] for role in meshed}) > 1:
        readings = [
            r for r in readings if [role for role in r if role in meshed] == meshed
        ] or readings
    flags = [f"--axes {','.join(roles)}" for roles in readings[:6]]
    if len(readings) == 1:
        return readings[0], [f"The axes are ({', '.join(readings[0])}), as in the file's meshgrid."]
    if not native:
        raise InputError(
            f"{what}, which fits its coordinates in several ways. Pass {' or '.join(flags)}."
        )
    time = f", with axis {readings[0].index('t')} as the time" if "t" in readings[0] else ""
    return readings[0], [
        f"Axes of equal length were taken in the order ({', '.join(readings[0])}){time}. "
        f"If they lie otherwise, pass {flags[1]} or the like."
    ]


def _of_bare_state(
    what: str, shape: tuple[int, ...], options: Options, alone: bool
) -> tuple[str, ...]:
    if options.ndim is not None:
        stacked = alone and len(shape) == options.ndim + 1
    elif options.fields:
        stacked = alone and len(options.fields) > 1
    else:
        stacked = alone and len(shape) > 1 and shape[0] <= 3
    if not 1 <= len(shape) - stacked <= 3:
        raise InputError(f"{what}. Save a state as (field, x[, y[, z]]).")
    return ("field", "x", "y", "z")[1 - stacked :][: len(shape)]


def _describe(lengths: Mapping[str, int]) -> str:
    return ", ".join(f"{role} has {length} entries" for role, length in lengths.items())
