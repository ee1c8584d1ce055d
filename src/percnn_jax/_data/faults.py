"""Faults that show without a model, and that would spoil the first guesses.

Each function takes one field, `(trajectory, time, *space)`. A fit later has the last word.
"""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Int

from percnn_jax._data.noise import estimate_noise

Values = Float[np.ndarray, "trajectory time *space"]

_GROSS = 8.0  # In deviations of the noise, beyond all neighbours.
_REACH = 4  # How far a neighbour is sought across a gap.
_PILED = 3.0  # How many times more readings sit at a limit than at the levels next to it.


def spikes(values: Values) -> Bool[np.ndarray, "trajectory time *space"]:
    """Readings far outside the range of their neighbours in space and time."""
    if not np.isfinite(values).any() or sum(size > 2 for size in values.shape[1:]) < 2:
        return np.zeros(values.shape, bool)
    found = _stands_out(values, _neighbours(values))
    if found.any() and np.isnan(values).any():  # Gaps may hide the side of an edge that it is on.
        bridged = _neighbours(values)
        for step in range(2, _REACH + 1):
            further = _neighbours(values, step)
            bridged = [np.where(np.isnan(a), b, a) for a, b in zip(bridged, further)]
        found &= _stands_out(values, bridged)
    if not found[:, 1:].any():  # An experiment may well start from a spike.
        return found & False
    noise = estimate_noise(np.where(found, np.nan, values)[:, :, None])[0]
    near = np.nanmedian([other[found] for other in _neighbours(values)], axis=0)
    found[found] = np.abs(values[found] - near) > _GROSS * noise
    return found & found[:, 1:].any()


def _stands_out(
    values: Values, neighbours: list[Values]
) -> Bool[np.ndarray, "trajectory time *space"]:
    spread = np.subtract(*np.nanquantile(values, [0.95, 0.05]))
    found = np.zeros(values.shape, bool)
    for sign in (1, -1):
        highest, second = np.full((2, *values.shape), -np.inf)
        lowest = np.full(values.shape, np.inf)
        for other in (sign * each for each in neighbours):
            second = np.fmax(second, np.minimum(highest, other))
            highest, lowest = np.fmax(highest, other), np.fmin(lowest, other)
        # A neighbour may be wild too, so a very large excess over the second highest also counts.
        for top, least in ((highest, 0.1 * spread), (second, spread)):
            found |= np.isfinite(second) & (sign * values - top > 2 * (top - lowest) + least)
    return found


def bad_frames(
    values: Values, t: Float[np.ndarray, " time"]
) -> Bool[np.ndarray, "trajectory time"]:
    """Frames that are far from both their neighbours, while those are close to each other."""
    flat, found = values.reshape(*values.shape[:2], -1), np.zeros(values.shape[:2], bool)
    if values.shape[1] < 5 or flat.shape[2] < 8:
        return found

    def distance(lag: int) -> Float[np.ndarray, "trajectory pair"]:
        squares = (flat[:, lag:] - flat[:, :-lag]) ** 2
        counts = np.isfinite(squares).sum(axis=2)
        return np.sqrt(np.nansum(squares, axis=2) / np.where(counts, counts, np.nan))

    steps, across = distance(1), distance(2)
    if np.isfinite(steps).any():
        usual = np.maximum(across, np.nanmedian(steps))
        found[:, 1:-1] = np.minimum(steps[:, 1:], steps[:, :-1]) > 2.5 * usual
    for own, frames in zip(found, flat):
        for end, order in ((0, slice(None)), (-1, slice(None, None, -1))):
            good = ~own[order]
            own[end] = _is_misexposed(frames[order][good][:4], np.abs(t - t[end])[order][good][:4])
    return found


def _is_misexposed(frames: Float[np.ndarray, "4 pixel"], ages: Float[np.ndarray, " 4"]) -> bool:
    """Whether the first has the next one's shape, at a brightness that the trend belies."""
    frames = frames[:, np.isfinite(frames).all(axis=0)]
    if len(frames) < 4 or frames.shape[1] < 8 or not frames.std(axis=1).all():
        return False
    alike, usual = np.diag(np.corrcoef(frames[:3]), 1)
    levels = frames @ frames[1] / (frames[1] @ frames[1])
    # A sample may change by steps or by factors, so the frame must belie both trends.
    courses = np.column_stack([levels[1:], np.log(levels[1:].clip(min=1e-3))])
    trends = np.array([np.polyfit(ages[1:], courses, degree)[-1] for degree in (1, 2)])
    trends[:, 1] = np.exp(trends[:, 1].clip(max=30))
    line, curve = trends
    off = np.all(abs(levels[0] - line) > np.maximum(0.45 * abs(line), 2.5 * abs(curve - line)))
    # A dark frame is noisier. A sharp start that fades fast is brighter, and has another shape.
    shaped = usual > 0.7 and alike > (0.3 if levels[0] < line[0] else usual - 0.005)
    return bool(off and line[0] > 0.5 and shaped)


def clipping(values: Values, *, stated: bool = False) -> Int[np.ndarray, "trajectory time *space"]:
    """1 where readings pile up at an upper limit, and -1 at a lower one.

    A held wall, a uniform start, a plateau and an empty count pile up too, but are no limits.
    """
    sides = np.zeros(values.shape, np.int8)
    for side in (1, -1):
        limit = side * np.nanmax(side * values, initial=-np.inf)
        at, others = values == limit, np.isfinite(values) & (values != limit)
        passing = at[:, 1:] & others.any(axis=1, keepdims=True)
        if passing.sum() < (2 if stated else 5) or not others.any():
            continue
        levels, counts = np.unique(np.abs(values[others] - limit), return_counts=True)
        if at.sum() < _PILED * counts[:3].mean():
            continue
        gaps = np.reshape(
            [np.abs(other - limit)[at] for other in _neighbours(values)], (values.ndim - 1, -1)
        )
        # Probes that lie far apart differ by much, however gently each of them comes to rest.
        gap = min((np.median(own[own > 0]) for own in gaps if (own > 0).any()), default=0.0)
        # Readings that are rounded more coarsely than their noise come to rest on one level.
        repeated = (values[:, 1:] == values[:, :-1])[others[:, 1:]]
        rounded = repeated.sum() > repeated.size / 2 and not stated
        least = max(1e-3 * levels[-1], 2.5 * levels[0] * (side < 0 or rounded))
        abrupt = least < gap < np.quantile(levels, 0.95) - levels[0]
        # Noise flits on and off a floor. The edge of a region that is really empty does not.
        flits = (at[:, 1:-1] & others[:, :-2] & others[:, 2:]).sum() >= 3
        if abrupt and (side > 0 or flits or stated):
            sides[at] = side
    return sides


def _neighbours(values: Values, step: int = 1) -> list[Values]:
    """So many steps along time and each axis of space, with NaN beyond the ends."""
    padded = np.pad(values, [(0, 0)] + [(step, step)] * (values.ndim - 1), constant_values=np.nan)
    inner = [slice(None)] + [slice(step, -step)] * (values.ndim - 1)
    moves = slice(-2 * step), slice(2 * step, None)
    return [
        padded[(*inner[:axis], moved, *inner[axis + 1 :])]
        for axis, moved in itertools.product(range(1, values.ndim), moves)
    ]
