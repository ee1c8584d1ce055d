"""First guesses for coefficients in walls and in the start, which regression cannot see."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from percnn_jax._posterior.dynamics import simulate
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Bounds, Vector, Weights
from percnn_jax._search.problem import Problem
from percnn_jax._search.residuals import summarise
from percnn_jax._search.rounds import first_horizon
from percnn_jax._search.stepping import plan_steps


def guess_outer(
    problem: Problem, given: Mapping[str, float | None], bounds: Bounds
) -> dict[str, tuple[float, float]]:
    """A value and a typical size for each, by trying the data's own scales on one at a time."""
    if not given:
        return {}
    setup, ansatz, horizon = problem.setup, problem.ansatz, first_horizon(problem)
    weights = Weights.scalars(dict.fromkeys(given, 1.0), bounds, 1.0)
    values = weights.latent(np.array([1.0 if value is None else value for value in given.values()]))
    problem = replace(problem, ansatz=ansatz.with_weights(weights, values))
    z = problem.guess()
    if (plan := plan_steps(problem, z, 1, None)) is None:
        return {name: (value, abs(value) or 1.0) for name, value in zip(given, values)}
    dynamics = problem.dynamics(plan.cheap.finer(2), horizon)
    measurements = setup.devices.put(replace(setup.measurements, horizon=horizon))

    def signal(values: Vector) -> np.ndarray:
        trial = z._replace(weights=setup.devices.put(np.append(ansatz.guess, values)))
        return simulate(dynamics, *problem.quantities(trial), setup.sensors)[0]

    def misfit(values: Vector) -> float:
        squares = np.asarray(summarise(measurements, *[signal(values)] * 2)[0].squares)
        return float(np.nan_to_num(squares.sum(), nan=np.inf))

    def moved(index: int, value: float) -> Vector:
        return np.where(np.arange(len(values)) == index, value, values)

    for index in [*range(len(values))] * min(len(values), 3):
        trials = (weights.latent(moved(index, x)) for x in (values[index], *_scales(setup)))
        values = min(trials, key=misfit)
    sizes, best = [], signal(values)
    for index, value in enumerate(values):
        step = 0.01 * abs(value) or 0.01
        effect = float(summarise(measurements, best, signal(moved(index, value + step)))[0].defect)
        sizes.append(max(abs(value), min(step / effect, 1e5 * step)) if effect > 0 else 100 * step)
    return dict(zip(given, zip(values.tolist(), sizes)))


def _scales(setup: Setup) -> list[float]:
    record, (low, high) = setup.record, setup.data.extent[0]
    length, span, size = high - low, np.ptp(record.times), record.scale[record.measured]
    units = np.array([1.0, length, 1 / length, span, 1 / span, *size, *size / length])
    sizes = np.outer(units, [0.03, 0.1, 0.3, 1.0, 3.0, 10.0]).ravel()
    ranges = (*setup.data.extent, (record.times.min(), record.times.max()))
    places = [np.linspace(low, high, 13)[1:-1] for low, high in ranges]
    sizes = np.outer([1.0, *(o.slope for o in setup.readings.observed.values())], sizes).ravel()
    return np.concatenate([sizes, -sizes, record.mean, *places]).tolist()
