"""From a result on averaged pixels back to the grid of the measurements."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from percnn_jax._data.measurements import Data
from percnn_jax._guess.ansatz import on_grid
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.integrators import MAX_STAGES, rkc_stages
from percnn_jax._numerics.rhs import Sum, summands
from percnn_jax._posterior.domain import model_grid
from percnn_jax._posterior.dynamics import spectral_radius
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._tasks.results.corrections import Corrections
from percnn_jax._tasks.results.model import Model
from percnn_jax._tasks.results.result import Result


def unpooled(result: Result, data: Data) -> Result:
    """Its model predicts on the pixels, and each pixel has the corrections of its cell."""
    assert result.data is not None
    cells, ensemble = result.data.shape, result._ensemble
    grid = model_grid(
        data, 1, result.grid.order, None, result._model.rhs.fields[: len(result.fields)]
    )
    owners: Any = np.ix_(
        *((2 * np.arange(n) + 1) * m // (2 * n) for n, m in zip(data.shape, cells))
    )

    def spread(own: Corrections) -> Corrections:
        names = ("pixel_gains", "pixel_offsets", "outliers")
        return own._replace(**{name: getattr(own, name)[..., *owners] for name in names})

    model = _moved(result._model, grid)
    if ensemble:
        draws = [replace(model, params=m.params, states=_states(m, grid)) for m in ensemble.models]
        ensemble = ensemble._replace(models=draws)
    size, count = math.prod(data.shape) / math.prod(cells), " × ".join(map(str, cells))
    text = (
        f"The pixels are far finer than the signal, so they were averaged into {count} cells for "
        f"the fit. The misfits and the sizes of errors are those of a mean of {size:.3g} pixels."
    )
    return replace(
        result,
        data=data,
        errors=result.errors | {"pooled": {"size": size, "text": text}},
        settings=result.settings | {"wall": data.wall, "dt": model.scheme.step},
        _model=model,
        _corrections={name: spread(own) for name, own in result._corrections.items()},
        _forecast=None if result._forecast is None else result._forecast[..., *owners],
        _ensemble=ensemble,
    )


def _moved(model: Model, grid: Grid) -> Model:
    assert model.rhs.grid is not None
    parts, scheme = [on_grid(part, grid) for part in summands(model.rhs)], model.scheme
    rhs, states = Sum(parts) if len(parts) > 1 else parts[0], _states(model, grid)
    if scheme.method == "rkc":
        radius = 2 * float(spectral_radius(rhs, model.params, states, model.times[0], False))
        scheme = replace(scheme, radius=radius)
        scheme = scheme.finer(math.ceil((2 * rkc_stages(radius * scheme.step) / MAX_STAGES) ** 2))
    else:
        scheme = scheme.finer(math.ceil(max(np.divide(model.rhs.grid.spacing, grid.spacing))))
    return replace(model, rhs=rhs, states=states, scheme=scheme)


def _states(model: Model, grid: Grid) -> np.ndarray:
    assert model.rhs.grid is not None
    return Sensors.at(model.rhs.grid.coordinates, grid).refine(model.states, grid)
