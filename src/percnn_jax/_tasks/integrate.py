"""Solving an equation for a user who names no time step."""

import math
from collections.abc import Mapping

import numpy as np

from percnn_jax._errors import FitError
from percnn_jax._numerics.scheme import MAX_STEPS, Scheme, check_steps
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.dynamics import spectral_radius
from percnn_jax._results.model import Model
from percnn_jax._symbolic.pde import PDE

_TOLERANCE = 1e-5  # Of the change on halving the step, relative to each field's range.
_MAX_HALVINGS = 12
_MAX_DIVERGENCES = 6
_MAX_WORK = 2e9  # Points × evaluations in one solution, beyond which the step isn't halved again.


def integrate(
    pde: PDE, params: Mapping[str, float], state: np.ndarray, times: np.ndarray, dt: float | None
) -> tuple[np.ndarray, list[str]]:
    """The frames at even `times` from 0, and warnings. Without `dt`, the step halves as needed."""
    numbers = {name: np.array(value) for name, value in params.items()}
    first = state[None], times[:1], np.zeros(1, int)
    if pde._steady:
        scheme = Scheme("rkc", times[-1] or 1.0, 0.0)
        return Model(pde, numbers, scheme, True, *first).run(state, 0.0, times), []
    scheme = _stable_scheme(pde, numbers, state, min(times[1], dt or times[-1] / 64))
    check_steps(times[-1], scheme.step)
    frames, change, divergences = None, math.inf, 0
    for _ in range(_MAX_HALVINGS):
        model = Model(pde, numbers, scheme, True, *first)
        try:
            previous, frames = frames, model.run(state, 0.0, times)
        except FitError:
            frames, divergences = None, divergences + 1
            if dt or divergences == _MAX_DIVERGENCES:
                break
        else:
            change = math.inf if previous is None else _change(previous, frames)
            if dt or change < _TOLERANCE:
                return frames, []
        steps = times[-1] / scheme.step
        costly = steps * scheme.stages * state.size > _MAX_WORK
        if 2 * steps > MAX_STEPS or (costly and (frames is None or change < math.inf)):
            break
        scheme = scheme.finer(2)
    if frames is None or change > 1:
        remedy = "leave out --dt" if dt else "lower --until"
        raise FitError(
            f"The solution diverges, also with steps of {scheme.step:.3g}. Check the equation's "
            f"signs and the initial state, or {remedy}."
        )
    return frames, [
        f"Halving the time step still moves the solution by {100 * change:.2g}% of its range. "
        "The system may be chaotic. If it isn't, give a short step with --dt."
    ]


def _stable_scheme(
    pde: PDE, params: Mapping[str, np.ndarray], state: np.ndarray, dt: float
) -> Scheme:
    """On a periodic grid, linear terms are integrated exactly, so only the rest limits the step."""
    waves = 2 in pde.time_orders.values()
    exponential = all(pde.grid.periodic) and pde.grid.mask is None and not waves
    with precision(double=True):
        radius = float(spectral_radius(pde, dict(params), state[None], 0.0, exponential))
    # Chebyshev steps take more stages as they need them.
    reach = 1.0 if exponential or waves else 500.0
    dt /= max(1, math.ceil(dt * radius / reach))
    return Scheme("etdrk4" if exponential else "rk4" if waves else "rkc", float(dt), 0.0)


def _change(before: np.ndarray, after: np.ndarray) -> float:
    axes = (0, *range(2, after.ndim))
    scale = np.ptp(after, axes) + 1e-6 * np.abs(after).max(axes) + np.finfo(float).tiny
    return float((np.abs(after - before).max(axes) / scale).max())
