"""Estimating the noise: its growth with the signal, its correlations, and the fixed pattern."""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from percnn_jax._posterior.errors.correlations import (
    autocorrelation,
    correlations_in_time,
    lags_in_space,
    lags_in_time,
)
from percnn_jax._posterior.errors.detector import Detector, deflated
from percnn_jax._posterior.errors.whitening import Autoregression, Chain, Readings, Used, neighbour
from percnn_jax._search.errors.screen import is_correlated, varies_with
from percnn_jax._search.errors.shared import FEWEST_PIXELS, has_contrast
from percnn_jax._search.errors.significance import SLIGHT, WORTH, Option, Values, Wanted, stepwise

_SAMPLE = 6000  # Readings that suffice to estimate a few sizes.
# The share of correlated noise that is taken to be white. Without it, the finest detail would
# seem free of noise, and the grid's own error there would decide the fit.
_NUGGET = 0.03


def with_counts(detector: Detector, wanted: Wanted) -> Detector:
    """The variance as a function of the signal, by reweighted least squares."""
    used = _later(replace(detector, sizes=detector.sizes._replace(variances=())).plain)
    squares = (detector.values - detector.expected)[used] ** 2
    variances = ()
    if detector.bars is not None or "counts" not in wanted.allowed or used.sum() < 30:
        return detector
    level = np.abs(detector.lit[used])
    if "counts" in wanted.required or varies_with(level, squares, redundancy(detector)):
        powers = detector.powers(detector.lit)[:, used]
        fitted = np.full(len(squares), 1.0)
        for _ in range(4):
            weights = 1 / (fitted + 0.02 * fitted.max())
            found = optimize.nnls((powers * weights).T, squares / squares.mean() * weights)[0]
            fitted = found @ powers
        variances = tuple((found / fitted.max()).tolist())
    changed = replace(detector, sizes=detector.sizes._replace(variances=variances))
    return replace(changed, noise=math.sqrt(squares.mean() / changed.variance[used].mean()))


def with_pixels(detector: Detector, errors: Readings, wanted: Wanted) -> Detector:
    """Gains, offsets and correlation in time can mimic each other, so they are fitted together.

    Each pixel's series counts as an experiment of its own (Lindsay, 1988).
    """
    used = _later(detector.plain)
    seen = np.flatnonzero(used.any(axis=0))
    chosen = np.random.default_rng(0).permutation(seen)[: max(8, _SAMPLE // len(used))]
    weights, errors, lit = (
        a.reshape(len(a), -1)[:, chosen]
        for a in (used / np.sqrt(detector.variance), errors, detector.lit)
    )
    count, level = np.count_nonzero(weights), np.sqrt(np.mean(lit**2)) or 1.0
    planned = Autoregression.planned(lags_in_time(weights.shape), weights > 0)

    def sizes(values: Values) -> list[float]:
        names = (("pixel_gain", level), ("pixel_offset", 1.0))
        return [math.exp(values[name][0]) / unit if name in values else 0.0 for name, unit in names]

    def memory(values: Values) -> tuple[float, ...]:
        if "memory" not in values:
            return ()
        span, share, shape = values["memory"]
        return math.exp(-math.exp(-span)), share, shape

    def filtered(values: Values) -> tuple[float, float]:
        chain = Chain(weights)
        if own := memory(values):
            chain = chain.then(planned(correlations_in_time(len(weights), *own)))
        chain = deflated(chain, lit, *sizes(values))
        determinant = sum(each.log_determinant for each in chain.filters)
        return math.sqrt(np.sum(chain(errors) ** 2) / count), determinant

    def cost(values: Values) -> float:
        noise, determinant = filtered(values)
        return count * math.log(noise) - determinant

    overlap = 1 + (redundancy(detector, time=False) - 1) * len(chosen) / len(seen)
    old = detector.sizes
    options = {}
    price = max(WORTH * overlap, SLIGHT * count)
    for name, unit in (("pixel_gain", level), ("pixel_offset", 1.0)) if len(used) > 2 else ():
        start = math.log(getattr(old, name) * unit / detector.noise or 0.7)
        options[name] = Option("pattern", [start], [(-4, 9)], price)
    # A few probes whose swings are free no longer show how a swing is damped. Row: data/streambed.
    if options and len(seen) < FEWEST_PIXELS and not has_contrast(detector):
        options["pixel_gain"] = options["pixel_gain"]._replace(rival="pixel_offset")
    if len(used) > 3:
        decay, *others = old.memory or (0.5, 0.9, 1.0)
        longest = min(len(used) / 2, max(10, len(used) / 20))  # What lasts longer is a pattern.
        bounds = [(-1.5, math.log(longest)), (0.1, 1 - _NUGGET), (1, 2)]
        start = -math.log(-math.log(decay))
        options["memory"] = Option("correlated", [start, *others], bounds, price * _share(detector))
    values = stepwise(cost, options, wanted, [name for name in options if getattr(old, name)])
    noise = filtered(values)[0]
    gain, offset = (noise * size for size in sizes(values))
    found = old._replace(memory=memory(values), pixel_gain=gain, pixel_offset=offset)
    return replace(detector, noise=noise, sizes=found)


def with_blur(detector: Detector, errors: Readings, wanted: Wanted) -> Detector:
    """The correlations in space, as measured. Counting gaps as zero keeps them a valid set."""
    used, lags = _later(detector.plain), lags_in_space(errors.shape)
    e = detector.by_pixel(detector.used)(errors) * used
    shown = any(
        is_correlated(e, used, axis, detector.slow * _share(detector)) for axis in range(3, e.ndim)
    )
    if "correlated" not in (wanted.allowed if shown else wanted.required) or len(lags) < 2:
        return replace(detector, blur=None)
    e = e[:: 1 + e.size // (50 * _SAMPLE)]
    steps = np.array(lags)[:, None] - np.array(lags)
    unique, index = np.unique(steps.reshape(-1, e.ndim), axis=0, return_inverse=True)
    products = np.array([np.vdot(e, neighbour(e, tuple(step))) for step in unique]) / np.vdot(e, e)
    blur = products[index].reshape(len(lags), -1)
    return replace(detector, blur=(blur + _NUGGET * np.eye(len(lags))) / (1 + _NUGGET))


def redundancy(detector: Detector, *, time: bool = True) -> float:
    """How many readings hold as much news of the noise's size as one independent reading."""
    total = 1.0 if detector.blur is None else 2 * np.sum(detector.blur[0] ** 2) - 1
    if time and detector.sizes.memory:
        total *= 2 * np.sum(autocorrelation(len(detector.values), *detector.sizes.memory) ** 2) - 1
    return float(total)


def _share(detector: Detector) -> float:
    """Of the usual evidence for a correlation, which a fixed pattern hides. Row: errors/all."""
    return 0.4 if detector.sizes.pixel_gain or detector.sizes.pixel_offset else 1.0


def _later(used: Used) -> Used:
    """Without the first frame, of whose noise the fitted start has taken up much."""
    return np.concatenate([used[:1] & (not used[1:].any()), used[1:]])
