"""A result without what only served to fit it."""

from dataclasses import replace

import numpy as np

from percnn_jax._numerics.boundaries import without_lumped
from percnn_jax._posterior.setup import Setup
from percnn_jax._results.model import Model
from percnn_jax._results.result import Result
from percnn_jax._symbolic.pde import PDE


def visible(result: Result, setup: Setup) -> Result:
    """Fields that only hold a reading's place go, and so does a steady state's made-up past."""
    if not (setup.spare or setup.steady):
        return result
    pde = result._model.rhs
    assert isinstance(pde, PDE)
    kept = [field not in setup.spare for field in pde.fields]
    grid = replace(pde.grid, boundary=without_lumped(pde.grid.boundary, setup.spare))
    pde = pde._rewritten({f: e for f, e in pde.equations.items() if f not in setup.spare}, grid)

    def shown(model: Model) -> Model:
        times = np.maximum(model.times, setup.data.t[0]) if setup.steady else model.times
        return replace(model, rhs=pde, states=model.states[:, kept], times=times)

    ensemble = result._ensemble
    return replace(
        result,
        fields=tuple(name for name, own in zip(result.fields, kept) if own),
        _model=shown(result._model),
        _ensemble=ensemble and ensemble._replace(models=[*map(shown, ensemble.models)]),
    )
