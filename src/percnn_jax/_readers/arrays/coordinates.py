"""Which variables are coordinates, and of which axes."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from percnn_jax._data.arrays import as_axis, as_real
from percnn_jax._data.units import axis_unit
from percnn_jax._readers.arrays.contents import Variable
from percnn_jax._readers.arrays.conventions import time_axis
from percnn_jax._readers.names import unit_of
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Axis
from percnn_jax._readers.roles import (
    COUNTER,
    LIKELY,
    PLAIN,
    Role,
    candidates,
    find_roles,
    guess_role,
    leaders,
    role_of,
)
from percnn_jax._readers.times.disguised import unmask
from percnn_jax._readers.times.written import from_datetime64, read_times


class Coordinates(NamedTuple):
    names: Mapping[str, str]
    """The variable that holds each role's coordinates."""
    roles: Mapping[str, str]
    """Of dimensions and coordinate variables, by name."""
    lengths: Mapping[str, int]
    mesh: Mapping[str, int]
    """For coordinates made by `meshgrid`, the axis along which each varies."""


def find_coordinates(
    variables: Mapping[str, Variable], options: Options
) -> tuple[Coordinates, dict[str, Variable]]:
    """Also gives the variables, with each meshgrid replaced by its vector."""
    variables, mesh = _without_meshgrids(variables, options)
    vectors = {name: variable for name, variable in variables.items() if variable.rank <= 1}
    along = {n: v.dims[0] for n, v in vectors.items() if len(v.dims) == 1 and v.dims[0]}
    free = [name for name in vectors if name not in along or name in options.named.values()]
    names = find_roles(_guesses(variables, free, options), options.named)
    roles = {name: role for role, name in names.items()}
    roles |= {along[name]: role for role, name in names.items() if name in along}
    for dim in dict.fromkeys(along.values()):
        beside = {name: vectors[name] for name in along if along[name] == dim != name}
        if roles.get(dim) not in options.named:
            for role, name in _auxiliary(beside, roles.get(dim), names, vectors).items():
                names[role], roles[dim], roles[name] = name, role, role
    names = {role: name for role, name in names.items() if name in vectors}
    lengths = {role: math.prod(variables[name].shape) for role, name in names.items()}
    order = {role: mesh[name] for role, name in names.items() if name in mesh}
    for name, axis in mesh.items():  # A mesh may stand beside the vector that it was made from.
        order.setdefault(role_of(name) or "", axis)
    return Coordinates(names, roles, lengths, order), variables


def _guesses(
    variables: Mapping[str, Variable], free: Sequence[str], options: Options
) -> dict[str, Role | None]:
    """For the dimensions, and for the `free` vectors that lie along none."""
    dims = [dim for variable in variables.values() for dim in variable.dims if dim]
    guesses = {dim: _guess(dim, variables.get(dim)) for dim in dims}
    extents = {length for v in variables.values() if v.rank > 1 for length in v.shape}
    values = (*options.fields, *options.not_fields)
    free = [name for name in free if name not in guesses and name not in values]
    for name in (name for name in free if variables[name].rank):
        # A list called "heights" that fits no array describes the experiment, and no axis.
        fits = role_of(name) or max(variables[name].shape) in extents
        guesses[name] = _guess(name, variables[name]) if fits else None
    # A single number may be a snapshot's time, but is otherwise only a setting.
    timed = candidates(guesses, "t")
    for name in (name for name in free if not variables[name].rank):
        guess = _guess(name, variables[name])
        guesses[name] = guess if guess == ("t", PLAIN) and not timed else None
    return guesses


def _auxiliary(
    beside: Mapping[str, Variable],
    role: str | None,
    names: Mapping[str, str],
    vectors: Mapping[str, Variable],
) -> dict[str, str]:
    """The vector that gives a dimension coordinates, where it has none or only counts."""
    own = vectors.get(names[role]) if role else None
    if own is not None and not _counts(own):
        return {}
    wanted = {role} if role else {*"txyz"} - set(names)
    # Beside positions that are there, a depth is the shape of the bottom.
    least = PLAIN if own is not None and role != "t" else COUNTER
    guesses = candidates({name: _guess(name, v) for name, v in beside.items()}, wanted, least)
    best = leaders(guesses)
    return {guesses[best[0]].name: best[0]} if len(best) == 1 else {}


def _guess(name: str, variable: Variable | None) -> Role | None:
    if variable is None:
        return guess_role(name)
    stated = str(variable.attributes.get("axis", "")).lower()
    by_name = guess_role(name, variable.unit)
    if by_name is None and variable.attributes.get("standard_name") == "time":
        stated = "t"
    if stated in ("t", "x", "y", "z") and not role_of(name):
        return Role(stated, PLAIN if by_name is None else LIKELY)
    return by_name


def _counts(variable: Variable) -> bool:
    values = variable.whole().ravel()
    return values.dtype.kind in "iuf" and not variable.unit and bool((np.diff(values) == 1).all())


def _without_meshgrids(
    variables: Mapping[str, Variable], options: Options
) -> tuple[dict[str, Variable], dict[str, int]]:
    kept, mesh = dict(variables), {}
    for name, variable in variables.items():
        named, role = name in options.named.values(), role_of(name)
        if len(variable.shape) < 2 or not (named or role in ("t", "x", "y", "z")):
            continue
        # MATLAB's rows and columns say nothing of the order of an array's axes.
        if name in options.fields or variable.rank <= ("MATLAB_class" in variable.attributes):
            continue
        if math.prod(variable.shape) > 2**24 and variable.dims:
            continue
        grid = variable.whole()
        if grid.dtype.kind not in "iuf":
            continue
        varying = [axis for axis in range(grid.ndim) if np.diff(grid, axis=axis).any()]
        if len(varying) != 1:
            continue
        mesh[name] = varying[0] - grid.ndim
        if variable.rank == 1:
            continue
        del kept[name]
        if named or not any(role_of(n) == role and v.rank == 1 for n, v in kept.items()):
            line = np.moveaxis(grid, varying[0], 0).reshape(grid.shape[varying[0]], -1)[:, 0]
            dims = variable.dims and (variable.dims[varying[0]],)
            kept[name] = Variable.of(line, dims, **variable.attributes)
    return kept, mesh


def read_axis(name: str, variable: Variable, role: str, options: Options) -> tuple[Axis, list[str]]:
    values = variable.whole().ravel()
    if role != "t":
        unit = axis_unit(variable.unit, role) or unit_of(name, role)
        return Axis(as_axis(values, name), unit), []
    if options.times is not None:
        return Axis.counting(len(values)), []
    notes: list[str] = []
    if values.dtype.kind in "mM":
        axis = from_datetime64(values)
    elif values.dtype.kind in "OSU":
        cells = [
            cell.decode() if isinstance(cell, bytes) else str(cell) for cell in values.tolist()
        ]
        axis, notes = read_times(cells, name, options.date_order)
    else:
        unit, calendar = variable.unit or unit_of(name, role), variable.attributes.get("calendar")
        axis, notes = unmask(time_axis(as_real(values, name), unit, str(calendar)))
    as_axis(axis.values, name)
    return axis, notes
