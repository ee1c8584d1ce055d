"""The CF conventions: packed values, fill values, quality flags and times since an epoch."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from percnn_jax._data.units import TIMES, axis_unit
from percnn_jax._readers.arrays.contents import Variable
from percnn_jax._readers.names import listing
from percnn_jax._readers.record import Axis
from percnn_jax._readers.times.dates import clock_seconds, has_zone

_FILLS = ("_FillValue", "missing_value", "fill_value", "nodata", "_NoDataValue")
_UNWRITTEN = {"f": 9.969209968386869e36, "i2": -32767, "i4": -2147483647, "u4": 4294967295}
_PACKING = {*_FILLS, "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max"}
_APPLIED = {*_PACKING, "units", "unit", "ancillary_variables", "coordinates", "axis", "calendar"}
_DESCRIPTIVE = re.compile(
    r"_.*|[A-Z_]+|MATLAB.*|(long|standard)_name|comment|description|title|actual_range|grid_mapping"
)
_BAD = re.compile(r"(?<!not_)(bad|fail|invalid|missing|erroneous|reject)", re.I)
_COMMON_YEAR = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_MONTHS = {"360_day": (30,) * 12, "noleap": _COMMON_YEAR, "365_day": _COMMON_YEAR}


def plain_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """With text as `str`, however the library hands it over."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "OSU":
            value = value.item()
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    return {str(name): plain(value) for name, value in attributes.items()}


def decoded(variable: Variable, *, netcdf: bool = False) -> Variable:
    """Unpacked, and with NaN for what is marked as missing."""
    attributes = variable.attributes

    def numbers(*names: str) -> list[float]:
        listed = (np.ravel(attributes[name]) for name in names if name in attributes)
        return [float(number) for own in listed for number in own]

    def decode(stored: np.ndarray) -> np.ndarray:
        if stored.dtype.kind not in "iuf":
            return stored
        fills = numbers(*_FILLS)
        unsigned = str(attributes.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i"
        if netcdf and "_FillValue" not in attributes:
            kind = "f" if stored.dtype.kind == "f" else stored.dtype.str[1:]
            fills += [_UNWRITTEN[kind]] if kind in _UNWRITTEN and not unsigned else []
        # A fill value may have been saved in another precision than the values.
        slack = 2e-7 if stored.dtype.kind == "f" else 0
        missing = np.zeros(stored.shape, bool)
        for fill in filter(np.isfinite, fills):
            missing |= np.isclose(stored.astype(float), fill, rtol=slack, atol=0)
        if unsigned:
            stored = stored.view(stored.dtype.str.replace("i", "u"))
            missing |= np.isin(stored, fills)
        (scale, *_), (offset, *_) = numbers("scale_factor") or [1], numbers("add_offset") or [0]
        values = stored.astype(float) * scale + offset

        limits = [attributes.get(name) for name in ("valid_range", "valid_min", "valid_max")]
        # Limits are meant to be packed like the values, but those in floats are seldom so.
        unpacked = stored.dtype.kind != "f" and any(np.asarray(v).dtype.kind == "f" for v in limits)
        lowest = (numbers("valid_min", "valid_range") or [-np.inf])[0]
        highest = (numbers("valid_range", "valid_max") or [np.inf])[-1]
        if unsigned and not unpacked:  # The limits were stored with a sign as well.
            wrap = 2.0 ** (8 * stored.itemsize)
            lowest, highest = (n + wrap * (-np.inf < n < 0) for n in (lowest, highest))
        judged = values if unpacked else stored
        return np.where(missing | (judged < lowest) | (judged > highest), np.nan, values)

    return variable.mapped(decode) if netcdf or _PACKING.intersection(attributes) else variable


def auxiliaries(variables: Mapping[str, Variable]) -> set[str]:
    """The variables that only describe others."""
    found = set()
    for name, variable in variables.items():
        for link in ("ancillary_variables", "bounds", "coordinates"):
            found.update(str(variable.attributes.get(link, "")).split())
        if {"flag_values", "flag_masks"} & set(variable.attributes):
            found.add(name)
    return found & set(variables)


def without_flagged(name: str, variables: Mapping[str, Variable]) -> tuple[Variable, list[str]]:
    """The variable with NaN where its quality flags call it bad."""
    variable, notes = variables[name], []
    for other in str(variable.attributes.get("ancillary_variables", "")).split():
        flags = variables.get(other)
        if flags is None or (flags.shape, flags.dims) != (variable.shape, variable.dims):
            continue
        meanings = str(flags.attributes.get("flag_meanings", "")).split()
        pairs = zip(np.ravel(flags.attributes.get("flag_values", [])), meanings)
        if bad := [value for value, meaning in pairs if _BAD.search(meaning)]:
            variable = _masked(variable, flags, bad)
            notes.append(f"Values of {name!r} that {other!r} flags as bad count as missing.")
    return variable, notes


def _masked(variable: Variable, flags: Variable, bad: list[Any]) -> Variable:
    return replace(
        variable, read=lambda i: np.where(np.isin(flags.read(i), bad), np.nan, variable.read(i))
    )


def unused_attributes(name: str, variable: Variable) -> list[str]:
    unused = [a for a in variable.attributes if a not in _APPLIED and not _DESCRIPTIVE.fullmatch(a)]
    return [f"These attributes of {name!r} were not used: {listing(unused)}."] if unused else []


def time_axis(values: np.ndarray, unit: str, calendar: str) -> Axis:
    """With the epoch of a unit such as `days since 2024-02-26`."""
    step, _, since = unit.partition(" since ")
    step = axis_unit(step, "t")
    found = re.fullmatch(r"(\d{1,4})-(\d\d?)-(\d\d?)[T ]*(.*)", since.strip())
    if not found or step not in TIMES:
        return Axis(values, unit if since else step)
    year, month, day = map(int, found.groups()[:3])
    if months := _MONTHS.get(calendar.lower()):
        # Only differences between epochs matter, so these calendars may drift from the real one.
        days = (year - 1) * sum(months) + sum(months[: month - 1]) + day - 1
        start = datetime.min + timedelta(days=max(days, 0))
    else:
        start = datetime(max(year, 1), month, day)
    clock = re.sub(r"^(\d\d?)$", r"\1:00", found[4]) if found[4][:1].isdigit() else "0:00"
    epoch = start + timedelta(seconds=clock_seconds(clock))
    return Axis(values, step, epoch=epoch, utc=has_zone(clock))
