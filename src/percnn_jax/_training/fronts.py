"""The empty space ahead of an invading front, where zero is an unstable state.

A ripple there outgrows all else in the initial state, which stalls training. And those that a fit
leaves below the noise would, beyond the record, grow into false colonies or blow up.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from percnn_jax._training.problem import Problem
from percnn_jax._training.record import Record
from percnn_jax._training.simulator import Point
from percnn_jax._training.stepping import Plan

# In deviations of the noise: what is surely there, and how far its tails are followed.
_PRESENT, _TAIL = 4.0, 0.5
_LEAST_SHARE = 0.02  # Of the grid.
_STALLING = 20.0  # A gain at which the empty space dominates the curvature of the loss.
_SEED = 1e-3  # Relative to a field.


class Fronts(NamedTuple):
    fields: np.ndarray
    """Whether each field is never negative, and has empty space left in which it would grow."""
    states: np.ndarray
    """`(segment, field, *space)`: the last states, with those fields at zero in that space."""


def find_fronts(problem: Problem, point: Point, plan: Plan, noise: np.ndarray) -> Fronts | None:
    record, simulator, sigma = problem.record, problem.simulator, problem.record.per_field(noise)
    peaks = plan.frames.max(axis=1)
    peaks = np.array([peaks[record.trajectories == own].max(axis=0) for own in record.trajectories])

    candidates = _never_negative(record, noise) & _widespread(peaks < _PRESENT * sigma)
    if not candidates.any():
        return None
    last = simulator.predict(point, record.times, plan.cheap)[1]
    reached = np.maximum(problem.sampler.refine(peaks, problem.grid), last) / sigma
    empty = np.array([[~_occupied(field) for field in state] for state in reached])

    def emptied(states: np.ndarray, fields: np.ndarray) -> np.ndarray:
        return np.where(record.per_field(fields), np.where(empty, 0, states.clip(min=0)), states)

    start = restarted(point, emptied(last, candidates))
    growth = _growth(problem, start, plan, record.times[:, -1:], candidates)
    if not (fields := _widespread(empty & (growth * np.ptp(record.times) > 1))).any():
        return None
    return Fronts(fields, emptied(simulator.predict(point, record.times, plan.fine)[1], fields))


def find_ceilings(
    problem: Problem, point: Point, plan: Plan, noise: np.ndarray, whole: Record
) -> dict[int, np.ndarray]:
    """For each invading field, `(trajectory, *space)`: about the most that it was at first.

    Any more would have outgrown the measurements. `whole` is the record without time windows.
    """
    record, reach = problem.record, _PRESENT * whole.per_field(noise)
    candidates = _never_negative(whole, noise) & _widespread(whole.filled[:, 1] < reach)
    if not candidates.any():
        return {}
    states = problem.simulator.unpack(point)[1]
    empty = record.per_field(candidates) & (states < reach)
    start = restarted(point, np.where(empty, 0.0, states))
    growth = _growth(problem, start, plan, record.times[:, :1], candidates)
    space = tuple(range(2, states.ndim))
    modes = ["wrap" if wraps else "reflect" for wraps in problem.grid.periodic]
    elapsed = np.expand_dims(whole.times - whole.times[:, :1], space)
    ceilings = {}
    for f in np.flatnonzero(_widespread(empty)).tolist():
        rate = np.quantile(growth[:, f][empty[:, f]], 0.25)
        levels = ndimage.gaussian_filter(whole.filled[:, :, f], 1.0, mode=modes, axes=space)
        unsaturated = np.maximum.accumulate(levels, axis=1) < levels.max() / 4
        gains = np.exp(np.where(unsaturated, np.minimum(rate * elapsed, 30.0), 0.0))
        if np.mean(gains.max(axis=1) > _STALLING) > _LEAST_SHARE:
            bounds = (np.maximum(levels, 0) + noise[f] / 4) / gains
            unsaturated[:, 0] = True
            ceilings[f] = bounds.min(axis=1, where=unsaturated, initial=np.inf)
    return ceilings


def restarted(point: Point, states: np.ndarray) -> Point:
    """The same weights and varying coefficients, with other initial states."""
    arrays = states.reshape(-1, *states.shape[2:])
    return point[0], np.concatenate([arrays, point[1][len(arrays) :]])


def _never_negative(record: Record, noise: np.ndarray) -> np.ndarray:
    """Whether each field is clearly positive at times, and below zero only by chance."""
    below, above = (record.total(s * record.values > 3 * record.per_field(noise)) for s in (-1, 1))
    return below < np.minimum(0.01 * record.total(record.present), 0.2 * above)


def _widespread(places: np.ndarray) -> np.ndarray:
    """For each field, whether these places `(segment, field, *space)` are more than a few."""
    return places.reshape(*places.shape[:2], -1).mean(axis=2).max(axis=0) > _LEAST_SHARE


def _occupied(levels: np.ndarray) -> np.ndarray:
    """What stands clear of the noise, with the tails that hang together with it."""
    return ndimage.binary_propagation(levels > _PRESENT, mask=levels > _TAIL)


def _growth(
    problem: Problem, point: Point, plan: Plan, starts: np.ndarray, fields: np.ndarray
) -> np.ndarray:
    """At each place, the rate at which a little more of each of these fields would grow."""
    record, states = problem.record, problem.simulator.unpack(point)[1]
    times, growth = record.times - record.times[:, :1] + starts, np.zeros(states.shape)
    spans = np.diff(times)[:, 0].reshape(-1, *[1] * problem.grid.ndim)

    def step(states: np.ndarray) -> np.ndarray:
        return problem.simulator.predict(restarted(point, states), times, plan.cheap, 1)[1]

    plain = step(states)
    for f in np.flatnonzero(fields):
        seed = _SEED * record.scale * np.eye(len(fields))[f]
        with np.errstate(all="ignore"):
            gain = (step(states + record.per_field(seed)) - plain)[:, f] / seed[f]
            growth[:, f] = np.nan_to_num(np.log(gain), neginf=0.0, posinf=0.0) / spans
    return growth
