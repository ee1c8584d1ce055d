"""The empty space ahead of an invading front.

There zero is an unstable state, so the fit leaves ripples of either sign below the noise. Beyond
the record they would grow into false colonies, or blow up.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from percnn_jax._training.problem import Problem
from percnn_jax._training.simulator import Point
from percnn_jax._training.stepping import Plan

# In deviations of the noise: what is surely there, and how far its tails are followed.
_PRESENT, _TAIL = 4.0, 1.0
_LEAST_SHARE = 0.02  # Of the grid.
_SEED = 1e-3  # Relative to a field.


class Fronts(NamedTuple):
    fields: np.ndarray
    """Whether each field is never negative, and has empty space left in which it would grow."""
    states: np.ndarray
    """`(segment, field, *space)`: the last states, with those fields at zero in that space."""


def find_fronts(problem: Problem, point: Point, plan: Plan, noise: np.ndarray) -> Fronts | None:
    record, simulator, sigma = problem.record, problem.simulator, problem.record.per_field(noise)
    signed = record.total(plan.frames < -_PRESENT * sigma) > 1e-3 * record.total(record.present)
    peaks = plan.frames.max(axis=1)
    peaks = np.array([peaks[record.trajectories == own].max(axis=0) for own in record.trajectories])

    def widespread(places: np.ndarray) -> np.ndarray:
        shares = places.reshape(*places.shape[:2], -1).mean(axis=2).max(axis=0)
        return record.measured & ~signed & (shares > _LEAST_SHARE)

    if not (candidates := widespread(peaks < _PRESENT * sigma)).any():
        return None
    last = simulator.predict(point, record.times, plan.cheap)[1]
    reached = np.maximum(problem.sampler.refine(peaks, problem.grid), last) / sigma
    empty = np.array([[~_occupied(field) for field in state] for state in reached])

    def emptied(states: np.ndarray, fields: np.ndarray) -> np.ndarray:
        return np.where(record.per_field(fields), np.where(empty, 0, states.clip(min=0)), states)

    growth = _growth(problem, point, plan, emptied(last, candidates), candidates)
    if not (fields := widespread(empty & (growth > 1))).any():
        return None
    return Fronts(fields, emptied(simulator.predict(point, record.times, plan.fine)[1], fields))


def restarted(point: Point, states: np.ndarray) -> Point:
    """The same weights and varying coefficients, with other initial states."""
    arrays = states.reshape(-1, *states.shape[2:])
    return point[0], np.concatenate([arrays, point[1][len(arrays) :]])


def _occupied(levels: np.ndarray) -> np.ndarray:
    """What stands clear of the noise, with the tails that hang together with it."""
    return ndimage.binary_propagation(levels > _PRESENT, mask=levels > _TAIL)


def _growth(
    problem: Problem, point: Point, plan: Plan, states: np.ndarray, fields: np.ndarray
) -> np.ndarray:
    """At each point, the e-folds by which a little more of a field would grow over the record."""
    record, growth = problem.record, np.zeros(states.shape)
    times = record.times - record.times[:, :1] + record.times[:, -1:]
    intervals = np.ptp(record.times) / np.diff(times)[:, 0].mean()

    def step(states: np.ndarray) -> np.ndarray:
        return problem.simulator.predict(restarted(point, states), times, plan.cheap, 1)[1]

    plain = step(states)
    for f in np.flatnonzero(fields):
        seed = _SEED * record.scale * np.eye(len(fields))[f]
        with np.errstate(all="ignore"):
            gain = (step(states + record.per_field(seed)) - plain)[:, f] / seed[f]
            growth[:, f] = intervals * np.log(gain)
    return growth
