"""Choosing the time step.

Gradients use the cheapest scheme that is stable and roughly right. A finer one then measures its
defect, which training subtracts, so that the long step biases nothing.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from percnn_jax._numerics.integrators import rkc_stages
from percnn_jax._numerics.scheme import EXPONENTIAL_COST, Scheme
from percnn_jax._training.problem import Problem
from percnn_jax._training.simulator import Point

_ROUGH = 0.02  # The defect that gradients tolerate, relative to the fields' scales.
_HEADROOM = 1.6  # By this much the model may stiffen before its scheme turns unstable.
_MAX_STAGES = 48
_MAX_EVALUATIONS = 500_000


class Plan(NamedTuple):
    cheap: Scheme
    fine: Scheme
    frames: np.ndarray
    """The fine scheme's prediction. It holds NaN where the model itself blows up."""


def plan_steps(
    problem: Problem, point: Point, horizon: int, previous: Scheme | None, tolerance: float
) -> Plan:
    """Schemes for this point. The fine one's relative error is about `tolerance` or less."""
    simulator, record = problem.simulator, problem.record
    mask, spans = record.until(horizon), np.diff(record.times)
    initial, start = simulator.unpack(point)[1], record.times[0, 0]

    def run(scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
        return simulator.predict(point, record.times, scheme, horizon)

    def affordable(scheme: Scheme) -> bool:
        countable = spans.max() <= _MAX_EVALUATIONS * scheme.dt  # Else the count overflows.
        return countable and scheme.evaluations(record.times) <= _MAX_EVALUATIONS

    radius = np.nan_to_num(simulator.radius(point, initial, start), posinf=0.0)
    steps = math.ceil(32 / record.intervals) if _is_small(problem) else 1
    scheme = previous or Scheme("rkc", float(np.median(spans[spans > 0])) / steps, 0.0)
    proposed = _stabilised(problem, point, scheme, radius)
    while affordable(proposed):
        scheme = proposed
        fine = replace(scheme.finer(4), radius=2 * scheme.radius)
        frames, last = run(fine)
        if not np.isfinite(last).all():
            fine = replace(scheme.finer(16), radius=8 * scheme.radius)
            frames, last = run(fine)
            if not np.isfinite(last).all():
                return Plan(scheme, fine, frames)
        radius = max(radius, np.nan_to_num(simulator.radius(point, last, start), posinf=0.0))
        proposed = _stabilised(problem, point, scheme, radius)
        if proposed != scheme:
            continue
        with np.errstate(all="ignore"):
            defect = record.relative(run(scheme)[0] - frames, mask)
        misfit = max(record.relative(frames - record.values, mask), 2 * record.finest)
        # While the model is far off, its own error dwarfs more of the step's.
        slack = 0.2 * misfit * (misfit > 1.1 * record.relative_noise)
        if defect <= max(min(_ROUGH, max(misfit, _ROUGH / 10)), slack):
            order = 2 if scheme.method == "rkc" else 3  # Stiffness costs etdrk4 an order.
            split = min(32, math.ceil((defect / tolerance) ** (1 / order)))
            if split > fine.split:
                fine = replace(fine, split=split)
                frames, _ = run(fine)
            return Plan(scheme, fine, frames)
        proposed = _stabilised(problem, point, replace(scheme, dt=scheme.dt / 2), radius)
    return Plan(scheme, scheme, np.full_like(record.values, np.nan))


def _stabilised(problem: Problem, point: Point, scheme: Scheme, radius: float) -> Scheme:
    """The scheme with enough stages. Changing it costs a compilation, so small drifts don't."""
    if scheme.method == "etdrk4":
        return scheme
    headroom = _HEADROOM * (4 if _is_small(problem) else 1)
    wanted = rkc_stages(headroom * radius * scheme.dt)
    if wanted > EXPONENTIAL_COST and all(problem.grid.periodic):
        initial = problem.simulator.unpack(point)[1]
        rest = problem.simulator.radius(point, initial, problem.record.times[0, 0], remainder=True)
        steps = max(1, math.ceil(rest * scheme.dt / 2))
        if steps * EXPONENTIAL_COST < wanted:
            return Scheme("etdrk4", scheme.dt / steps, 0.0)
    if wanted > _MAX_STAGES:  # Rounding errors grow with the square of the stages.
        scheme = replace(scheme, dt=scheme.dt / math.ceil((wanted / _MAX_STAGES) ** 2))
    else:
        stable = scheme.radius > 0 and rkc_stages(1.2 * radius * scheme.dt) <= scheme.stages
        if stable and (scheme.stages <= 1.4 * wanted or _is_small(problem)):
            return scheme
    return replace(scheme, radius=max(headroom * radius, 1e-3 / scheme.dt))


def _is_small(problem: Problem) -> bool:
    """Whether extra steps cost less than the compilations that they are likely to save."""
    points = len(problem.record.times) * math.prod(problem.grid.shape)
    return points <= 1024 and problem.simulator.mesh is None  # Messages make any step dear.
