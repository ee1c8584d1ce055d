"""Times and positions in the names of columns, as in `x=0.5`, `T_10cm` or `c (mM) @ t=2`."""

import functools
import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from percnn_jax._data.units import LENGTHS, TIMES, axis_unit, convert, is_unit
from percnn_jax._errors import InputError
from percnn_jax._readers.names import (
    is_housekeeping,
    listing,
    split_unit,
    statistic_of,
    unit_of,
    without_units,
)
from percnn_jax._readers.record import Axis
from percnn_jax._readers.roles import suits
from percnn_jax._readers.times.disguised import unmask
from percnn_jax._readers.times.written import DURATION, TIME_UNIT, is_time, read_times

_NUMBER = r"[-+−]?(?:\d+(?:[.,p]\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_LENGTH = r"(?:[nµμumcdk]?m|C[Mm]|microns?|inch|ft|px)(?![^\W\d_])"
_STATED = re.compile(
    rf"(?P<key>[^\W\d_]+(?: ?[(\[]\w+[)\]])?) ?= ?"
    rf"(?P<at>\d+[-/:][\d:/ T-]+|(?i:{DURATION})|{_NUMBER}(?: ?{_LENGTH})?)"
)
_IMPLIED = {
    "t": re.compile(rf"(?<![\d.])(?P<at>(?i:{DURATION})|(?i:(?<![a-z])(?:day|hour|week)[ _]?\d+))"),
    "x": re.compile(rf"(?<![\d.])(?P<at>(?:(?<!\w)-|(?<=_)-)?(?![-+]){_NUMBER}[ _]?{_LENGTH})"),
}
_RANGE = {
    role: re.compile(
        r"(?<![\d.])(?<!\d-)(?P<low>\d+(?:[.p]\d+)?)(?P<unit> ?[^\W\d_]+?)??"
        r"(?P<mark> ?[-–] ?|[ _]?to[ _]?|_)(?P<high>\d+(?:[.p]\d+)?)"
        rf"(?=[ _]?(?(unit)(?P=unit)|{unit})|(?P<bare> ?(?:[(\[]|$)))"
    )
    for role, unit in (("x", _LENGTH), ("t", TIME_UNIT))
}
_ALONG = {"t": "t", "x": "xyz"}
_METRES = re.compile(r"(?<![\d.,])(\d+)m(\d*)(?=_|$| *[(\[])")
_DOTTED = re.compile(rf"(?<=[^\W\d_])\.(\d+)(?=([ _]?{_LENGTH})|$| *[(\[])")
_STEM = re.compile(r"(?P<stem>\D*?)[ _]*(?P<at>\d{1,4}(?:[.,p]\d+)?)(?P<rest>(?:\D.*)?)")
_TRAILING = re.compile(rf"(?P<name>.*?)(?P<gap>[ _]*@ *|[ _]*)(?P<at>{_NUMBER})")


class Heading(NamedTuple):
    name: str
    """Of the field, with its unit if it has one. It may be empty."""
    at: Mapping[str, str]
    """The coordinate along each axis that it names, as text."""


@functools.lru_cache(maxsize=4096)
def _stated(text: str) -> Heading:
    at, rest = {}, text
    for found in _STATED.finditer(text[:200]):
        if role := suits(found["key"], "txyz"):
            unit = unit_of(found["key"], role) if re.fullmatch(_NUMBER, found["at"]) else ""
            at[role] = f"{found['at']} {unit}".strip()
            rest = rest.replace(found[0], "", 1)
    return Heading(_tidied(rest), at) if at else Heading(text, {})


def _labelled(name: str, unit: str) -> str:
    return (f"{name} ({unit})" if unit else name).strip()


def _tidied(rest: str) -> str:
    """What is left of a name once its coordinates are taken out."""
    rest = re.sub(r"@ *\d+:|@|\bat\b|[(\[][ ,;]*[)\]]", " ", rest)
    rest = re.sub(r"_ +_?| +_", "_", rest)
    return re.sub(r"[ _,;-]+(?=[(\[])", " ", rest).strip(" _,;-")


def _implied(text: str, role: str) -> Heading:
    """A number with a unit of the right kind, or a date."""
    name, _, last = text.rpartition("@")
    if role == "t" and is_time(last):
        return Heading(name.strip(), {role: last.strip()})
    plain, unit = split_unit(text)
    # A unit such as m3 m-3 holds no position, but a logger's label after it may.
    searched = plain if is_unit(unit) and _IMPLIED[role].search(plain[:200]) else text
    found = _IMPLIED[role].search(searched[:200])
    if found and not (is_unit(unit) and found[0] in unit):
        rest = _tidied(searched[: found.start()] + " " + searched[found.end() :])
        rest = rest if searched is text else f"{rest} ({unit})".strip()
        plain, unit = split_unit(rest)
        bare = re.fullmatch("[xyzrt]|depth|pos(ition)?|time", plain, re.I) and plain != "T"
        return Heading(_labelled("", unit) if bare else rest, {role: found["at"].strip()})
    return Heading(text, {})


def is_located(text: str) -> bool:
    return bool(_stated(text).at or any(_implied(text, role).at for role in "tx"))


def read_headings(
    names: Sequence[str], absent: Collection[str], implied: str | None
) -> tuple[dict[str, Heading], list[str]]:
    """The columns that lie along an `absent` axis. Bare numbers lie along the `implied` one."""
    middles, remarks = _middles(names, implied) if implied else ({}, [])
    if implied == "x" and not remarks:
        middles, remarks = _with_points(names)
    if implied and not remarks:
        middles, remarks = _without_dots(names)
    own = {middles.get(name, name): name for name in names}
    if len(own) < len(set(names)):
        raise InputError(
            f"The middle of one of {listing(middles)} has a column already. "
            "Name them anew with --columns."
        )
    found, notes = _read_headings([middles.get(n, n) for n in names], absent, implied)
    return {own[name]: heading for name, heading in found.items()}, notes + remarks * bool(found)


def _with_points(names: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """`T1.5m` for `T1m5`, unless such digits count from 1 at every depth, as replicates do."""
    found = {name: own for name in names if (own := _METRES.search(name))}
    tails = {own[2] for own in found.values()}
    if not any(tails) or tails == {str(i + 1) for i in range(len(tails))}:
        return {}, []
    pointed = {name: _METRES.sub(r"\1.\2m", name, 1) for name, own in found.items() if own[2]}
    example = next(iter(pointed))
    return pointed, [f"{example!r} was read as {pointed[example]!r}. If not, give --positions."]


def _without_dots(names: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """`T 5` for `T.5`, where the other names or the order show that the dot is no decimal point."""
    found = {name: own for name in names if (own := _DOTTED.search(name))}
    if not found:
        return {}, []
    tails, example = [own[1] for own in found.values()], next(iter(found))
    whole, fractions = (np.diff([float(mark + tail) for tail in tails]) for mark in ("", "."))
    counting = len(tails) > 2 and (whole == 1).all() and not found[example][2]
    spaced = all(re.search(r"[^\W\d_]\.[^\s\d,]", name) for name in found)  # As R writes spaces.
    if not (counting or spaced or (whole > 0).all() > (fractions > 0).all()):
        return {}, [f"The dot in {example!r} was taken for a decimal point."]
    return {name: _DOTTED.sub(r" \1", name, 1) for name in found}, []


def _middles(names: Sequence[str], role: str) -> tuple[dict[str, str], list[str]]:
    """`T_2.5cm` for `T_0-5cm`, unless the ranges overlap, as the numbered `T1-5cm, T2-10cm` do."""
    ranges = {}
    for name in names:
        found = _RANGE[role].search(name[:200])
        if found and found["bare"] is not None:  # With no unit, only a word such as "depth" tells.
            found = found if suits(name[: found.start()].strip(" _"), _ALONG[role]) else None
        if found and (found["mark"] != "_" or not found["unit"]):
            ranges[name] = found
    if not ranges:
        return {}, []
    ends = {name: (_to_float(own["low"]), _to_float(own["high"])) for name, own in ranges.items()}
    layers, example = sorted(set(ends.values())), next(iter(ranges))
    lows = sorted({low for low, _ in layers})
    joined = all(name[: own.start()][-1:].isalpha() for name, own in ranges.items())
    if joined and len(lows) == 1 and lows[0]:  # The digit belongs to the name, as in CO2_5cm.
        return {}, []
    numbered = joined and lows == list(range(1, len(lows) + 1))
    flag = "--positions" if role == "x" else "--times"
    apart = all(above[1] <= below[0] for above, below in itertools.pairwise(layers))
    # An underscore may also stand for a decimal point, or follow the number of a plot.
    doubtful = len(layers) == 1 and ranges[example]["mark"] == "_"
    if numbered or doubtful or not apart or any(low >= high for low, high in layers):
        return {}, [f"Names such as {example!r} lie at their last number. If not, give {flag}."]
    middles = {
        name: f"{name[: own.start()]}{sum(ends[name]) / 2:.12g}{name[own.end() :]}"
        for name, own in ranges.items()
    }
    return middles, [f"Ranges such as {example!r} lie at their middles. If not, give {flag}."]


def _read_headings(
    names: Sequence[str], absent: Collection[str], implied: str | None
) -> tuple[dict[str, Heading], list[str]]:
    found = {name: own for name in names if (own := _stated(name)).at}
    found = {n: own for n, own in found.items() if set(own.at) <= set(absent)}
    if implied == "t" and found and all(set(own.at) & set("xyz") for own in found.values()):
        implied = None
    notes = []
    if not found and implied:
        found = {name: own for name in names if (own := _implied(name, implied)).at}
        numbered = _numbered([name for name in names if name not in found], implied)
        if len(found) < 2 <= len(numbered):
            found, example = numbered, list(numbered)[-1]
            what = "times" if implied == "t" else "positions. If they aren't, give --positions"
            notes.append(f"The numbers in names such as {example!r} were taken for {what}.")
        else:  # A zero often goes without its unit.
            found |= {n: own for n, own in numbered.items() if not _to_float(own.at[implied])}
        found = found if len(found) > 1 else {}
    if implied == "x" and (alike := _neighbours(found, names)):
        notes.append(f"{listing(alike)} were taken for sensors like those beside them.")
        alike |= found
        found = {name: alike[name] for name in names if name in alike}
    if len({frozenset(own.at) for own in found.values()}) > 1:
        raise InputError(
            "The names of the columns differ in the axes that they give. Use --columns."
        )
    return _as_one_field(found), notes


def _neighbours(found: Mapping[str, Heading], names: Sequence[str]) -> dict[str, Heading]:
    """The other columns that are named as these are, as `T_15` is beside `T_5cm` and `T_10cm`.

    One that cannot be placed gets a coordinate that is refused, unless `--fields` leaves it out.
    """
    stems = defaultdict(list)
    for name, heading in found.items():
        own = _STEM.fullmatch(without_units(name))
        if own and [at.startswith(own["at"]) for at in heading.at.values()] == [True]:
            stems[own["stem"]].append(heading)
    added = {}
    for name in names:
        plain, unit = split_unit(name)
        own = _STEM.fullmatch(plain)
        if name in found or not own or own["stem"] not in stems:
            continue
        if is_housekeeping(name) or statistic_of(name) is not None:
            continue
        model = stems[own["stem"]][0]
        (role,) = model.at
        units = {re.sub(_NUMBER, "", each.at[role]).strip(" _") for each in stems[own["stem"]]}
        shared = min(units) if len(units) == 1 or not _to_float(own["at"]) else "(no unit)"
        at = f"{own['at']} {own['rest'].strip(' _') or shared}"
        added[name] = Heading(_labelled(without_units(model.name), unit), {role: at.strip()})
    return added


def _as_one_field(found: dict[str, Heading]) -> dict[str, Heading]:
    """Sensors that each have a name of their own, as in `T1 (10 cm)`, all measure one thing."""
    places = {tuple(own.at.items()) for own in found.values()}
    if not 2 < len(found) == len(places) == len({own.name for own in found.values()}):
        return found
    stems = {re.sub(r"[\W_]*\d+$", "", without_units(own.name)) for own in found.values()}
    stem = stems.pop() if len(stems) == 1 else ""
    return {
        n: Heading(_labelled(stem, split_unit(own.name)[1]), own.at) for n, own in found.items()
    }


def _numbered(names: Sequence[str], role: str) -> dict[str, Heading]:
    """Names that end in a number, unless that merely numbers them as in T1, T2 and T3."""
    found, sure = {}, True
    # Beside T1.5, T2 is no mere second one.
    broken = {
        re.sub(r"\d+\.\d+$", "", plain) for plain in map(without_units, names) if "." in plain
    }
    for name in names:
        plain, unit = split_unit(name)
        own = _TRAILING.fullmatch(plain[:200])
        if not unit and "S/N" not in name:
            own = _TRAILING.fullmatch(name[:200]) or own
        if not own:
            continue
        stem, gap, at = own.groups()
        called = not stem or (stem not in ("T", "X") and bool(suits(stem, _ALONG[role])))
        bare = called or stem == "X"  # R puts an X before any name that is a number.
        if role == "x" and stem in LENGTHS and gap:  # As in cm_50.
            found[name] = Heading(_labelled("", unit), {role: f"{at} {stem}"})
        elif bare or gap or "." in at or stem in broken:
            if axis_unit(unit, role) in (LENGTHS if role == "x" else TIMES):
                at, unit = f"{at} {unit}", ""
            found[name] = Heading(_labelled("" if bare else stem, unit), {role: at})
            sure &= called or "@" in gap
    numbers = np.unique([_to_float(own.at[role].split()[0]) for own in found.values()])
    counting = not (numbers % 1).any() and (np.diff(numbers) == 1).all()
    only_zero = len(numbers) == 1 and not numbers[0]
    # Brackets that describe each column, and hold no unit, follow an instrument's tag.
    brackets = {split_unit(n)[1] or "".join(re.findall(r"\([A-Z]\w+\)$", n)) for n in found}
    tags = sum(not is_unit(text) for text in brackets - {""}) > max(2, len(found) / 2)
    return found if sure or only_zero or (len(numbers) > 2 and not (counting or tags)) else {}


def _to_float(text: str) -> float:
    return float(re.sub("[,p]", ".", text.split()[0].replace("−", "-")))


def read_coordinates(
    cells: Sequence[str], role: str, order: str | None, names: Sequence[str]
) -> tuple[Axis, list[str]]:
    """From the texts in `Heading.at`, in the order of the columns that have these `names`."""
    if role == "t" and any(map(is_time, cells)):
        return read_times(cells, order=order)
    if role == "t":
        return unmask(Axis(np.array(list(map(_to_float, cells)))))
    parts = [re.fullmatch(rf"({_NUMBER})[ _]?(.*)", cell) for cell in cells]
    units = [axis_unit(own[2], role) if own else "?" for own in parts]
    for name, cell, unit in zip(names, cells, units):
        if unit not in ("", "px", *LENGTHS):
            raise InputError(
                f"Cannot read the positions in the names, such as {name!r}, where {cell!r} is no "
                "length. Give --positions, or list the other columns in --fields."
            )
    unit = next(filter(None, units), "")
    values = [convert(_to_float(own[1]), old, unit) for own, old in zip(parts, units) if own]
    return Axis(np.array(values), unit), []
