"""From the path of a marginal fit to what a result keeps: models, edges and corrections."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri, stdtrit

from percnn_jax._inference.filter.draws import Draws, draws
from percnn_jax._inference.filter.edges import Bridge
from percnn_jax._inference.filter.experiment import GRID, Experiment, Path
from percnn_jax._inference.filter.intervals import quantiles
from percnn_jax._inference.filter.maximise import Fit
from percnn_jax._model.noise import NEGLIGIBLE
from percnn_jax._posterior.devices import in_double
from percnn_jax._posterior.tables import TRAJECTORY, Table
from percnn_jax._results.ensemble import NEAR, Ensemble
from percnn_jax._results.functions import Function
from percnn_jax._results.model import Model, observed_in

Steps = Bool[np.ndarray, " step"]

_MOST_ANCHORS = 200
_KNOTS = 4  # Of an edge's table, in each step.
_DRAWS, _FEWEST_DRAWS, _DRAWN_STEPS = 96, 8, 100_000


def anchors_of(fit: Fit) -> Steps:
    """The steps whose state is kept: only the starts, unless a rollout from those strays."""
    experiment, path = fit.experiment, fit.mode
    fresh = experiment.readings.fresh
    strayed = np.sqrt(np.mean((experiment.onward(path, ~fresh).fields - path.fields) ** 2))
    if strayed < max(fit.misfit / 2, NEGLIGIBLE):
        return fresh
    last, count = np.roll(fresh, -1), len(fresh)
    return fresh | last | (np.arange(count) % (1 + count // _MOST_ANCHORS) == 0)


def model_of(experiment: Experiment, path: Path, anchors: Steps) -> Model:
    setup, readings, weights = experiment.setup, experiment.readings, experiment.weights
    values = weights.values(np.clip(path.z[:GRID], weights.lower, weights.upper))
    known = jax.tree.map(lambda array: np.asarray(array, float), experiment.known)
    params = weights.gathered(dict(zip(weights.names, map(np.array, values))), np)
    params |= _edge_tables(experiment, path) | known
    states = path.fields[anchors] * setup.record.scale[:, None]
    starts = states, readings.times[anchors], readings.trajectories[anchors]
    return Model(experiment.pde, params, experiment.fine, in_double(), *starts, observed_in(setup))


def _edge_tables(experiment: Experiment, path: Path) -> dict[str, Table]:
    setup, readings, tables = experiment.setup, experiment.readings, {}
    starts, spans = readings.times - readings.spans, readings.spans
    knots = readings.times - np.outer(np.arange(_KNOTS)[::-1] / _KNOTS, spans)
    times = np.unique(knots)
    owners = [readings.trajectories == index for index in np.unique(readings.trajectories)]
    ends = experiment.origins(path).edges
    for index, edge in enumerate(setup.edges):
        f = setup.fields.index(edge.field)
        values, slopes, _ = setup.record.scale[f] * ends[:, :, index].T
        along = experiment.levels[f] + Bridge(starts, spans, values, slopes / readings.unit)(knots)
        rows = np.array([np.interp(times, knots.T[o].ravel(), along.T[o].ravel()) for o in owners])
        axes = {TRAJECTORY: np.arange(len(rows)), "t": times}
        tables[edge.name] = (
            Table.of(axes, rows) if len(rows) > 1 else Table.of({"t": times}, rows[0])
        )
    return tables


def ensemble_of(fit: Fit, covariance: Float[np.ndarray, "z z"], anchors: Steps) -> Ensemble:
    experiment, path = fit.experiment, fit.mode
    count = int(np.clip(_DRAWN_STEPS // len(anchors), _FEWEST_DRAWS, _DRAWS))
    drawn = draws(fit, covariance, count)
    # A weight that the data leave open moves by a tenth of its size at most.
    near = min(NEAR, 0.1 / np.abs(drawn.z[:, :GRID] * experiment.weights.spread).max())

    def moved(draw: Draws) -> Path:
        pairs = zip(draw, (path.z, path.fields, path.edges))
        return path._replace(
            **{n: old + near * step for n, (step, old) in zip(draw._fields, pairs)}
        )

    paths = [path, *(moved(Draws(*draw)) for draw in zip(*drawn))]
    models = [model_of(experiment, drawn_path, anchors) for drawn_path in paths]
    quantile = quantiles(fit)[:GRID].max() * stdtrit(count, 0.975) / ndtri(0.975)
    return Ensemble(models, float(quantile / near))


def edges_of(experiment: Experiment, ensemble: Ensemble) -> dict[str, Function]:
    """With their bands."""
    functions = {}
    for edge in experiment.setup.edges:
        table, *others = (model.params[edge.name] for model in ensemble.models)
        squares = np.mean([(other.values - table.values) ** 2 for other in others], axis=0)
        reach = ensemble.factor * np.sqrt(squares)
        even = map(np.linspace, table.lower, table.upper, table.values.shape)
        points = tuple(table.knots.get(name, axis) for name, axis in zip(table.arguments, even))
        band = table.values - reach, table.values + reach
        seen = tuple(map(experiment.setup.reach, table.arguments))
        functions[edge.name] = Function(table.arguments, points, table.values, *band, seen)
    return functions


def with_empty_space(
    model: Model, fit: Fit, empty: Bool[np.ndarray, "trajectory field point"]
) -> Model:
    """Beyond the record, each trajectory goes on from its last state, emptied ahead of a front."""
    readings = fit.experiment.readings
    last = np.roll(readings.fresh, -1)
    states = fit.mode.fields[last] * fit.experiment.setup.record.scale[:, None]
    states = np.where(
        empty.any(axis=2, keepdims=True), np.where(empty, 0, states.clip(min=0)), states
    )
    return replace(
        model,
        states=np.concatenate([model.states, states]),
        times=np.append(model.times, np.nextafter(readings.times[last], np.inf)),
        trajectories=np.append(model.trajectories, readings.trajectories[last]),
    )
