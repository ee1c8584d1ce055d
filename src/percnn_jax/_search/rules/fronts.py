"""The empty space ahead of an invading front, where zero is an unstable state.

A ripple there outgrows all else in the initial state, which stalls training. And those that a fit
leaves below the noise would, beyond the record, grow into false colonies or blow up.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.dynamics import simulate
from percnn_jax._posterior.measurements import Signal
from percnn_jax._posterior.priors import Snapshots
from percnn_jax._posterior.record import PerField, Record
from percnn_jax._search.decide import SIMPLER
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.search import Proposal, whole

Chosen = Bool[np.ndarray, " field"]

# In deviations of the noise: what is surely there, and how far its tails are followed.
_PRESENT, _TAIL = 4.0, 0.5
_LEAST_SHARE = 0.02  # Of the grid.
_STALLING = 20.0  # A gain at which the empty space dominates the curvature of the loss.
_SEED = 1e-3  # Relative to a field.


class Fronts(NamedTuple):
    fields: Chosen
    """Whether each field is never negative, and has empty space left in which it would grow."""
    states: Snapshots
    """The last states, with those fields at zero in that space."""


def ceiling(fit: Estimate) -> Iterator[Proposal]:
    """Hold the initial state under what would have outgrown the data. Row: identify/colony."""
    start = whole(fit.problem.start)
    if not _in_view(fit):
        return
    record = start.setup.record
    reach = _PRESENT * fit.record.per_field(fit.noise)
    candidates = _never_negative(record, fit.noise) & _widespread(record.filled[1] < reach)
    if start.pinned or not record.measured.all() or not candidates.any():
        return
    states = start.setup.devices.get(fit.problem.quantities(fit.z)[1])
    empty = record.per_field(candidates) & (states < reach)
    growth = _growth(fit, np.where(empty, 0.0, states), fit.record.times[0], candidates)
    space, ceilings = tuple(range(2, states.ndim)), {}
    modes = ["wrap" if wraps else "reflect" for wraps in start.setup.grid.periodic]
    elapsed = np.expand_dims(record.times - record.times[0], space)
    for f in np.flatnonzero(_widespread(empty)).tolist():
        rate = np.quantile(growth[:, f][empty[:, f]], 0.25)
        levels = ndimage.gaussian_filter(record.filled[:, :, f], 1.0, mode=modes, axes=space)
        unsaturated = np.maximum.accumulate(levels) < levels.max() / 4
        gains = np.exp(np.where(unsaturated, np.minimum(rate * elapsed, 30.0), 0.0))
        if np.mean(gains.max(axis=0) > _STALLING) > _LEAST_SHARE:
            bounds = (np.maximum(levels, 0) + fit.noise[f] / 4) / gains
            unsaturated[0] = True
            ceilings[f] = bounds.min(axis=0, where=unsaturated, initial=np.inf)
    if ceilings:
        problem = replace(fit.problem, start=replace(start, ceilings=ceilings))
        text = "Keep the initial state empty ahead of the front"
        yield Proposal(text, (problem, problem.guess(fit.z.weights)), lambda _: SIMPLER)


def find_fronts(fit: Estimate) -> Fronts | None:
    """Where predictions beyond the record should start. Row: identify/front."""
    setup, record, sigma = fit.problem.setup, fit.record, fit.record.per_field(fit.noise)
    if not (_in_view(fit) and (candidates := _never_negative(record, fit.noise)).any()):
        return None
    peaks = setup.devices.get(fit.plan.signal).max(axis=0)
    peaks = np.array([peaks[record.trajectories == own].max(axis=0) for own in record.trajectories])
    if not (candidates := candidates & _widespread(peaks < _PRESENT * sigma)).any():
        return None
    last = setup.devices.get(_run(fit, None, record.times, fit.plan.fine)[1])
    reached = np.maximum(setup.refined(peaks), last) / sigma
    empty = np.array([[~_occupied(field) for field in state] for state in reached])

    def emptied(fields: Chosen) -> Snapshots:
        return np.where(record.per_field(fields), np.where(empty, 0, last.clip(min=0)), last)

    growth = _growth(fit, emptied(candidates), record.times[-1], candidates)
    fields = _widespread(empty & (growth * np.ptp(record.times) > 1))
    return Fronts(fields, emptied(fields)) if fields.any() else None


def blow_up(fit: Estimate) -> float | None:
    """A time by which the model has blown up, if it does within three times the record."""
    times, signal = outlook(fit)
    finite = np.isfinite(signal).reshape(len(times), -1).all(axis=1)
    return None if finite.all() else float(times[finite.argmin(), -1])


def outlook(fit: Estimate) -> tuple[Float[np.ndarray, "frame segment"], Signal]:
    """Times that reach three times as far as the record, and the signal at them."""
    times, cheap, fronts = fit.record.times, fit.plan.cheap, find_fronts(fit)
    times = times[-1] + 2 * (times - times[0]) if fronts else times[0] + 3 * (times - times[0])
    scheme = replace(cheap.finer(2), radius=2 * cheap.radius)
    signal = _run(fit, fronts and fronts.states, times, scheme)[0]
    return times, fit.problem.setup.devices.get(signal)


def _run(
    fit: Estimate,
    states: Snapshots | None,
    times: Float[np.ndarray, "frame segment"],
    scheme: Scheme,
    horizon: int | None = None,
) -> tuple[Signal, Snapshots]:
    problem, (params, own) = fit.problem, fit.problem.quantities(fit.z)
    start = own if states is None else problem.setup.devices.put(states)
    dynamics = problem.dynamics(scheme, horizon or fit.horizon, times)
    return simulate(dynamics, params, start, problem.setup.sensors)


def _in_view(fit: Estimate) -> bool:
    """Whether the sensors show all of the space that a front could invade."""
    return fit.problem.setup.lattice is fit.problem.setup.data and not fit.record.rates


def _never_negative(record: Record, noise: PerField) -> Chosen:
    """Whether each field is clearly positive at times, and below zero only by chance."""
    below, above = (record.total(s * record.values > 3 * record.per_field(noise)) for s in (-1, 1))
    return below < np.minimum(0.01 * record.counts, 0.2 * above)


def _widespread(places: Bool[np.ndarray, "segment field *space"]) -> Chosen:
    return places.reshape(*places.shape[:2], -1).mean(axis=2).max(axis=0) > _LEAST_SHARE


def _occupied(levels: Float[np.ndarray, " *space"]) -> Bool[np.ndarray, " *space"]:
    """What stands clear of the noise, with the tails that hang together with it."""
    return ndimage.binary_propagation(levels > _PRESENT, mask=levels > _TAIL)


def _growth(
    fit: Estimate, states: Snapshots, starts: Float[np.ndarray, " segment"], fields: Chosen
) -> Snapshots:
    """At each place, the rate at which a little more of each of these fields would grow."""
    record, growth = fit.record, np.zeros(states.shape)
    times = record.times - record.times[0] + starts
    spans = (times[1] - times[0]).reshape(-1, *[1] * (states.ndim - 2))

    def step(states: Snapshots) -> Snapshots:
        return fit.problem.setup.devices.get(_run(fit, states, times, fit.plan.cheap, 1)[1])

    plain = step(states)
    for f in np.flatnonzero(fields):
        seed = _SEED * record.scale * np.eye(len(fields))[f]
        with np.errstate(all="ignore"):
            gain = (step(states + record.per_field(seed)) - plain)[:, f] / seed[f]
            growth[:, f] = np.nan_to_num(np.log(gain), neginf=0.0, posinf=0.0) / spans
    return growth
