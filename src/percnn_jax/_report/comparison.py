"""Measured against predicted, for the first trajectory."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._data.measurements import Data, places_of
from percnn_jax._numerics.grid import Grid
from percnn_jax._posterior.sensor_list import sampled
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._report.charts import Series, chart
from percnn_jax._report.coverage import Coverage, place_of, position, spread
from percnn_jax._report.images import Scale, animation, picture
from percnn_jax._report.text import escape, with_unit
from percnn_jax._report.views import Plane, as_cells, as_dots, in_plane, planes
from percnn_jax._results.result import Result

_SNAPSHOTS = 5
_FILM_FRAMES = 40
_ROWS = 200  # In 1D the film is one picture, with a row for each frame.
_MAX_PROBES = 24
_SPACE_TIME = 1.3  # The aspect of its maps.


class Comparison(NamedTuple):
    """One field. If it wasn't measured, `measured` and `residual` are all NaN."""

    name: str
    t: Float[np.ndarray, " time"]
    measured: Float[np.ndarray, "time *space"]
    predicted: Float[np.ndarray, "time *grid"]
    """On the model's grid."""
    residual: Float[np.ndarray, "time *space"]
    film: Float[np.ndarray, "frame *grid"]
    """The prediction at evenly spaced times, from the `start` on."""
    start: float
    coverage: Coverage
    units: Mapping[str, str]
    times: Int[np.ndarray, " time"]
    """The place of each `t` among the data's."""

    def label(self, name: str) -> str:
        return with_unit(name, self.units)

    def time(self, t: float) -> str:
        return f"{t:.4g} {self.units.get('t', '')}".strip()

    @property
    def seen(self) -> np.ndarray:
        """The indices of the times with measurements, or of all times if there are none."""
        present = np.isfinite(self.measured).reshape(len(self.t), -1).any(axis=1)
        return np.flatnonzero(present) if present.any() else np.arange(len(self.t))

    @property
    def snapshots(self) -> np.ndarray:
        return self.seen[spread(len(self.seen), _SNAPSHOTS)]

    @property
    def film_times(self) -> np.ndarray:
        return np.linspace(self.start, self.t[-1], len(self.film))

    @property
    def nearest(self) -> Int[np.ndarray, " frame"]:
        """The index of the measured time that is nearest to each frame of the film."""
        return self.seen[np.abs(self.film_times[:, None] - self.t[self.seen]).argmin(axis=1)]

    def filmed(self, frames: np.ndarray) -> np.ndarray:
        """Of frames at the measured times, the nearest to each frame of the film."""
        times, nearest = self.film_times, frames[self.nearest]
        nearest[times < self.t[0] - np.ptp(times) / _FILM_FRAMES] = np.nan
        return nearest


def compare(result: Result, data: Data) -> list[Comparison]:
    present = np.isfinite(data.values[0]).reshape(len(data.t), -1).any(axis=1)
    t, values = data.t[present], data.values[0, present]
    start = min(t[0], result._model.times[0])
    count = _ROWS if data.ndim == 1 else _FILM_FRAMES
    # One rollout serves every figure, because each new length would be compiled afresh.
    shown = result._shown(np.append(t, np.linspace(start, t[-1], count)), 0)
    times, comparisons = np.flatnonzero(present), []
    for name in (name for name in shown if name not in result._placeless):
        field = shown[name]
        predicted, film = np.split(field, [len(t)])
        fitted = sampled(predicted[:, None], result.grid, data, 0, times)[:, 0]
        measured = values[:, data.fields.index(name)] if name in data.fields else fitted * np.nan
        if own := result._corrections.get(name):
            measured = np.where(own.outliers[0, present], np.nan, measured)
            fitted = own.at(present)(fitted[None])[0]
        coverage = Coverage.of(measured, data.coordinates, data)
        arrays = measured, predicted, measured - fitted, film
        comparisons.append(Comparison(name, t, *arrays, start, coverage, data.units, times))
    return comparisons


def field_figures(field: Comparison, data: Data, grid: Grid) -> Iterator[str]:
    yield from _probes(field, data, grid)
    if data.ndim == 1:
        yield _profiles(field, data, grid)
        yield _space_time(field, data) if field.start < field.t[-1] else ""
        return
    first, *others = planes(data, grid)
    yield from (_snapshots(field, data, plane) for plane in (first, *others))
    yield _film(field, data, first) if field.start < field.t[-1] else ""


def residual_chart(field: Comparison, noise: float | None) -> str:
    t = field.t[field.seen]
    if len(t) == 1:
        return ""
    rms = np.sqrt(np.nanmean(field.residual[field.seen].reshape(len(t), -1) ** 2, axis=1))
    series = [Series(t, rms, "residual"), Series(t, rms, style="dots"), Series(t[:1], [0])]
    if noise:
        series.append(Series(t[[0, -1]], [noise] * 2, "estimated noise", 5, "dashes"))
    return chart(series, title=field.label(field.name), x=field.label("t"), y="root mean square")


def _probes(field: Comparison, data: Data, grid: Grid) -> Iterator[str]:
    """A time series for each probe, or one for a sensor that moves."""
    probes, labels = field.coverage.probes, (field.label("t"), field.label(field.name))
    index = np.nonzero(np.isfinite(field.measured))
    if not len(probes) and 0 < len(index[0]) <= 2 * len(field.seen):
        t, measured = field.t[index[0]], field.measured[index]
        series = [
            Series(t, measured, "measured", 0, "dots"),
            Series(t, measured - field.residual[index], "predicted", 1),
        ]
        yield chart(series, title="Along the path of the sensor", x=labels[0], y=labels[1])
    if len(probes) > _MAX_PROBES:
        yield f'<p class="note">These are {_MAX_PROBES} of the {len(probes)} probes.</p>'
    times, order = np.unique(np.append(field.t, field.film_times), return_index=True)
    places = places_of(data)
    for probe in probes[spread(len(probes), _MAX_PROBES)]:
        sensor = Sensors.at([np.array([x]) for x in place_of(probe, places)], grid)
        predicted = np.append(sensor.read(field.predicted, np), sensor.read(field.film, np))
        series = [
            Series(field.t, field.measured[:, *probe], "measured", 0, "dots"),
            Series(times, predicted[order], "predicted", 1),
        ]
        title = f"The probe at {position(probe, places, field.units)}"
        yield chart(series, title=title, x=labels[0], y=labels[1], small=len(probes) > 4)


def _profiles(field: Comparison, data: Data, grid: Grid) -> str:
    series = []
    if field.start < field.t[0]:
        label = f"the start, t = {field.time(field.start)}"
        series.append(Series(grid.coordinates[0], field.film[0], label, 5, "dashes"))
    for colour, i in enumerate(field.snapshots):
        series += [
            Series(data.coordinates[0], field.measured[i], "", colour, "dots"),
            Series(
                grid.coordinates[0], field.predicted[i], f"t = {field.time(field.t[i])}", colour
            ),
        ]
    title = "Dots are measured, and lines predicted" if field.name in data.fields else "Predicted"
    return chart(series, title=title, x=field.label("x"), y=field.label(field.name))


def _space_time(field: Comparison, data: Data) -> str:
    def view(values: np.ndarray) -> np.ndarray:
        if field.coverage.dense:
            return as_cells(field.filmed(values), 1, data, 0).T
        times, places = np.nonzero(np.isfinite(values))
        points = data.coordinates[0][places], field.t[times]
        ends = data.extent[0], (field.start, field.t[-1])
        return as_dots(values[times, places], points, ends, _SPACE_TIME)

    scale, errors = Scale.spanning(field.measured, field.film), Scale.around_zero(field.residual)
    maps = [
        ("Measured", view(field.measured), scale),
        ("Predicted", field.film.T, scale),
        ("Residual", view(field.residual), errors),
    ]
    cells = "".join(
        f"<div>{label}{picture(values, colours, _SPACE_TIME, label)}{colours.bar()}</div>"
        for label, values, colours in maps
        if np.isfinite(values).any()
    )
    span = f"from {field.start:.4g} to {field.time(field.t[-1])}"
    caption = escape(f"{field.label('x')} runs across, and t upwards {span}")
    return f'<figure><figcaption>{caption}</figcaption><div class="maps">{cells}</div></figure>'


def _snapshots(field: Comparison, data: Data, plane: Plane) -> str:
    shown = field.times[field.snapshots]
    measured, residual = (
        in_plane(values[field.snapshots], data, plane, dense=field.coverage.dense, times=shown)
        for values in (field.measured, field.residual)
    )
    predicted = field.predicted[field.snapshots][:, *plane.of_model]
    scale, times = Scale.spanning(measured, predicted), field.t[field.snapshots]
    rows = ["<td></td>" + "".join(f"<th>t = {escape(field.time(t))}</th>" for t in times)]
    for label, views, colours in (
        ("Measured", measured, scale),
        ("Predicted", predicted, scale),
        ("Residual", residual, Scale.around_zero(residual)),
    ):
        if np.isfinite(views).any():
            cells = (picture(view, colours, plane.aspect, label, plane.region) for view in views)
            rows.append(f"<th>{label}{colours.bar()}</th><td>{'</td><td>'.join(cells)}</td>")
    caption = plane.caption
    if data.ndim == 3 and not field.coverage.dense and np.isfinite(measured).any():
        caption += ". The sensors are shown whatever their depth."
    return (
        f'<figure><figcaption>{caption}</figcaption><table class="snapshots" '
        f'style="max-width:{10 + 12 * len(times)}rem">'
        f"<tr>{'</tr><tr>'.join(rows)}</tr></table></figure>"
    )


def _film(field: Comparison, data: Data, plane: Plane) -> str:
    frames, times = field.filmed(field.measured), field.times[field.nearest]
    measured = in_plane(frames, data, plane, dense=field.coverage.dense, times=times)
    panels = [measured, field.film[:, *plane.of_model]]
    panels = [panel for panel in panels if np.isfinite(panel).any()]
    what = "The nearest snapshot (left) and the prediction" if panels[1:] else "The prediction"
    caption = escape(f"{what}, from t = {field.start:.4g} to {field.time(field.t[-1])}")
    scale = Scale.spanning(*panels)
    image = animation(panels, scale, plane.aspect, f"Animation of {field.name}", plane.region)
    return (
        f'<figure style="max-width:{17 * len(panels)}rem"><figcaption>{caption}</figcaption>'
        f"{image}{scale.bar()}</figure>"
    )
