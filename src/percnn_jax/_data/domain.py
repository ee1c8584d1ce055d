"""Where the walls are, given the measured positions and what the user states."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from percnn_jax._data.arrays import as_real
from percnn_jax._data.lattice import (
    MIN_POINTS,
    OffGridError,
    extent_of,
    infer_wall,
    is_even,
    spacing_of,
)
from percnn_jax._errors import InputError
from percnn_jax._numerics.boundaries import AXES, Boundary, WallPosition

Extent = tuple[tuple[float, float], ...]

_ROUNDING = 1e-3  # In spacings.


def as_extent(extent: Any, ndim: int) -> Extent:
    ends = np.atleast_2d(as_real(extent, "the domain"))
    if ends.shape != (ndim, 2) or not np.isfinite(ends).all() or (np.diff(ends) <= 0).any():
        raise InputError(
            f"Expected the domain's extent as one (lower, upper) for each of the {ndim} axis(es), "
            f"as in --domain {' '.join(['0:3'] * ndim)}; got {extent}."
        )
    return tuple((float(lower), float(upper)) for lower, upper in ends)


def check_inside(points: Sequence[np.ndarray], extent: Extent) -> None:
    for name, p, (lower, upper) in zip(AXES, points, extent):
        slack = _slack(p, (lower, upper))
        if len(outside := p[(p < lower - slack) | (p > upper + slack)]):
            raise InputError(
                f"The domain {lower:g}:{upper:g} leaves out the measurements at {name} = "
                f"{outside[-1]:g}; the positions run from {p[0]:g} to {p[-1]:g}. Widen the "
                "domain, or check that it is in the positions' unit."
            )


def find_walls(
    points: Sequence[np.ndarray],
    periodic: Sequence[bool],
    wall: WallPosition | None,
    *,
    pixels: bool = False,
) -> tuple[WallPosition, Extent, list[str]]:
    """With no domain stated: the wall position and the extent, and a note if one was inferred."""
    for name, p, wraps in zip(AXES, points, periodic):
        if len(p) < MIN_POINTS:
            raise OffGridError(
                f"The {name} axis has {len(p)} point(s), which don't show where the walls are. "
                "Give them with --domain LOWER:UPPER (extent= in Data), or leave that axis out."
            )
        if wraps and not is_even(p):
            raise OffGridError(
                f"The {name} positions are uneven, so they don't show the period. "
                "Give it with --domain LOWER:UPPER (extent= in Data)."
            )
    notes = []
    if wall is None:
        walled = [p for p, wraps in zip(points, periodic) if not wraps]
        if all(map(is_even, walled)):
            wall = "face" if pixels and walled else infer_wall(walled)
            remedy = "--wall face" if wall == "point" else "--wall point"
        else:
            wall, remedy = "point", "--domain"
        if walled:
            notes.append(
                f"The walls are taken to lie {'on' if wall == 'point' else 'beyond'} the "
                f"outermost points. If they don't, pass {remedy}."
            )
    return wall, tuple(extent_of(p, wraps, wall) for p, wraps in zip(points, periodic)), notes


def wall_within(points: Sequence[np.ndarray], extent: Extent) -> WallPosition:
    """In a stated domain, the model's points lie on the walls, unless the data are its cells."""
    first, last = zip(*map(gaps, points, extent))
    cells = all(map(tiles, points, extent)) and max(first) > _ROUNDING < min(last)
    return "face" if cells else "point"


def gaps(points: np.ndarray, ends: tuple[float, float]) -> tuple[float, float]:
    """How far the domain reaches beyond the outermost points, in spacings."""
    step = step_within(points, ends)
    return float(points[0] - ends[0]) / step, float(ends[1] - points[-1]) / step


def step_within(points: np.ndarray, ends: tuple[float, float]) -> float:
    return spacing_of(points) if len(points) > 1 else ends[1] - ends[0]


def tiles(points: np.ndarray, ends: tuple[float, float]) -> bool:
    """Whether one even cell for each point makes up the domain."""
    return is_even(points) and abs(sum(gaps(points, ends)) - 1) <= _ROUNDING


def fills(points: np.ndarray, ends: tuple[float, float], periodic: bool) -> bool:
    if periodic:
        return tiles(points, ends)
    return is_even(points) and max(gaps(points, ends)) <= 1 + _ROUNDING


def ends_meet(points: np.ndarray, ends: tuple[float, float]) -> bool:
    """Whether the outermost points lie on the ends, which on a periodic axis are one place."""
    return max(points[0] - ends[0], ends[1] - points[-1]) <= _slack(points, ends)


def periodic_axes(text: str, ndim: int, geometry: str) -> tuple[bool, ...]:
    """These are needed to find the extent, and so before the boundary can be read in full."""
    if geometry == "cartesian":
        return Boundary.parse(text, ndim).periodic
    if geometry not in ("radial", "spherical"):
        raise InputError(f"Expected the geometry cartesian, radial or spherical; got {geometry!r}.")
    if ndim > 1:
        raise InputError(
            f"In {geometry} geometry the one axis is the radius, but the data have {ndim} axes. "
            "Average over the angle, or leave out --geometry."
        )
    return (False,)


def from_centre(points: np.ndarray, ends: tuple[float, float]) -> tuple[float, float]:
    """The ends of a radius, of which the lower is exactly 0 if it is the centre."""
    if ends[0] < -_slack(points, ends):
        raise InputError(
            f"The domain starts at x = {ends[0]:.4g}, but a radius cannot be negative. Measure x "
            f"from the centre, or give --domain 0:{ends[1]:.4g}."
        )
    return (0.0, ends[1]) if ends[0] <= _slack(points, ends) else ends


def _slack(points: np.ndarray, ends: tuple[float, float]) -> float:
    return _ROUNDING * step_within(points, ends)
