"""What spoiled the measurements, and the forecast, for the first trajectory."""

from collections.abc import Iterator

import numpy as np

from percnn_jax._data.measurements import Data
from percnn_jax._data.quantities import over_time
from percnn_jax._report.charts import Series, chart
from percnn_jax._report.images import Scale, picture
from percnn_jax._report.table import Table
from percnn_jax._report.text import escape, with_unit
from percnn_jax._report.views import in_plane, planes
from percnn_jax._results.result import Result


def findings(result: Result) -> Table:
    rows = [(part, entry["text"]) for part, entry in result.errors.items()]
    return Table("Errors found and allowed for", (), rows)


def correction_figures(result: Result, data: Data) -> Iterator[str]:
    t = with_unit("t", data.units)
    for name, own in result._corrections.items():
        label, segment = with_unit(name, data.units), own.segments[0, 0]
        dropped = own.outliers[0].reshape(len(data.t), -1).sum(axis=1)
        for title, values in (
            ("Each frame's gain", own.frame_gains[0]),
            ("Each frame's offset", own.frame_offsets[0]),
            ("Outliers in each frame", dropped),
        ):
            if np.ptp(values) or (values is dropped and dropped.any()):
                series = [Series(data.t, values), Series(data.t, values, style="dots")]
                yield chart(series, title=f"{title}, for {name}", x=t, y="", small=True)
        maps = {
            "Each pixel's gain, less 1": own.pixel_gains[segment] - 1,
            "Each pixel's offset": own.pixel_offsets[segment],
            "Outliers at each pixel": own.outliers[0].sum(axis=0).astype(float),
        }
        yield from _maps({title: m for title, m in maps.items() if m.any()}, result, data, label)


def forecast_figures(result: Result, data: Data) -> Iterator[str]:
    if (forecast := result._forecast) is None:
        return
    times = np.flatnonzero(np.isfinite(forecast[0]).reshape(forecast.shape[1], -1).any(axis=1))
    if not len(times):
        return
    index = times[-1] - forecast.shape[1]
    flicker = " No forecast can know that frame's flicker." * ("flicker" in result.errors)
    yield (
        f'<p class="note">The model was fitted again without the last quarter of the record. This '
        f"is its forecast for t = {data.t[index]:.4g}.{flicker}</p>"
    )
    for name, measured, expected in zip(data.fields, data.values[0, index], forecast[0, index]):
        label = with_unit(name, data.units)
        if name in data.quantities:
            index_of = data.fields.index(name)
            whole, ahead = (
                over_time(data.values[:, :, index_of])[0],
                over_time(forecast[:, :, index_of])[0],
            )
            curves = [
                Series(data.t, whole, "measured", 0, "dots"),
                Series(data.t[-len(ahead) :], ahead, "forecast", 1),
            ]
            yield chart(curves, title=label, x=with_unit("t", data.units), y=label)
        elif data.ndim == 1:
            x = data.coordinates[0]
            series = [
                Series(x, measured, "measured", 0, "dots"),
                Series(x, expected, "forecast", 1),
            ]
            yield chart(series, title=label, x=with_unit("x", data.units), y=label)
        elif np.isfinite(measured).any():
            expected = np.where(np.isfinite(measured), expected, np.nan)
            maps = {"Measured": measured, "Forecast": expected, "Residual": measured - expected}
            yield from _maps(maps, result, data, label, Scale.spanning(expected), index)


def _maps(
    maps: dict[str, np.ndarray],
    result: Result,
    data: Data,
    label: str,
    scale: Scale | None = None,
    time: int | None = None,
) -> Iterator[str]:
    """The first two share the `scale`, if there is one. Without a `time`, they hold for all."""
    if data.ndim == 1:
        for title, values in maps.items():
            series = [Series(data.coordinates[0], values, style="dots")]
            x = with_unit("x", data.units)
            yield chart(series, title=f"{title}, for {label}", x=x, y="", small=True)
    elif maps:
        plane = next(iter(planes(data, result.grid)))
        if time is None and not data._stationary:  # Such a map would have no places to show.
            return
        dense = not data._listed and np.isfinite(data.values[0]).any(axis=(0, 1)).mean() > 0.5
        times = None if time is None else np.array([time])
        yield f'<figure><figcaption>{escape(label)}</figcaption><div class="maps">'
        for place, (title, values) in enumerate(maps.items()):
            view = in_plane(values[None], data, plane, dense=dense, times=times)[0]
            colours = scale if scale and place < 2 else Scale.around_zero(view)
            yield f"<div>{title}{picture(view, colours, plane.aspect, title)}{colours.bar()}</div>"
        yield "</div></figure>"
