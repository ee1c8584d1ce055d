"""The time step that an experiment needs along a path, and the error of its grid there."""

import math
from dataclasses import replace

import jax
import numpy as np

from percnn_jax._inference.filter import flow as flows
from percnn_jax._inference.filter.blocks import blocks, taken
from percnn_jax._inference.filter.experiment import GRID, Experiment, Path
from percnn_jax._inference.filter.flow import Effect
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.devices import in_double
from percnn_jax._posterior.domain import model_grid
from percnn_jax._posterior.sensors import Sensors

FIRST_ORDER = 2.0
"""A grid's error is at most this many times what a grid twice as fine would add. A share beyond
that, or below zero, would only fit the noise of the path on which the error was measured."""

_HEADROOM = 1.5  # On the spectral radius, which is measured at a few states only.
_MOST_SPLIT = 64
_ROUGH = 0.01  # The error of one step that the Jacobians tolerate.


def stabilised(experiment: Experiment, path: Path) -> Experiment:
    """With steps that are stable along this path."""
    readings, flow = experiment.readings, experiment.flow(experiment.rough)
    few = np.linspace(0, len(path.fields) - 1, 5).astype(int)
    few = np.append(few, np.flatnonzero(readings.fresh)[1:])  # Each may have its own coefficients.
    where = path.fields[few], np.array(np.median(readings.times)), readings.trajectories[few]
    radius = _HEADROOM * float(flows.stiffness(flow, path.z[:GRID], *where))
    rough = experiment.rough
    rough = rough if rough.method == "etdrk4" else rough.stable_to(radius, _MOST_SPLIT)
    return experiment.with_steps(rough, replace(rough, split=experiment.fine.split))


def discretised(experiment: Experiment, path: Path, noise: float) -> Experiment:
    """With steps whose error hardly moves a coefficient beside this noise, and the grid's error."""
    experiment = stabilised(experiment, path)
    noise, rounding = max(noise, experiment.setup.finest), 1e-14 if in_double() else 1e-6
    tolerance = max(noise / math.sqrt(path.gain.size) / 4, rounding)
    rough, error = _graded(experiment, path)
    scheme, before, cuts = rough, math.inf, 1
    # No step is short enough for an ill-posed equation.
    while tolerance < error < before and cuts < _MOST_SPLIT:
        # It is of second order at least, unless an input has corners.
        wanted = _ROUGH if error > _ROUGH else tolerance
        factor = max(min(math.ceil(math.sqrt(error / wanted)), _MOST_SPLIT // cuts, 8), 2)
        if (cuts := cuts * factor) <= 8 and error > _ROUGH:
            rough = scheme = replace(scheme, dt=scheme.step / factor, split=1)
        else:
            scheme = scheme.finer(factor)
        error, before = step_error(experiment, path, scheme), 2 * error
    experiment = experiment.with_steps(rough, scheme)
    return replace(experiment, grid_error=_grid_error(experiment, path))


def _graded(experiment: Experiment, path: Path) -> tuple[Scheme, float]:
    """The rough scheme and its error. Frames crowd where much happens, as after a sudden start.

    So as many steps in each interval may do better than steps of one length, and cost less.
    """
    scheme, spans = experiment.rough, experiment.readings.spans
    error = step_error(experiment, path, scheme)
    if error > _ROUGH and spans[spans > 0].min() < spans.max() / 4:
        for least in (8, 16, 32):
            graded = replace(scheme, dt=max(scheme.dt, float(spans.max()) / least), least=least)
            graded = graded.stable_to(scheme.radius, _MOST_SPLIT)
            if (own := step_error(experiment, path, graded)) <= _ROUGH:
                return graded, own
    return scheme, error


def step_error(experiment: Experiment, path: Path, scheme: Scheme) -> float:
    """How far a step moves if the time step is halved. A block's worth of steps show that."""
    count = len(path.fields)
    some = np.linspace(0, count - 1, len(blocks(count)[0])).round().astype(int)

    def reached(own: Scheme) -> flows.Fields:
        arrays = taken((experiment.origins(path), path.fields, experiment.clocks(own)), some)
        return np.asarray(flows.effects(experiment.flow(own), path.z[:GRID], *arrays)[0].fields)

    ends = map(reached, (scheme, scheme.finer(2)))
    return float(np.nan_to_num(np.sqrt(np.mean(np.subtract(*ends) ** 2)), nan=1.0, posinf=1.0))


def _grid_error(experiment: Experiment, path: Path) -> Effect | None:
    """`None` if there is no finer grid, or if that blows up."""
    setup, coarse = experiment.setup, experiment.setup.grid
    if any(map(np.ndim, experiment.start.pinned.values())):
        return None
    grid = model_grid(setup.data, 2, coarse.order, coarse.shape, setup.ordinary)
    start = replace(experiment.start, setup=replace(setup, grid=grid))
    fine = replace(experiment, pde=experiment.pde._rebuilt({}, grid), start=start)
    refine, coarsen = (
        Sensors.at(new.coordinates, old).read(np.eye(old.shape[0]), np)
        for old, new in ((coarse, grid), (grid, coarse))
    )
    schemes = [stabilised(fine, path._replace(fields=path.fields @ refine)).fine]
    if schemes[0].method == "rkc":  # Chebyshev steps amplify dispersive waves.
        schemes.append(replace(schemes[0], method="rk4").stable_to(schemes[0].radius, _MOST_SPLIT))
    reached, count = experiment.effects(path)[0], len(path.fields)
    # Steps that each return to the path would pump the finest waves, unless those are damped.
    # Nor would they keep the mass in a thin layer, which a total or a bath shows.
    totals = (setup.placeless | setup.lumped).any()
    for scheme in () if setup.record.rates or totals else schemes:
        steps = experiment.origins(path), path.fields, experiment.clocks(scheme)
        arguments = path.z[:GRID], *taken(steps, np.array(blocks(count))), refine, coarsen
        finer = jax.device_get(flows.finer_effects(fine.flow(scheme), *arguments))
        error = jax.tree.map(lambda new, old: np.concatenate(new)[:count] - old, finer, reached)
        if np.abs(error.fields).max() < np.ptp(path.fields):
            return error
    free = ~experiment.readings.fresh
    # At a start, the fields have the walls' values. Any others would spread on the finer grid.
    refined = path._replace(starts=path.fields @ refine, fields=path.fields @ refine)
    finer = fine.with_steps(schemes[-1], schemes[-1]).onward(refined, free)
    change = finer.signal - experiment.onward(path._replace(starts=path.fields), free).signal
    return Effect(0 * path.fields, change) if np.abs(change).max() < np.ptp(path.fields) else None
