"""Reasons to doubt the walls that the user stated."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from percnn_jax._checks.review import Review
from percnn_jax._data.contradictions import boundary_warnings
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._posterior.record import Values
from percnn_jax._posterior.setup import Setup

_WORSE = 1.5  # How many times the mean square elsewhere marks an edge, beside what chance explains.


def wall_doubts(setup: Setup, residuals: Values, review: Review, *, far_off: bool) -> list[str]:
    """By the `residuals` of white noise alone, since a part would take up what crosses a wall."""
    suspicions, failed = boundary_warnings(setup.data), review.failed
    if not (suspicions or failed):
        return []
    others = (0, 1, *range(3, residuals.ndim))
    residuals = residuals / np.sqrt(np.nanmean(residuals**2, axis=others, keepdims=True))
    named = failed and failed.name == "missing term" and not far_off
    if named or (not failed and plain_at_the_edges(residuals)):
        suspicions = []
    return _crossed(setup, residuals, suspicions) if failed or suspicions else []


def _crossed(setup: Setup, scaled: Values, suspicions: list[str]) -> list[str]:
    places = [p for p in _worst_edges(scaled) if p not in {edge.place for edge in setup.edges}]
    if not (places and setup.data.fills_domain):
        return suspicions
    clauses = ", ".join(f"{place} = open" for place in places)
    return [
        *suspicions,
        f"The fit is worst at {', '.join(places)}, as if something crossed there. If the view is "
        f"cropped or that end is driven, use --boundary open, or a clause such as '{clauses}'.",
    ]


def _worst_edges(residuals: Values) -> Iterator[str]:
    squares: Any = np.ma.masked_invalid(residuals**2)
    inner = squares[(..., *[slice(1, -1)] * (squares.ndim - 3))].mean()
    for axis, side in itertools.product(range(squares.ndim - 3), (0, 1)):
        edge = squares.take(-side, 3 + axis)
        if edge.count() and edge.mean() > inner * (_WORSE + 3 * np.sqrt(2 / edge.count())):
            yield AXES[axis] + "-+"[side]


def plain_at_the_edges(residuals: Values) -> bool:
    """Whether the outermost points fit as well as the rest: with no offset, and no wider."""
    for field in np.moveaxis(residuals[1:], 2, 0):
        for edge in (field.take(end, axis) for axis in range(2, field.ndim) for end in (0, -1)):
            if not (edge := edge[np.isfinite(edge)]).size:
                if np.isfinite(field).any():
                    return False
                continue
            noise, chance = np.sqrt(np.nanmean(field**2)), 3 / np.sqrt(edge.size)
            if abs(edge.mean()) > chance * noise or np.mean(edge**2) > (1 + 2 * chance) * noise**2:
                return False
    return True
