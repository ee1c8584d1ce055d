"""What the user says about a file, checked before the file is opened."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from percnn_jax._data.arrays import as_axis, as_real
from percnn_jax._data.bars import entries
from percnn_jax._data.units import LENGTHS, TIMES, axis_unit
from percnn_jax._errors import InputError
from percnn_jax._files.paths import as_path
from percnn_jax._readers.conditions import Conditions
from percnn_jax._readers.limits import MAX_COLUMNS
from percnn_jax._readers.names import listing, lookup, parts_of, unit_of
from percnn_jax._readers.record import Axis
from percnn_jax._readers.references import Reference
from percnn_jax._readers.roles import role_of
from percnn_jax._readers.times.dates import ORDERS
from percnn_jax._readers.times.lists import names_a_file, read_list
from percnn_jax._readers.times.written import read_times

_LETTERS = {"f": "field", "c": "field", "n": "trajectory", "r": "trajectory"}


class Span(NamedTuple):
    """A duration, or with no unit a number of frames."""

    length: float
    unit: str

    def __str__(self) -> str:
        return f"{self.length:g} {self.unit or 'frame(s)'}"


@dataclass(frozen=True)
class Options:
    """`load_data` says what each means."""

    time: str | None = None
    space: tuple[str, ...] = ()
    fields: tuple[str, ...] = ()
    trajectory: str | None = None
    axes: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    times: Axis | None = None
    positions: Axis | None = None
    dx: Any = None
    dt: float | None = None
    dx_unit: str = ""
    dt_unit: str = ""
    error_bars: tuple[str, ...] = ()
    """The columns that `sigma` names."""
    deviations: bool = False
    """Whether those columns are being read, so that no dark frame is subtracted."""
    time_unit: str = ""
    date_order: str | None = None
    decimal: str = ""
    missing: tuple[str, ...] = ()
    stride: Any = 1
    window: tuple[float, float] = (-np.inf, np.inf)
    crop: tuple[slice, ...] = ()
    bin: Any = 1
    time_stride: Span | None = None
    time_bin: Span | None = None
    radial_average: tuple[float, ...] = ()
    flat: str | os.PathLike[str] | None = None
    dark: str | os.PathLike[str] | None = None
    domain: Any = None
    geometry: Any = "cartesian"
    mask: Any = None
    """A `Reference`, or what `Data` takes."""
    inputs: Mapping[str, Any] = field(default_factory=dict)
    """Likewise, by name."""
    conditions: Conditions | None = None
    partial: bool = False
    """Whether the values may lack some of the file's axes, as an input's do."""
    apart: bool = False
    """Whether this is an input's or a mask's own file, in which a log needs no header."""
    snapshot: bool = False
    """Whether the file is expected to hold one time, so that a stack of images runs along z."""
    state: bool = False
    """Whether one state is wanted, so that the file needs no time."""
    ndim: int | None = None
    """The number of axes of that state, if known."""

    @classmethod
    def parse(cls, **given: Any) -> "Options":
        stated = {name: value for name, value in given.items() if value is not None}
        if "sigma" in stated:
            bars = entries(stated.pop("sigma"))
            stated["error_bars"] = tuple(name for _, name in bars if isinstance(name, str))
        for name, role in (("dx", "x"), ("dt", "t")):
            if name in stated:
                stated[name], stated[f"{name}_unit"] = _with_unit(stated[name], role, f"--{name}")
        if "times" in stated:
            order = stated.get("date_order") if stated.get("date_order") in list(ORDERS) else None
            stated["times"] = _times(stated["times"], "--times", order)
        for name in (name for name in stated if name in _PARSERS):
            stated[name] = _PARSERS[name](stated[name], f"--{name.replace('_', '-')}")
        return cls(**stated)

    def field_parts(self, names: Collection[str] = ()) -> list[str]:
        """The variables or columns that `fields` refers to, in a file with these `names`."""
        return [part for entry in self.fields for part in parts_of(entry, names)]

    @property
    def own_variables(self) -> list[str]:
        """The variables or columns of the data's own files that are inputs, or the mask."""
        given = (*self.inputs.values(), self.mask)
        return [str(each.name) for each in given if isinstance(each, Reference) and not each.path]

    @property
    def not_fields(self) -> list[str]:
        """Those of them that `fields` doesn't ask for as well."""
        return [name for name in self.own_variables if not lookup(name, self.field_parts())]

    @property
    def stated_axes(self) -> int:
        """How many axes the domain has, if it is given. Each counts, even with one position."""
        return len(self.radial_average or self.domain or ())

    @property
    def named(self) -> dict[str, str]:
        """The names that were given, by their role."""
        given = {"t": self.time, "trajectory": self.trajectory, **dict(zip("xyz", self.space))}
        return {role: name for role, name in given.items() if name is not None}


def _names(names: str | Sequence[str], flag: str, most: int = MAX_COLUMNS) -> tuple[str, ...]:
    listed = tuple(np.ravel(np.array(names, dtype=object)))
    if len(listed) > most or not all(isinstance(name, str) and name for name in listed):
        raise InputError(f"Expected {flag} to be up to {most} name(s), got {names!r}.")
    if len(set(listed)) < len(listed):
        raise InputError(f"{flag} repeats a name in {names!r}. Give each one once.")
    return listed


def _name(name: str, flag: str) -> str | None:
    return next(iter(_names(name, flag, 1)), None)


def _axes(axes: str | Sequence[str], flag: str) -> tuple[str, ...]:
    """The role of each axis, from `"t,y,x,field"`, `"tyxc"` or a list."""
    words = re.findall(r"\w+", " ".join(_names(axes, flag)).lower())
    if len(words) == 1:
        words = list(words[0])
    roles = tuple(_LETTERS.get(word) or role_of(word) or "" for word in words)
    if "" in roles or len(set(roles)) < len(roles):
        raise InputError(
            f"Cannot read --axes {axes!r}. List the array's axes in order, each once, from "
            "t, x, y, z, field and trajectory, as in --axes t,y,x."
        )
    return roles


def per_axis(numbers: Any, count: int, flag: str) -> list[float]:
    """One positive number for each of `count` axes, from one for all or one for each."""
    values = as_real(numbers, flag).ravel()
    if values.size not in (1, count) or not (np.isfinite(values) & (values > 0)).all():
        each = f", or one for each of the {count} axes" if count > 1 else ""
        raise InputError(f"Expected {flag} to be a positive number{each}, got {numbers!r}.")
    return np.broadcast_to(values, count).tolist()


def whole_per_axis(numbers: Any, count: int, flag: str) -> list[int]:
    values = per_axis(numbers, count, flag)
    if any(k % 1 for k in values):
        raise InputError(f"Expected {flag} to be a whole number, got {numbers!r}.")
    return list(map(int, values))


def _with_unit(given: Any, role: str, flag: str) -> tuple[Any, str]:
    """The numbers and their one unit, from such as `0.5`, `"0.5um"` or `[0, "5cm", "10cm"]`."""
    cells = np.ravel(np.array(given, object))
    found = [isinstance(c, str) and re.fullmatch(r"(.*[\d.]) ?([^\W\d_]+)", c) for c in cells]
    if not (units := {axis_unit(each[2], role) for each in found if each}):
        return given, ""
    known = TIMES if role == "t" else LENGTHS
    if len(units) > 1 or not units <= known.keys():
        raise InputError(f"Expected {flag} in one of the units {listing(known)}; got {given!r}.")
    try:
        return [float(each[1] if each else cell) for each, cell in zip(found, cells)], units.pop()
    except (TypeError, ValueError):
        raise InputError(f"Expected {flag} as numbers with a unit, got {given!r}.") from None


def _positions(given: Any, flag: str) -> Axis:
    positions, unit = _with_unit(given, "x", flag)
    return Axis(as_axis(positions, flag), unit)


def _span(given: Any, flag: str) -> Span | None:
    length, unit = _with_unit(given, "t", flag)
    if isinstance(length, str) and re.fullmatch(r"[-+]?\d+\.?\d*", length):
        length = float(length)
    span = Span((per_axis if unit else whole_per_axis)(length, 1, flag)[0], unit)
    return None if span == (1, "") else span


def _centre(given: Any, flag: str) -> tuple[float, ...]:
    centre = as_real(given, flag)
    if centre.shape not in ((2,), (3,)) or not np.isfinite(centre).all():
        raise InputError(f"Expected {flag} as the centre's x, y and any z, got {given!r}.")
    return tuple(centre.tolist())


def _window(window: Sequence[float | None], flag: str) -> tuple[float, float]:
    ends = as_real(window, flag)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"Expected --window to be a first and a later last time, got {window!r}.")
    first, last = np.where(np.isnan(ends), (-np.inf, np.inf), ends)
    return first, last


def _times(times: Any, flag: str, order: str | None) -> Axis:
    cells, heading = [str(cell) for cell in np.ravel(times)], flag
    if len(cells) == 1 and names_a_file(cells[0]):
        heading, cells = read_list(as_path(cells[0]))
    try:
        axis = Axis(np.array(cells, float), unit_of(heading, "t"))
    except ValueError:
        axis, _ = read_times(cells, heading, order)
    as_axis(axis.values, flag)
    return axis


def _choice(value: str, flag: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise InputError(f"Expected {flag} to be one of {listing(choices)}, got {value!r}.")
    return value


def _path(path: Any, flag: str) -> str | os.PathLike[str]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected {flag} to be the path of an image, got {type(path).__name__}.")
    return path


def _crop(crop: Any, flag: str) -> tuple[slice, ...]:
    """From `"10:200"`, `(10, 200)` or a slice for each axis."""
    cuts = []
    for cut in crop.split() if isinstance(crop, str) else crop if np.iterable(crop) else [crop]:
        ends = (cut.start, cut.stop) if isinstance(cut, slice) and not cut.step else cut
        if isinstance(ends, list | tuple):
            ends = ":".join("" if end is None else str(end) for end in ends)
        if not (found := re.fullmatch(r"(\d{0,12}):(\d{0,12})", str(ends))):
            raise InputError(f"Expected {flag} as FIRST:END for each axis, x first; got {crop!r}.")
        cuts.append(slice(int(found[1] or 0), int(found[2]) if found[2] else None))
    return tuple(cuts)


def _mask(mask: Any, flag: str) -> Any:
    if isinstance(mask, str) and mask.lower() == "nan":
        return "nan"
    return Reference.parse(mask) if isinstance(mask, str | os.PathLike) else as_real(mask, flag)


def _inputs(inputs: Any, flag: str) -> dict[str, Any]:
    """From texts such as `"light"` and `"I=log.csv:current"`, or a mapping."""
    if isinstance(inputs, Mapping):
        return {name: _source(value) for name, value in inputs.items()}
    parsed = {}
    for text in _names(inputs, flag):
        name, equals, source = (part.strip() for part in text.partition("="))
        if name in parsed:
            raise InputError(f"{flag} names {name} twice. Give it once.")
        if equals and not source:
            raise InputError(f"Expected {flag} as NAME, NAME=FILE or NAME=FILE:COLUMN: {text!r}.")
        if not equals and not name.isidentifier():
            raise InputError(f"{flag} needs a name for equations to use, as in I={name}.")
        parsed[name] = _source(source) if equals else Reference(None, name)
    return parsed


def _source(value: Any) -> Any:
    if not isinstance(value, str | os.PathLike):
        return value
    try:
        return float(str(value))
    except ValueError:
        return Reference.parse(value)


_PARSERS: dict[str, Any] = {
    "time": _name,
    "trajectory": _name,
    "space": lambda names, flag: _names(names, flag, 3),
    "fields": _names,
    "columns": _names,
    "axes": _axes,
    "positions": _positions,
    "dt": lambda step, flag: per_axis(step, 1, flag)[0],
    "time_unit": lambda unit, flag: _choice(axis_unit(str(unit), "t"), flag, tuple(TIMES)),
    "date_order": lambda order, flag: _choice(order, flag, tuple(ORDERS)),
    "decimal": lambda mark, flag: _choice(mark, flag, (".", ",")),
    "missing": lambda marks, flag: tuple(map(str, np.ravel(np.array(marks, object)))),
    "window": _window,
    "crop": _crop,
    "time_stride": _span,
    "time_bin": _span,
    "radial_average": _centre,
    "flat": _path,
    "dark": _path,
    "domain": lambda ends, flag: np.atleast_2d(as_real(ends, flag)).tolist(),
    "mask": _mask,
    "inputs": _inputs,
    "conditions": lambda table, _: Conditions.read(table),
}
