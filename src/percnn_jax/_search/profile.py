"""The profile likelihood (Venzon and Moolgavkar, 1988), for a posterior far from Gaussian."""

import math
from dataclasses import replace

import numpy as np

from percnn_jax._posterior.unknowns import Latent
from percnn_jax._search.decide import decide_by_evidence
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import refit
from percnn_jax._solver.minimise import Solution, minimise
from percnn_jax._solver.monitor import Monitor

_CLOSE = 0.05
_STRIDE, _STRIDES = 4.0, 12  # Of a scan, in standard errors; and how many.
_PLAUSIBLE, _HOPELESS = 3.0, 8.0  # Rises of the loss.


def profile_end(fit: Estimate, index: int, step: float, root: float, monitor: Monitor) -> float:
    """How far one weight's latent can move, along `step`, before the loss rises by `root**2 / 2`.

    The root of the rise is nearly linear, so a few secants find the place.
    """
    weights = fit.problem.ansatz.weights
    centre = fit.posterior.devices.get(fit.z.weights)[index]
    room = abs((weights.upper if step > 0 else weights.lower)[index] - centre)
    least = last = _held(fit, fit.z, index, centre, monitor)
    known, distance = (0.0, 0.0), min(abs(step), room)
    for _ in range((4 if fit.dense else 2) * (distance > 0)):
        last = _held(fit, last.z, index, centre + math.copysign(distance, step), monitor)
        if not math.isfinite(last.loss):
            break
        reached = math.sqrt(2 * max(last.loss - least.loss, 0.0))
        if abs(reached - root) < _CLOSE * root:
            break
        slope = max((reached - known[1]) / (distance - known[0]), 1e-9 * root / distance)
        known = (distance, reached)
        aim = distance + (root - reached) / slope
        if (distance := min(np.clip(aim, distance / 3, 3 * distance), room)) == known[0]:
            break
    return distance


def scan(fit: Estimate, monitor: Monitor) -> Estimate:
    """Look for other minima along each weight, and keep those about as good as rivals.

    Ripples that last are fitted to the noise, and their phase then pins the weights wherever
    they happen to be. Row: cases/solitons_sparse.
    """
    if not (fit.problem.start.undamped and fit.white and fit.values):
        return fit
    monitor.stage = "scanning"
    get, weights = fit.posterior.devices.get, fit.problem.ansatz.weights
    centre = get(fit.z.weights)
    strides = _STRIDE * np.sqrt(np.diag(fit.laplace.covariance))
    found = [own := _held(fit, fit.z, 0, centre[0], monitor)]
    far = []
    for index in np.argsort(strides / np.abs(centre).clip(1e-30))[:2]:
        for stride in (strides[index], -strides[index]):
            line, place = [own], centre[index]
            for _ in range(_STRIDES):
                if not weights.lower[index] <= (place := place + stride) <= weights.upper[index]:
                    break
                line.append(_held(fit, line[-1].z, index, place, monitor))
                # The first stride leaves the narrow well. A true minimum keeps rising from there.
                rises = [each.loss - line[1].loss for each in line[-2:]]
                if not min(rises) < _HOPELESS or not rises[-1] < 3 * _HOPELESS:
                    break
                stride *= 1.4 if len(line) < 6 else 1.0
            found += line[1:]
            far += [each for each in line[2:] if each.loss < line[1].loss + _PLAUSIBLE]
    best = min(found, key=lambda each: np.nan_to_num(each.loss, nan=np.inf))
    if decide_by_evidence(
        monitor, "scan", "Move to another minimum", fit, own.loss - best.loss, 0.5
    ):
        fit = refit(replace(fit, z=best.z), monitor)
    near = [each for each in found if each.loss < best.loss + _PLAUSIBLE]
    rivals = [get(each.z.weights) for each in (*near, *far)]
    return replace(fit, rivals=(*fit.rivals, *rivals))


def _held(fit: Estimate, z: Latent, index: int, value: float, monitor: Monitor) -> Solution:
    """The best fit near z with one weight's latent at this value."""
    posterior, devices = fit.posterior, fit.posterior.devices
    weights = fit.problem.ansatz.weights
    own = np.arange(z.weights.size) == index
    lower, upper = np.where(own, value, [weights.lower, weights.upper])
    held = devices.put(replace(weights, lower=lower, upper=upper))
    unknowns = replace(posterior.unknowns, weights=held)
    start = z._replace(weights=devices.put(np.where(own, value, devices.get(z.weights))))
    return minimise(fit.solver, replace(posterior, unknowns=unknowns), start, monitor, 40, 0.2)
