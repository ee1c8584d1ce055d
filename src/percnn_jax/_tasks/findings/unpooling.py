"""From a result on averaged pixels, or on a list of readings, back to the data as given."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from percnn_jax._data.measurements import Data
from percnn_jax._data.sparse import on_lattice
from percnn_jax._guess.ansatz import on_grid
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.integrators import MAX_STAGES, rkc_stages
from percnn_jax._posterior.domain import model_grid
from percnn_jax._posterior.dynamics import spectral_radius
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._results.corrections import Corrections
from percnn_jax._results.model import Model
from percnn_jax._results.result import Result


def unpooled(result: Result, data: Data) -> Result:
    """Its model predicts on the pixels, and each pixel has the corrections of its cell."""
    assert result.data is not None
    if result.data._listed:
        return _unlisted(result, data)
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
        draws = [replace(model, **_arrays(each, grid)) for each in ensemble.models]
        ensemble = ensemble._replace(models=draws)
    size = math.prod(data.shape) / math.prod(cells)
    count = " × ".join(map(str, cells))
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


def _unlisted(result: Result, data: Data) -> Result:
    """The model stays as it is. A point without a sensor has no correction and no forecast."""
    assert result.data is not None
    (trajectory, time, reading), point = on_lattice(result.data, data)
    slot: Any = (reading, *[0] * (data.ndim - 1))

    def spread(own: Corrections) -> Corrections:
        segment, shape = own.segments[trajectory, time], (len(own.pixel_gains), *data.shape)
        gains, offsets = np.ones(shape), np.zeros(shape)
        outliers = np.zeros((*own.outliers.shape[:2], *data.shape), bool)
        gains[segment, *point] = own.pixel_gains[segment, *slot]
        offsets[segment, *point] = own.pixel_offsets[segment, *slot]
        outliers[trajectory, time, *point] = own.outliers[trajectory, time, *slot]
        return own._replace(pixel_gains=gains, pixel_offsets=offsets, outliers=outliers)

    forecast = None
    if (ahead := result._forecast) is not None:
        forecast = np.full((*ahead.shape[:3], *data.shape), np.nan, ahead.dtype)
        frame = time - (len(data.t) - ahead.shape[1])  # It holds only the last times.
        i, j, k, *at = (index[frame >= 0] for index in (trajectory, frame, reading, *point))
        forecast[i, j, :, *at] = ahead[i, j, :, k, *slot[1:]]
    corrections = {name: spread(own) for name, own in result._corrections.items()}
    return replace(result, data=data, _corrections=corrections, _forecast=forecast)


def _moved(model: Model, grid: Grid) -> Model:
    assert model.rhs.grid is not None
    scheme = model.scheme
    ratios = np.divide(model.rhs.grid.spacing, grid.spacing)
    model = replace(model, rhs=on_grid(model.rhs, grid), **_arrays(model, grid))
    if scheme.method != "rkc":
        return replace(model, scheme=scheme.finer(math.ceil(max(ratios))))
    start = model.states, model.times[0]
    radius = 2 * float(spectral_radius(model.rhs, model.params, *start, False))
    split = math.ceil((2 * rkc_stages(radius * scheme.step) / MAX_STAGES) ** 2)
    return replace(model, scheme=replace(scheme, radius=radius).finer(split))


def _arrays(model: Model, grid: Grid) -> dict[str, Any]:
    """The states, and the coefficients that vary in space, on the finer grid."""
    assert model.rhs.grid is not None
    cells = Sensors.at(model.rhs.grid.coordinates, grid)
    shape = model.rhs.grid.shape
    params = {
        name: cells.refine(value, grid).clip(value.min(), value.max())
        for name, value in model.params.items()
        if isinstance(value, np.ndarray) and value.shape == shape
    }
    return {"states": cells.refine(model.states, grid), "params": {**model.params, **params}}
