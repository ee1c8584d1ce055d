"""Which variables are coordinates, and of which axes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from percnn_jax._data.arrays import as_axis, as_real
from percnn_jax._data.units import axis_unit
from percnn_jax._files.readers.arrays.contents import Variable
from percnn_jax._files.readers.arrays.conventions import time_axis
from percnn_jax._files.readers.names import (
    LIKELY,
    PLAIN,
    Role,
    find_roles,
    guess_role,
    role_of,
    unit_of,
)
from percnn_jax._files.readers.options import Options
from percnn_jax._files.readers.record import Axis
from percnn_jax._files.readers.times.disguised import unmask
from percnn_jax._files.readers.times.written import from_datetime64, read_times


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
    dims = [dim for variable in variables.values() for dim in variable.dims or () if dim]
    vectors = {name: variable for name, variable in variables.items() if variable.rank <= 1}
    along = {n: v.dims[0] for n, v in vectors.items() if v.dims and len(v.dims) == 1 and v.dims[0]}
    free = [n for n, v in vectors.items() if n not in along or n in options.named.values()]
    extents = {length for v in variables.values() if v.rank > 1 for length in v.shape}
    guesses = {}
    for name in dict.fromkeys(dims + free):
        guess = _guess(name, vectors.get(name))
        if name not in dims and name in options.fields:
            continue
        # A number called "height" or "exposure time" describes the experiment, and no axis.
        length = math.prod(variables[name].shape) if name not in dims else 0
        doubtful = guess and guess.rank != PLAIN and length and length not in extents - {1}
        guesses[name] = None if doubtful and not (length > 1 and role_of(name)) else guess
    single = [n for n in guesses if n not in dims and math.prod(variables[n].shape) == 1]
    timed = any(g and g.name == "t" for name, g in guesses.items() if name not in single)
    # A single number may be a snapshot's time, but is otherwise only a setting.
    guesses |= {name: None for name in single if timed or guesses[name] != ("t", PLAIN)}
    names = find_roles(guesses, options.named)
    roles = {name: role for role, name in names.items()}
    roles |= {along[name]: role for role, name in names.items() if name in along}

    # A vector along a dimension gives it coordinates where it has none, or only counts.
    for dim in dict.fromkeys(along.values()):
        role = roles.get(dim)
        if role in options.named or (
            role and names[role] in vectors and not _counts(vectors[names[role]])
        ):
            continue
        others = {n: _guess(n, vectors[n]) for n in along if along[n] == dim != n}
        fitting = {n: g for n, g in others.items() if g and g.name in "txyz"}
        fitting = {
            n: g for n, g in fitting.items() if g.name == role or (not role and g.name not in names)
        }
        best = [n for n, g in fitting.items() if g.rank == min(f.rank for f in fitting.values())]
        if len(best) == 1:
            role = fitting[best[0]].name
            names[role], roles[dim], roles[best[0]] = best[0], role, role
    names = {role: name for role, name in names.items() if name in vectors}
    lengths = {role: math.prod(variables[name].shape) for role, name in names.items()}
    order = {role: mesh[name] for role, name in names.items() if name in mesh}
    for name, axis in mesh.items():  # A mesh may stand beside the vector that it was made from.
        order.setdefault(role_of(name) or "", axis)
    return Coordinates(names, roles, lengths, order), variables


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
        return Axis(
            as_axis(values, name), axis_unit(variable.unit, role) or unit_of(name, role)
        ), []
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
