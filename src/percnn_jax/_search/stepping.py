"""Choosing the time step.

The solver uses the cheapest scheme that is stable and roughly right. A finer one then measures its
defect, which the posterior adds back (Stetter, 1978), so that the long step biases nothing.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.integrators import rkc_stages
from percnn_jax._numerics.rollout import Method
from percnn_jax._numerics.scheme import ACCURATE_STAGES, EXPONENTIAL_COST, IMPLICIT_COST, Scheme
from percnn_jax._posterior.dynamics import simulate, spectral_radius
from percnn_jax._posterior.measurements import Signal
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.unknowns import Latent, Params, States
from percnn_jax._search.problem import Problem
from percnn_jax._search.residuals import Summary, summarise
from percnn_jax._symbolic.pde import is_dispersive, is_fine_diffusion, is_skew, step_time_of

_MAX_EVALUATIONS = 500_000  # In one cheap rollout. No plan has more.
_ROUGH = 0.02  # The defect that the solver tolerates, relative to the fields' scales.
_HEADROOM = 1.6  # By this much the model may stiffen before its scheme turns unstable.
_CHEAP = 5e5  # Entries times evaluations. On a CPU, such a gradient takes 1/500 of its compiling.

_plus = program(lambda change, signals: [signal + change for signal in signals])


class Plan(NamedTuple):
    cheap: Scheme
    fine: Scheme
    signal: Signal
    """By the fine scheme. It holds NaN where the model itself blows up."""
    defect: Signal
    summary: Summary

    @property
    def misfit(self) -> float:
        return math.sqrt(self.summary.squares.sum() / max(self.summary.counts.sum(), 1))


def plan_steps(
    problem: Problem, z: Latent, horizon: int, previous: Scheme | None, tolerance: float = math.inf
) -> Plan | None:
    """Schemes of which the fine one errs by about `tolerance`. `None` if they cost too much."""
    setup, record, (params, start) = problem.setup, problem.setup.record, problem.quantities(z)
    measurements = problem.instrument.measurements(horizon, validating=False)

    def run(scheme: Scheme) -> tuple[Signal, States]:
        return simulate(problem.dynamics(scheme, horizon), params, start, setup.sensors)

    def compare(cheap: Scheme, fine: Scheme) -> tuple[Plan, States]:
        signal, last = run(fine)
        rough = run(cheap)[0]
        if (correction := problem.correction) is not None:
            signal, rough = _plus(correction, (signal, rough))
        summary, defect = summarise(measurements, signal, rough)
        defect = defect if correction is None else _plus(correction, (defect, defect))[0]
        return Plan(cheap, fine, signal, defect, jax.device_get(summary)), last

    radius, span = _radius(problem, params, start), record.span
    scheme = Scheme("rkc", span / math.ceil(32 / record.intervals), radius)
    scheme = previous or Scheme("rkc", scheme.dt if _is_cheap(problem, scheme) else span, 0.0)
    if width := 2 * step_time_of(problem.ansatz.rhs):  # Or the steps could pass over a switch.
        scheme = replace(scheme, dt=min(scheme.dt, width))
    scheme = _stabilised(problem, params, start, scheme, radius)
    for _ in range(20):
        if not scheme.evaluations(record.spans) <= _MAX_EVALUATIONS:
            break
        plan, last = compare(scheme, replace(scheme.finer(4), radius=2 * scheme.radius))
        if plan.summary.finite < horizon:
            plan, last = compare(scheme, replace(scheme.finer(16), radius=8 * scheme.radius))
            if plan.summary.finite < horizon:
                return plan
        radius = max(radius, _radius(problem, params, last))
        if (stable := _stabilised(problem, params, start, scheme, radius)) != scheme:
            scheme = stable
            continue
        if plan.summary.defect <= np.clip(max(plan.misfit, 2 * record.finest), _ROUGH / 10, _ROUGH):
            # Stiffness costs etdrk4 an order.
            order = 2 if scheme.method in ("rkc", "implicit") else 3
            split = min(32, math.ceil((plan.summary.defect / tolerance) ** (1 / order)))
            if split > plan.fine.split:
                plan, _ = compare(scheme, replace(plan.fine, split=split))
            return plan
        scheme = _stabilised(problem, params, start, replace(scheme, dt=scheme.dt / 2), radius)
    return None


def stable_scheme(method: Method, dt: float, radius: float) -> Scheme:
    """With steps of at most `dt`. For `etdrk4`, the radius is that of the remainder."""
    return Scheme(method, dt, 0.0).stable_to(_HEADROOM * radius, _MAX_EVALUATIONS)


def laplacian_radius(grid: Grid) -> float:
    """The spectral radius of `lap` at fourth order, which is above that at second."""
    return sum(16 / 3 / step**2 for step in grid.spacing)


def _radius(problem: Problem, params: Params, states: States, remainder: bool = False) -> float:
    t = problem.setup.devices.put(problem.setup.record.times[0, 0])
    return float(spectral_radius(problem.ansatz.rhs, params, states, t, remainder))


def _stabilised(
    problem: Problem, params: Params, states: States, scheme: Scheme, radius: float
) -> Scheme:
    """The scheme with enough stages. Changing it may cost a compilation, so small drifts don't."""
    if scheme.method in ("etdrk4", "implicit"):
        return scheme
    cheap = _is_cheap(problem, replace(scheme, radius=radius))
    # Chebyshev steps would amplify waves.
    if problem.setup.record.rates or is_skew(problem.ansatz.rhs):
        return replace(stable_scheme("rk4", scheme.dt, radius), radius=0.0)
    headroom = _HEADROOM * (4 if cheap else 1)
    wanted = rkc_stages(headroom * radius * scheme.dt)
    if exponential := _exponential(problem, params, states, scheme.dt, wanted, radius):
        return exponential
    longest = _longest(problem)
    if wanted * longest / scheme.dt > 8 * IMPLICIT_COST and is_fine_diffusion(problem.ansatz.rhs):
        return Scheme("implicit", longest / 2, 0.0)
    if wanted > ACCURATE_STAGES:
        scheme = replace(scheme, dt=scheme.dt / math.ceil((wanted / ACCURATE_STAGES) ** 2))
    else:
        stable = scheme.radius > 0 and rkc_stages(1.2 * radius * scheme.dt) <= scheme.stages
        if stable and (scheme.stages <= 1.4 * wanted or cheap):
            return scheme
    return replace(scheme, radius=max(headroom * radius, 1e-3 / scheme.dt))


def _exponential(
    problem: Problem, params: Params, states: States, dt: float, stages: int, radius: float
) -> Scheme | None:
    """If it serves better than Chebyshev steps of this length, with so many stages."""
    grid, longest = problem.setup.grid, _longest(problem)
    # Those would amplify dispersive waves, however short they were.
    cost = math.inf if is_dispersive(problem.ansatz.rhs) else stages * max(longest / dt, 1)
    if cost <= EXPONENTIAL_COST or not all(grid.periodic) or grid.mask is not None:
        return None
    remainder = _radius(problem, params, states, remainder=True)
    steps = max(1, math.ceil(remainder * longest / 2))
    # Short steps are the linear terms' doing only where those are much the faster.
    if steps * EXPONENTIAL_COST < (cost if radius > 10 * remainder else stages):
        return Scheme("etdrk4", longest / steps, 0.0)
    return None


def _longest(problem: Problem) -> float:
    """A longer step could pass over a snapshot, or over a switch."""
    return min(problem.setup.record.span, 2 * step_time_of(problem.ansatz.rhs) or math.inf)


def _is_cheap(problem: Problem, scheme: Scheme) -> bool:
    """Whether twice the steps cost less than the compiling that they tend to save."""
    setup = problem.setup
    points = len(setup.record.trajectories) * math.prod(setup.grid.shape)
    work = points * len(setup.fields) * scheme.evaluations(setup.record.spans)
    return work <= _CHEAP and setup.devices.mesh is None  # Messages make any step dear.
