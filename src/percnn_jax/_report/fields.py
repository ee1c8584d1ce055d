"""Figures of a field, measured against predicted."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._data.measurements import Data
from percnn_jax._numerics.grid import Grid
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._report.charts import COLOURS, Series, chart
from percnn_jax._report.comparison import Comparison
from percnn_jax._report.coverage import place_of, position, spread
from percnn_jax._report.drawing import Figure
from percnn_jax._report.images import Scale
from percnn_jax._report.maps import Axes, Row, film, maps
from percnn_jax._report.markup import Part, note
from percnn_jax._report.views import Plane, as_cells, as_dots, in_plane, planes, stretched

DOTS_AND_LINES = "Dots are measured, and lines predicted."
_SNAPSHOTS, _FEWER = 5, 3
_MAX_PROBES = 24
_SPACE_TIME = 1.1  # The aspect of its maps.
_NEAREST = "Each probe is shown with its reading nearest in time."


def field_figures(field: Comparison, data: Data, grid: Grid, noise: float | None) -> Iterator[Part]:
    """The `noise` is that which was estimated without a model."""
    yield from _probes(field, grid)
    if data.ndim == 1:
        caption = DOTS_AND_LINES if field.name in data.fields else "Predicted."
        caption += f" {_NEAREST}" * field.own_clocks
        series = _profiles(field, data, grid)
        labels = field.label("x"), field.label(field.name)
        yield chart(
            series, name=f"{field.name} profiles", caption=caption, x=labels[0], y=labels[1]
        )
        yield _residuals(field, noise) or _residual_profile(field, data)
        if field.start < field.t[-1]:
            yield from _space_time(field, data, grid)
        return
    first, *others = planes(data, grid)
    for plane in (first, *others):
        name = f"{field.name} snapshots {plane.where[:1]}"
        yield _snapshots(field, data, grid, plane, _SNAPSHOTS, name)
    if field.start < field.t[-1]:
        yield _film(field, data, grid, first)
    yield _residuals(field, noise)


def at_a_glance(field: Comparison, data: Data, grid: Grid, name: str, label: str) -> Figure | None:
    """The one figure of a replicate."""
    probes, y = field.coverage.probes, field.label(field.name)
    if len(probes) and (data.ndim == 1 or len(probes) <= len(COLOURS)):
        series, x = [], field.label("t")
        for colour, probe in enumerate(probes[spread(len(probes), len(COLOURS))]):
            where = position(probe, field.places, field.units)
            series.append(Series(field.t, field.measured[:, *probe], "", colour, "dots"))
            series.append(Series(*_predicted_at(probe, field, grid), where, colour))
    elif data.ndim == 1:
        series, x = _profiles(field, data, grid), field.label("x")
    else:
        figure = _snapshots(field, data, grid, next(planes(data, grid)), _FEWER, name)
        return figure and figure._replace(caption=f"{label}. {figure.caption}")
    return chart(series, name=name, heading=label, x=x, y=y, small=True)


def _residuals(field: Comparison, noise: float | None) -> Figure | None:
    t = field.t[field.seen]
    if len(t) == 1 or not np.isfinite(field.residual).any():
        return None
    rms = np.sqrt(np.nanmean(field.residual[field.seen].reshape(len(t), -1) ** 2, axis=1))
    series = [Series(t, rms, "residual", style="dots"), Series(t[:1], [0])]
    if noise:
        series.append(Series(t[[0, -1]], [noise] * 2, "estimated noise", 5, "dashes"))
    return chart(
        series,
        name=f"{field.name} residual over time",
        caption="The residual's root mean square at each time.",
        x=field.label("t"),
        y=f"residual of {field.label(field.name)}",
    )


def _residual_profile(field: Comparison, data: Data) -> Figure | None:
    """For a single snapshot."""
    if not np.isfinite(residual := field.residual[field.seen[0]]).any():
        return None
    (x,) = data.coordinates
    series = [Series(x[[0, -1]], [0, 0], "", 5, "dashes"), Series(x, residual, style="dots")]
    y = f"residual of {field.label(field.name)}"
    return chart(series, name=f"{field.name} residual", x=field.label("x"), y=y)


def _probes(field: Comparison, grid: Grid) -> Iterator[Part]:
    """A time series for each probe, or one for a sensor that moves."""
    probes, x, y = field.coverage.probes, field.label("t"), field.label(field.name)
    index = np.nonzero(np.isfinite(field.measured))
    if not len(probes) and 0 < len(index[0]) <= 2 * len(field.seen):
        t, measured = field.t[index[0]], field.measured[index]
        series = [
            Series(t, measured, "measured", 0, "dots"),
            Series(t, measured - field.residual[index], "predicted", 1),
        ]
        caption = "Along the path of the sensor."
        yield chart(series, name=f"{field.name} path", caption=caption, x=x, y=y)
    if len(probes) > _MAX_PROBES:
        yield note(f"These are {_MAX_PROBES} of the {len(probes)} probes.")
    for number in spread(len(probes), _MAX_PROBES):
        probe = probes[number]
        series = [
            Series(field.t, field.measured[:, *probe], "measured", 0, "dots"),
            Series(*_predicted_at(probe, field, grid), "predicted", 1),
        ]
        heading = f"The probe at {position(probe, field.places, field.units)}"
        name = f"{field.name} probe {number + 1}"
        yield chart(series, name=name, heading=heading, x=x, y=y, small=len(probes) > 4)


def _predicted_at(
    probe: Int[np.ndarray, " axis"], field: Comparison, grid: Grid
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"]]:
    times, order = np.unique(np.append(field.t, field.film_times), return_index=True)
    sensor = Sensors.at([np.array([x]) for x in place_of(probe, field.places)], grid)
    return times, np.append(sensor.read(field.predicted, np), sensor.read(field.film, np))[order]


def _profiles(field: Comparison, data: Data, grid: Grid) -> list[Series]:
    series, (x,), shown = [], grid.coordinates, field.snapshots(_SNAPSHOTS)
    if field.start < field.t[0]:
        label = f"the start, t = {field.time(field.start)}"
        series.append(Series(x, field.film[0], label, 5, "dashes"))
    for colour, (i, measured) in enumerate(zip(shown, field.near(field.measured, shown))):
        label = f"t = {field.time(field.t[i])}" if field.start < field.t[-1] else ""
        series.append(Series(data.coordinates[0], measured, "", colour, "dots"))
        series.append(Series(x, field.predicted[i], label, colour))
    return series


def _space_time(field: Comparison, data: Data, grid: Grid) -> Iterator[Part]:
    ends = data.extent[0], (field.start, field.t[-1])

    def view(values: Float[np.ndarray, "time x"]) -> Float[np.ndarray, "across up"]:
        if field.coverage.dense:
            return as_cells(field.filmed(values), 1, data, 0).T
        times, places = np.nonzero(np.isfinite(values))
        points = data.coordinates[0][places], field.t[times]
        return as_dots(values[times, places], points, ends, _SPACE_TIME)

    axes = Axes((field.label("x"), field.label("t")), ends, _SPACE_TIME)
    scale, label = Scale.spanning(field.measured, field.film), field.label(field.name)
    recorded = len(field.seen) > 1 and np.isfinite(field.measured).any()
    views = {"Measured": view(field.measured)} if recorded else {}
    views["Predicted"] = stretched(field.film, 1, grid.coordinates[0], ends[0]).T
    yield maps([Row(label, [*views.values()], scale)], axes, [*views], name=f"{field.name} map")
    if recorded:
        residual = Row(label, [view(field.residual)], Scale.around_zero(field.residual))
        yield maps([residual], axes, ["Residual"], name=f"{field.name} residual map")


def _snapshots(
    field: Comparison, data: Data, grid: Grid, plane: Plane, count: int, name: str
) -> Figure | None:
    shown, dense = field.snapshots(count), field.coverage.dense
    places = None if dense else tuple(x[shown] for x in field.places)
    measured, residual = (
        in_plane(field.near(values, shown), data, plane, dense=dense, places=places)
        for values in (field.measured, field.residual)
    )
    predicted = plane.spanned(field.predicted[shown][:, *plane.of_model], grid.coordinates)
    scale, label = Scale.spanning(measured, predicted), field.label(field.name)
    rows = [
        Row(f"measured\n{label}", [*measured], scale),
        Row(f"predicted\n{label}", [*predicted], scale),
        Row(f"residual\n{label}", [*residual], Scale.around_zero(residual)),
    ]
    caption = [plane.caption, _NEAREST * field.own_clocks]
    if data.ndim == 3 and not dense and np.isfinite(measured).any():
        caption.append("The sensors are shown whatever their depth.")
    times = [f"t = {field.time(t)}" for t in field.t[shown]]
    return maps(rows, plane.frame, times, name=name, caption=" ".join(filter(None, caption)))


def _film(field: Comparison, data: Data, grid: Grid, plane: Plane) -> Figure:
    frames, dense = field.filmed(field.measured), field.coverage.dense
    places = None if dense else tuple(x[field.nearest] for x in field.places)
    panels = {
        "The nearest snapshot": in_plane(frames, data, plane, dense=dense, places=places),
        "The prediction": plane.spanned(field.film[:, *plane.of_model], grid.coordinates),
    }
    panels = {title: panel for title, panel in panels.items() if np.isfinite(panel).any()}
    caption = f"From t = {field.start:.4g} to {field.time(field.t[-1])}. {plane.caption}"
    row = Row(field.label(field.name), [*panels.values()], Scale.spanning(*panels.values()))
    return film(row, plane.frame, [*panels], caption)
