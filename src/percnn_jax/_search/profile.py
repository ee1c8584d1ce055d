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
_NARROW = 0.2  # A stride, as a share of the weight. A wider well is the data's own.
_HOPELESS = 20.0  # A rise of the loss.


def profile_end(fit: Estimate, index: int, step: float, root: float, monitor: Monitor) -> float:
    """How far one weight's latent can move, along `step`, before the loss rises by `root**2 / 2`.

    The root of the rise is nearly linear, so a few secants find the place.
    """
    weights = fit.problem.ansatz.weights
    centre = fit.posterior.devices.get(fit.z.weights)[index]
    room = abs((weights.upper if step > 0 else weights.lower)[index] - centre)
    least = last = _held(fit, fit.z, index, centre, monitor)
    known, distance = (0.0, 0.0), min(abs(step), room)
    if not distance > 0:
        return distance
    for _ in range(4 if fit.dense else 2):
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
    """Step along the best known weights, and let their intervals follow the flattest parabola.

    Ripples that last are fitted to the noise, and their phase then digs a narrow well wherever the
    weights happen to be. The curvature in that well overstates what the data know.
    """
    if not (fit.problem.start.undamped and fit.white and fit.values):
        return fit
    monitor.stage = "scanning"
    get, weights = fit.posterior.devices.get, fit.problem.ansatz.weights
    centre = get(fit.z.weights)
    strides = _STRIDE * np.sqrt(np.diag(fit.laplace.covariance))
    shares = strides / np.abs(centre).clip(1e-30)
    found = [own := _held(fit, fit.z, 0, centre[0], monitor)]
    for index in np.argsort(shares)[: min(2, np.sum(shares < _NARROW))]:
        for stride in (strides[index], -strides[index]):
            last, place = own, centre[index]
            for count in range(_STRIDES):
                if not weights.lower[index] <= (place := place + stride) <= weights.upper[index]:
                    break
                last = _held(fit, last.z, index, place, monitor)
                if math.isfinite(last.loss):
                    found.append(last)
                # The first stride only leaves the well.
                if not last.loss - own.loss < (_HOPELESS if count else math.inf):
                    break
                stride *= 1.4 if count < 4 else 1.0
    best = min(found, key=lambda solution: solution.loss)
    gain = own.loss - best.loss
    if decide_by_evidence(monitor, "scan", "Move to another minimum", fit, gain, 0.5):
        fit = refit(replace(fit, z=best.z), monitor)
    distances = np.abs([get(other.z.weights) - get(best.z.weights) for other in found])
    roots = np.sqrt([[2 * (other.loss - best.loss)] for other in found])
    return replace(fit, scanned=np.max(distances / np.maximum(roots / 1.96, 1), axis=0))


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
