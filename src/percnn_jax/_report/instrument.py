"""What spoiled the measurements, and the forecast, for the first trajectory."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from percnn_jax._data.measurements import Data, places_of
from percnn_jax._data.quantities import over_time
from percnn_jax._report.charts import COLOURS, Series, chart
from percnn_jax._report.comparison import places_at
from percnn_jax._report.coverage import Coverage, by_sensor, position, spread
from percnn_jax._report.images import Scale
from percnn_jax._report.maps import Row, maps
from percnn_jax._report.markup import Part, note
from percnn_jax._report.table import Table
from percnn_jax._report.text import with_unit
from percnn_jax._report.views import Plane, in_plane, planes
from percnn_jax._results.result import Result


def errors_found(result: Result) -> Table:
    rows = [(part, entry["text"]) for part, entry in result.errors.items()]
    return Table("Errors found and allowed for", (), rows)


def correction_figures(result: Result, data: Data) -> Iterator[Part]:
    t = with_unit("t", data.units)
    for name, corrections in result._corrections.items():
        label, segment = with_unit(name, data.units), corrections.segments[0, 0]
        outliers = corrections.outliers[0]
        dropped = outliers.reshape(len(data.t), -1).sum(axis=1)
        offset = f"offset of {label}"
        for title, y, values in (
            ("Each frame's gain", "gain", corrections.frame_gains[0]),
            ("Each frame's offset", offset, corrections.frame_offsets[0]),
            ("Outliers in each frame", "outliers", dropped),
        ):
            if np.ptp(values) or (values is dropped and dropped.any()):
                series = [Series(data.t, values), Series(data.t, values, style="dots")]
                file, caption = f"{name} frames {y.split()[0]}", f"{title}, for {name}."
                yield chart(series, name=file, caption=caption, x=t, y=y, small=True)
        for title, y, values in (
            ("Each pixel's gain", "gain less 1", corrections.pixel_gains[segment] - 1),
            ("Each pixel's offset", offset, corrections.pixel_offsets[segment]),
            ("Outliers at each pixel", "outliers", outliers.sum(axis=0).astype(float)),
        ):
            if not (values.any() and data._stationary):  # Sensors that move have no such map.
                continue
            file, caption = f"{name} pixels {y.split()[0]}", f"{title}, for {name}."
            if data.ndim == 1:
                series = [Series(data.coordinates[0], values, style="dots")]
                x = with_unit("x", data.units)
                yield chart(series, name=file, caption=caption, x=x, y=y, small=True)
            else:
                plane = next(planes(data, result.grid))
                views = _views([values], data, plane, 0)
                row = Row(y, [*views], Scale.around_zero(views))
                yield maps(
                    [row], plane.frame, [""], name=file, caption=f"{caption} {plane.caption}"
                )


def forecast_figures(result: Result, data: Data) -> Iterator[Part]:
    if (forecast := result._forecast) is None or not np.isfinite(forecast[0]).any():
        return
    flicker = " No forecast can know a frame's flicker." * ("flicker" in result.errors)
    yield note(
        "The model was fitted again without the last quarter of the record, and this is its "
        f"forecast of that.{flicker}"
    )
    unseen = np.full((len(data.t) - forecast.shape[1], *data.shape), np.nan)
    for index, name in enumerate(data.fields):
        expected = np.concatenate([unseen, forecast[0, :, index]])
        yield from _forecast(result, data, name, data.values[0, :, index], expected)


def _forecast(
    result: Result,
    data: Data,
    name: str,
    measured: Float[np.ndarray, "time *space"],
    expected: Float[np.ndarray, "time *space"],
) -> Iterator[Part]:
    both = np.isfinite(measured + expected).reshape(len(data.t), -1).any(axis=1)
    if not both.any():
        return
    file, label, last = f"{name} forecast", with_unit(name, data.units), np.flatnonzero(both)[-1]
    t = with_unit("t", data.units)
    at = f"At t = {data.t[last]:.4g} {data.units.get('t', '')}".strip()
    records, places = [measured, expected], places_of(data)
    if data._listed:
        records, places = by_sensor(records, places)
    probes = Coverage.of(records[0], data.coordinates, data, places).probes
    if name in data.quantities:
        whole, ahead = over_time(np.stack([measured, expected]))
        series = [
            Series(data.t, whole, "measured", 0, "dots"),
            Series(data.t, ahead, "forecast", 1),
        ]
        yield chart(series, name=file, x=t, y=label)
    elif len(probes) and both.sum() > 1:
        series = []
        for colour, probe in enumerate(probes[spread(len(probes), len(COLOURS))]):
            whole, ahead = (record[:, *probe] for record in records)
            series.append(Series(data.t, whole, "", colour, "dots"))
            series.append(Series(data.t, ahead, position(probe, places, data.units), colour))
        yield chart(
            series, name=file, caption="Dots are measured, and lines forecast.", x=t, y=label
        )
    elif data.ndim == 1:
        (x,) = data.coordinates
        series = [
            Series(x, measured[last], "measured", 0, "dots"),
            Series(x, expected[last], "forecast", 1),
        ]
        yield chart(series, name=file, caption=f"{at}.", x=with_unit("x", data.units), y=label)
    else:
        plane, seen = next(planes(data, result.grid)), measured[last]
        frames = [seen, expected[last] + 0 * seen, seen - expected[last]]
        *pair, residual = _views(frames, data, plane, last)
        caption, row = f"{at}. {plane.caption}", Row(label, pair, Scale.spanning(*pair))
        yield maps([row], plane.frame, ["Measured", "Forecast"], name=file, caption=caption)
        row = Row(label, [residual], Scale.around_zero(residual))
        yield maps([row], plane.frame, ["Residual"], name=f"{file} residual")


def _views(
    frames: Sequence[Float[np.ndarray, " *space"]], data: Data, plane: Plane, time: int
) -> Float[np.ndarray, "frame across up"]:
    """With the sensors where they were at this index of time."""
    dense = not data._listed and np.isfinite(data.values[0]).any(axis=(0, 1)).mean() > 0.5
    places = places_at(data, 0, np.full(len(frames), time))
    sensed = np.where(np.isfinite(data.values[0]).any(axis=(0, 1)), frames, np.nan)
    return in_plane(sensed, data, plane, dense=dense, places=places)
