"""Files that repeat a group or an array for each run or each step."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from percnn_jax._readers.arrays.contents import UNNAMED, Contents, Variable, by_leaf
from percnn_jax._readers.options import Options
from percnn_jax._readers.roles import PLAIN, REPLICATE, role_of, suits
from percnn_jax._readers.series import natural_order

_NUMBERED = re.compile(r"(.*?)[ _.=-]*(\d+(?:[.p]\d+)?(?:e[-+]?\d+)?[ _]?(?:m?s|min|h|d)?)", re.I)
_COUNTED = re.compile(
    rf"(?:(.*)[ _])?(?:t|time|(?:time)?step|frame|snap(?:shot)?|iter(?:ation)?|{REPLICATE})|", re.I
)
_GENERIC = ("data", "value", "values", "array", "image", "field")


def split_groups(contents: Contents, options: Options) -> list[Contents]:
    """One for each repeat, with what they share. The names are paths until then."""
    variables = contents.variables
    asked = set(options.field_parts())
    rank = max((variable.rank for variable in variables.values()), default=0)
    places = _by_number(variables, rank, options) or _by_group(variables, rank)
    # A path in --fields picks from the file as it is.
    if any(path in asked and path != leaf for path, (_, leaf) in places.items()):
        places = {}
    if not places:
        return [replace(contents, variables=_named_by_group(by_leaf(variables), asked))]

    groups: dict[str, dict[str, Variable]] = defaultdict(dict)
    for path, (group, leaf) in places.items():
        groups[group] |= _stamps(variables[path].attributes) | {leaf: variables[path]}
    shared = by_leaf({path: v for path, v in variables.items() if path not in places})
    shared = {name: v for name, v in shared.items() if v.rank or role_of(name) != "t"}
    split = []
    for number, name in enumerate(sorted(groups, key=natural_order)):
        own = by_leaf(groups[name])
        own = {**{n: v for n, v in shared.items() if n not in own}, **own}
        for key, variable in shared.items():
            if role_of(key) == "t" and _times_the_groups(variable, own, len(groups)):
                stamp = variable.whole().ravel()[number : number + 1]
                own[key] = Variable.of(stamp, (), **variable.attributes)
        split.append(replace(contents, variables=own, name=name))
    return split


def _times_the_groups(t: Variable, variables: Mapping[str, Variable], count: int) -> bool:
    """Whether the arrays have no axis to spare for a time that has an entry for each group."""
    rank = max(variable.rank for variable in variables.values())
    lengths = {n for name, v in variables.items() if role_of(name) is None for n in v.shape}
    return max(t.shape, default=1) == count and (
        rank <= _space_axes(variables) or count not in lengths
    )


def _space_axes(variables: Mapping[str, Variable]) -> int:
    return len({role_of(path.rpartition("/")[2]) for path in variables} & {"x", "y", "z"})


def _by_number(
    variables: Mapping[str, Variable], rank: int, options: Options
) -> dict[str, tuple[str, str]]:
    """The group and the remaining name of each path that is numbered, as `run1/u` or `u_0020`."""
    timeless = rank <= _space_axes(variables) and not (options.state or options.snapshot)
    places = {}
    for path in variables:
        parts = path.split("/")
        for depth, part in enumerate(parts):
            if not (found := _NUMBERED.fullmatch(part[:200])):
                continue
            counted = _COUNTED.fullmatch(found[1])
            rest = [] if depth < len(parts) - 1 else [counted[1] or "" if counted else found[1]]
            # u1 and u2 are fields, unless they leave no axis for the time.
            if not rest or counted or timeless:
                leaf = "/".join(filter(None, [*parts[:depth], *rest, *parts[depth + 1 :]]))
                group = part if not rest or (counted and not counted[1]) else found[2]
                places[path] = (group, leaf or UNNAMED)
                break
    return places if _are_alike(places, variables, rank) else {}


def _by_group(variables: Mapping[str, Variable], rank: int) -> dict[str, tuple[str, str]]:
    """For groups such as `control/u` and `treated/u`."""
    homes = {p.rpartition("/")[0] for p, v in variables.items() if v.rank == rank and "/" in p}
    places = {
        path: (path[:end], path[end + 1 :])
        for path in variables
        for end, letter in enumerate(path)
        if letter == "/" and path[:end] in homes
    }
    generic = all(places[p][1] in _GENERIC for p in places if variables[p].rank == rank)
    return places if not generic and _are_alike(places, variables, rank) else {}


def _are_alike(
    places: Mapping[str, tuple[str, str]], variables: Mapping[str, Variable], rank: int
) -> bool:
    """Whether several groups each hold the largest arrays under the same names."""
    leaves = defaultdict(set)
    for path, (group, leaf) in places.items():
        if variables[path].rank == rank:
            leaves[group].add(leaf)
    groups = {group for group, _ in places.values()}
    return len(leaves) == len(groups) > 1 and len(set(map(frozenset, leaves.values()))) == 1


def _named_by_group(variables: Mapping[str, Variable], asked: set[str]) -> dict[str, Variable]:
    """`gfp/data` and `rfp/data` are the fields `gfp` and `rfp`."""
    named = {}
    for path, variable in variables.items():
        group, _, leaf = path.rpartition("/")
        plain = leaf in _GENERIC and group and group not in variables and path not in asked
        named[group if plain else path] = variable
    return named


def with_time_attributes(
    variables: Mapping[str, Variable], groups: Mapping[str, Mapping[str, Any]]
) -> dict[str, Variable]:
    """Where no variable holds the times, those in the attributes of groups become variables."""
    names = {part for path, v in variables.items() for part in (path.rpartition("/")[2], *v.dims)}
    if any(suits(name, "t", PLAIN) for name in names):
        return dict(variables)
    return {
        f"{group}/{name}".lstrip("/"): stamp
        for group, attributes in groups.items()
        for name, stamp in _stamps(attributes).items()
    } | dict(variables)


def _stamps(attributes: Mapping[str, Any]) -> dict[str, Variable]:
    unit = attributes.get("time_units") or attributes.get("time_unit") or ""
    return {
        name: Variable.of(np.ravel(value), units=unit)
        for name, value in attributes.items()
        if re.fullmatch("t|[Tt]ime(_?stamp)?", name) and np.size(value) == 1
    }
