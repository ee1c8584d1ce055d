"""Measured against predicted, for the first trajectory."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from percnn_jax._data.measurements import Data
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.grid import Grid
from percnn_jax._posterior.sensors import Sensors
from percnn_jax._report.charts import Series, chart
from percnn_jax._report.images import Scale, animation, picture
from percnn_jax._report.text import escape, with_unit
from percnn_jax._tasks.result import Result

_SNAPSHOTS = 5
_FILM_FRAMES = 40


class Plane(NamedTuple):
    """A 2D view: the whole of a 2D grid, or a slice through the middle of a 3D one."""

    caption: str
    aspect: float
    of_data: tuple[slice | int, ...]
    of_model: tuple[slice | int, ...]


class Comparison(NamedTuple):
    """One field, in arrays `(time, *space)`. A field that wasn't measured has only NaN there."""

    name: str
    t: np.ndarray
    measured: np.ndarray
    predicted: np.ndarray
    """On the model's grid."""
    residual: np.ndarray
    film: np.ndarray
    """The prediction at evenly spaced times."""
    units: Mapping[str, str]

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
        spread = np.linspace(0, len(self.seen) - 1, _SNAPSHOTS).round().astype(int)
        return self.seen[np.unique(spread)]

    def filmed(self, frames: np.ndarray) -> np.ndarray:
        """Of frames at the measured times, the nearest to each frame of the film."""
        times = np.linspace(self.t[0], self.t[-1], len(self.film))
        return frames[self.seen[np.abs(times[:, None] - self.t[self.seen]).argmin(axis=1)]]


def compare(result: Result, data: Data) -> list[Comparison]:
    present = np.isfinite(data.values[0]).reshape(len(data.t), -1).any(axis=1)
    t, values = data.t[present], data.values[0, present]
    # One rollout serves every figure, because each new length would be compiled afresh.
    frames = result.predict(np.append(t, np.linspace(t[0], t[-1], _FILM_FRAMES)))
    sampler, comparisons = Sensors.of(data, result.grid), []
    for name, field in zip(result.fields, frames.swapaxes(0, 1)):
        predicted, film = np.split(field, [len(t)])
        fitted = sampler.read(predicted, np)
        measured = values[:, data.fields.index(name)] if name in data.fields else fitted * np.nan
        residual = measured - fitted
        comparisons.append(Comparison(name, t, measured, predicted, residual, film, data.units))
    return comparisons


def planes(data: Data, grid: Grid) -> Iterator[Plane]:
    names = [escape(with_unit(name, data.units)) for name in AXES]
    for cut in (2, 1, 0) if data.ndim == 3 else (None,):
        across, up = (axis for axis in range(data.ndim) if axis != cut)
        caption = f"{names[across]} runs across and {names[up]} upwards"
        aspect = float(np.clip(np.ptp(data.extent[across]) / np.ptp(data.extent[up]), 0.4, 4))
        of_data: list[slice | int] = [slice(None)] * data.ndim
        of_model = of_data.copy()
        if cut is not None:
            of_data[cut] = middle = data.shape[cut] // 2
            position = data.coordinates[cut][middle]
            of_model[cut] = int(np.abs(grid.coordinates[cut] - position).argmin())
            caption = f"The slice at {AXES[cut]} = {position:.4g}: {caption}"
        yield Plane(caption, aspect, tuple(of_data), tuple(of_model))


def field_figures(field: Comparison, data: Data, grid: Grid) -> Iterator[str]:
    if data.ndim == 1:
        yield _profiles(field, data, grid)
        yield _space_time(field)
        return
    first, *others = planes(data, grid)
    yield from (_snapshots(field, plane) for plane in (first, *others))
    yield _film(field, first)


def residual_chart(field: Comparison, noise: float | None) -> str:
    t = field.t[field.seen]
    rms = np.sqrt(np.nanmean(field.residual[field.seen].reshape(len(t), -1) ** 2, axis=1))
    series = [Series(t, rms, "residual"), Series(t, rms, style="dots"), Series(t[:1], [0])]
    if noise:
        series.append(Series(t[[0, -1]], [noise] * 2, "estimated noise", 5, "dashes"))
    return chart(series, title=field.label(field.name), x=field.label("t"), y="root mean square")


def _profiles(field: Comparison, data: Data, grid: Grid) -> str:
    series = []
    for colour, i in enumerate(field.snapshots):
        series += [
            Series(data.coordinates[0], field.measured[i], "", colour, "dots"),
            Series(
                grid.coordinates[0], field.predicted[i], f"t = {field.time(field.t[i])}", colour
            ),
        ]
    title = "Dots are measured, and lines predicted"
    return chart(series, title=title, x=field.label("x"), y=field.label(field.name))


def _space_time(field: Comparison) -> str:
    scale, errors = Scale.spanning(field.measured, field.film), Scale.around_zero(field.residual)
    maps = [
        ("Measured", field.filmed(field.measured), scale),
        ("Predicted", field.film, scale),
        ("Residual", field.filmed(field.residual), errors),
    ]
    cells = "".join(
        f"<div>{label}{picture(values.T, colours, 1.3, label)}{colours.bar()}</div>"
        for label, values, colours in maps
        if np.isfinite(values).any()
    )
    span = f"from {field.t[0]:.4g} to {field.time(field.t[-1])}"
    caption = escape(f"{field.label('x')} runs across, and t upwards {span}")
    return f'<figure><figcaption>{caption}</figcaption><div class="maps">{cells}</div></figure>'


def _snapshots(field: Comparison, plane: Plane) -> str:
    measured, residual = (
        a[field.snapshots][:, *plane.of_data] for a in (field.measured, field.residual)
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
            cells = (picture(view, colours, plane.aspect, label) for view in views)
            rows.append(f"<th>{label}{colours.bar()}</th><td>{'</td><td>'.join(cells)}</td>")
    return (
        f'<figure><figcaption>{plane.caption}</figcaption><table class="snapshots" '
        f'style="max-width:{10 + 12 * len(times)}rem">'
        f"<tr>{'</tr><tr>'.join(rows)}</tr></table></figure>"
    )


def _film(field: Comparison, plane: Plane) -> str:
    panels = [field.filmed(field.measured)[:, *plane.of_data], field.film[:, *plane.of_model]]
    panels = [panel for panel in panels if np.isfinite(panel).any()]
    what = "The nearest snapshot (left) and the prediction" if panels[1:] else "The prediction"
    caption = escape(f"{what}, from t = {field.t[0]:.4g} to {field.time(field.t[-1])}")
    scale = Scale.spanning(*panels)
    image = animation(panels, scale, plane.aspect, f"Animation of {field.name}")
    return (
        f'<figure style="max-width:{17 * len(panels)}rem"><figcaption>{caption}</figcaption>'
        f"{image}{scale.bar()}</figure>"
    )
