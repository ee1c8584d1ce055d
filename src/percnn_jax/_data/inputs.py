"""Measured drivers, which a model reads but does not predict."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._data.arrays import as_axis, as_real
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES

ROLES = ("trajectory", "t", *AXES)


class Input(NamedTuple):
    """A function of time, position or both, on its own sampling. With no axes, it is a number."""

    axes: dict[str, Float[np.ndarray, " _"]]
    """Ascending, on the data's clock and in its units, and in the order of `ROLES`."""
    values: Float[np.ndarray, "*axes"]


def as_input(name: str, value: Any) -> Input:
    """From a number, or a pair such as `({"t": t}, values)`."""
    return _tidied(name, value)[0]


def check_spans(name: str, input: Input, start: float, end: float) -> None:
    """Raise unless the input was measured from `start` to `end`, near enough."""
    if (t := input.axes.get("t")) is not None and not _spans(t, start, end):
        raise InputError(
            f"The input {name!r} runs from t = {t[0]:.6g} to {t[-1]:.6g}, but it is needed from "
            f"{start:.6g} to {end:.6g}. Give it for all that time, on the data's clock and in its "
            "unit, or keep fewer times with --window."
        )


def check_inputs(
    given: Mapping[str, Any],
    fields: Sequence[str],
    extent: Sequence[tuple[float, float]],
    count: int,
    kept: Int[np.ndarray, " trajectory"],
) -> tuple[dict[str, Input], list[str]]:
    """The inputs of data with `count` trajectories, cut down to those `kept`, and notes on them."""
    if not isinstance(given, Mapping):
        raise InputError("Expected the inputs by name, as in {'I': ({'t': t}, values)}.")
    inputs, notes = {}, []
    for name, value in given.items():
        _check_name(name, fields)
        (axes, values), own_notes = _tidied(name, value)
        notes += own_notes
        if extra := [role for role in AXES[len(extent) :] if role in axes]:
            raise InputError(
                f"The input {name!r} depends on {extra[0]}, but the data have no such axis."
            )
        if "trajectory" in axes:
            if len(values) != count:
                raise InputError(
                    f"The input {name!r} has {len(values)} trajectories, and the data {count}. "
                    "Give one for each, or one for all."
                )
            axes["trajectory"], values = np.arange(float(len(kept))), values[kept]
        for role, ends in zip(AXES, extent):
            if role in axes and not _spans(x := axes[role], *ends):
                notes.append(
                    f"The input {name!r} covers only {role} = {x[0]:.4g} to {x[-1]:.4g}. Beyond "
                    "that, it keeps its outermost values."
                )
        for frozen in (values, *axes.values()):
            frozen.flags.writeable = False
        inputs[name] = Input(axes, values)
    return inputs, notes


def _check_name(name: Any, fields: Sequence[str]) -> None:
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(
            f"An equation cannot name the input {name!r}. Give it a plain name, as in "
            "--inputs I=FILE:COLUMN."
        )
    for meaning, names in (
        ("a field", fields),
        ("an axis", ROLES),
        ("a kind of boundary", ("open",)),
    ):
        if name in names:
            raise InputError(f"{name!r} names both an input and {meaning}. Rename the input.")


def _spans(points: Float[np.ndarray, " _"], start: float, end: float) -> bool:
    length = end - start
    # One sampling step may be lacking, unless that is much of the whole.
    slack = np.clip(1.05 * np.median(np.diff(points)), 0.01 * length, 0.25 * length)
    return bool(points[0] <= start + slack and points[-1] >= end - slack)


def _tidied(name: str, value: Any) -> tuple[Input, list[str]]:
    what = f"the input {name!r}"
    paired = isinstance(value, tuple | list) and len(value) == 2 and isinstance(value[0], Mapping)
    given, array = value if paired else ({}, value)
    values = as_real(array, what)
    if not set(given) <= set(ROLES) or (values.ndim and not paired):
        raise InputError(
            f"Expected {what} as a number, or a pair such as ({{'t': t}}, values) with axes out "
            f"of {', '.join(ROLES)}."
        )
    axes = {role: as_axis(points, f"{role} of {what}") for role, points in given.items()}
    if values.shape != (lengths := tuple(map(len, axes.values()))):
        raise InputError(
            f"The input {name!r} has the shape {values.shape}, but its axes "
            f"({', '.join(axes)}) have the lengths {lengths}."
        )
    if "t" in axes and len(axes["t"]) == 1:
        raise InputError(f"The input {name!r} has only one time. Give more, or give a number.")

    roles = [role for role in ROLES if role in axes]
    values = values.transpose([list(axes).index(role) for role in roles])
    values = np.array(values[np.ix_(*(np.argsort(axes[role]) for role in roles))]).squeeze()
    axes = {role: np.sort(axes[role]) for role in roles if len(axes[role]) > 1}
    if "trajectory" in axes:
        axes["trajectory"] = np.arange(float(len(values)))
    if np.isfinite(values).all():
        return Input(axes, values), []
    return _without_gaps(name, axes, np.where(np.isfinite(values), values, np.nan))


def _without_gaps(
    name: str, axes: dict[str, np.ndarray], values: np.ndarray
) -> tuple[Input, list[str]]:
    """Interpolate in time first, unless each position was measured only once."""
    present = np.argwhere(~np.isnan(values))
    if "t" in axes and len(present):
        # Blank ends are no gaps: the input stops there, and `check_spans` has to see that.
        axis = list(axes).index("t")
        kept = np.arange(present[:, axis].min(), present[:, axis].max() + 1)
        axes["t"], values = axes["t"][kept], values.take(kept, axis)
    gaps = np.count_nonzero(np.isnan(values))

    def sparse(axis: int) -> bool:
        counts = np.count_nonzero(~np.isnan(values), axis=axis)
        return bool(np.sum(counts) < 2 * np.count_nonzero(counts))

    along = {axis: x for axis, (role, x) in enumerate(axes.items()) if role != "trajectory"}
    for axis in sorted(along, key=sparse):
        points = along[axis]
        lines = np.moveaxis(values, axis, -1)
        missing = np.isnan(lines)
        for index in map(tuple, np.argwhere(missing.any(axis=-1) & ~missing.all(axis=-1))):
            known = ~missing[index]
            lines[index] = np.interp(points, points[known], lines[index][known])
    if np.isnan(values).any() or len(axes.get("t", ())) == 1:
        where = " in some trajectory" if "trajectory" in axes else ""
        raise InputError(f"The input {name!r} has too few values{where}. Give it finite numbers.")
    notes = [f"{gaps} missing value(s) of the input {name!r} were interpolated."] if gaps else []
    return Input(axes, values), notes
