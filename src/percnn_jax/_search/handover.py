"""From a least-squares estimate to a first point for the marginal likelihood."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from percnn_jax._inference.maximise import Fit
from percnn_jax._model.discretisation import discretised
from percnn_jax._model.edges import ORDER
from percnn_jax._model.experiment import Experiment, Path
from percnn_jax._model.readings import Readings
from percnn_jax._search.estimate import Estimate
from percnn_jax._symbolic.pde import PDE

_STEPS = 4  # At least, in the usual interval. With fewer, the finest waves are hardly damped.


def first_fit(
    estimate: Estimate, findings: Collection[str], named: Collection[str], *, robust: bool
) -> Fit:
    """The path is the estimate's rollout if that spans the record, and else the data themselves."""
    problem, cheap, setup = estimate.problem, estimate.plan.cheap, estimate.problem.setup
    readings, record, pde = Readings(setup), setup.record, problem.ansatz.rhs
    assert isinstance(pde, PDE)
    rough = replace(cheap, dt=min(cheap.dt, readings.unit / _STEPS))
    given = problem.ansatz.weights, problem.known, problem.start, readings
    experiment = Experiment(pde, *given, rough, rough, tuple(findings), tuple(named))

    fields = setup.refined(record.filled)[readings.places] / record.scale[:, None]
    starts = (
        np.asarray(problem.quantities(estimate.z)[1])[readings.places[1]] / record.scale[:, None]
    )
    edges = np.zeros((len(fields), len(setup.edges), ORDER))
    for index, edge in enumerate(setup.edges):
        f = setup.fields.index(edge.field)
        edges[:, index, 0] = fields[:, f, -edge.side] - record.mean[f] / record.scale[f]
    noise = readings.noise(robust=robust)
    ones = np.ones(noise.values.shape)
    path = Path(
        np.append(estimate.z.weights, [0.0, 0.0]), starts, fields, edges, fields, ones, 0 * ones
    )
    if estimate.complete:
        rolled = experiment.with_steps(rough, estimate.plan.fine).onward(path, ~readings.fresh)
        path = (
            path._replace(fields=rolled.fields, filtered=rolled.fields)
            if np.isfinite(rolled.fields).all()
            else path
        )

    levels = (estimate.noise if estimate.complete else record.noise) / record.scale
    sizes = {f"noise {f}": float(levels[f]) for f in range(ones.shape[1])}
    return Fit.at(discretised(experiment, path, min(sizes.values())), path, noise, sizes)
