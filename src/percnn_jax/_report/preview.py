"""A picture of measurements, to see at a glance whether they were read as meant."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from PIL import Image

from percnn_jax._data.inputs import Input
from percnn_jax._data.listing import Places, lattice_places
from percnn_jax._data.measurements import Data, places_of
from percnn_jax._data.quantities import over_time
from percnn_jax._files.atomic import atomic_write
from percnn_jax._readers.writers import Frames
from percnn_jax._report.coverage import Coverage, position, spread
from percnn_jax._report.text import printable, with_unit

_SNAPSHOTS = 5
_MAX_FIELDS = 6
_MAX_PROBES = 10
_MAX_INPUTS = 4
_MAX_POINTS = 600
_MANY = 100  # Readings that make a picture.
_MARK = {"Software": "percnn show"}
_COLOURS = colormaps["viridis"].with_extremes(bad="#bbbbbb")


def is_preview(path: Path) -> bool:
    try:
        with Image.open(path) as image:
            return _MARK.items() <= image.info.items()
    except OSError:
        return False


def write_preview(frames: Frames, data: Data | None, path: Path, *, overwrite: bool) -> None:
    """A row for each field, and one for the inputs. Grey marks what wasn't measured.

    The `data` add their domain, mask and inputs to the frames, if they could be read that far.
    """
    names = frames.fields[:_MAX_FIELDS]
    inputs = {name: given for name, given in (data.inputs if data else {}).items() if given.axes}
    count = len(names) + bool(inputs)
    figure = Figure(figsize=(12, 3.2 * count), layout="constrained")
    draw = _profiles if len(frames.coordinates) == 1 else _snapshots
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        rows = figure.subfigures(count, squeeze=False)[:, 0]
        for row, name, values in zip(rows, names, frames.values.swapaxes(0, 1)):
            label = printable(with_unit(name, frames.units))
            if data and name in data.quantities:
                _quantity(row, data, name, label)
            else:
                draw(row, frames, data, values, label)
        if inputs:
            _inputs(rows[-1], inputs, frames)
        with atomic_write(path, overwrite=overwrite) as file:
            figure.savefig(file, format="png", dpi=100, metadata=_MARK)


def _quantity(row: SubFigure, data: Data, name: str, label: str) -> None:
    axes = row.subplots()
    for values in over_time(data.values[:_MAX_PROBES, :, data.fields.index(name)]):
        axes.plot(data.t[np.isfinite(values)], values[np.isfinite(values)], ".-", ms=4, lw=1)
    axes.set(xlabel=with_unit("t", data.units), ylabel=label)


def _time(t: float, units: Mapping[str, str]) -> str:
    return f"t = {t:.5g} {units.get('t', '')}".strip()


def _places(frames: Frames, data: Data | None) -> Places:
    return places_of(data) if data else lattice_places(frames.coordinates, len(frames.t))


def _profiles(
    row: SubFigure, frames: Frames, data: Data | None, values: np.ndarray, label: str
) -> None:
    t, (x,), units, known = frames.t, frames.coordinates, frames.units, np.isfinite(values)
    coverage = Coverage.of(values, frames.coordinates)
    sensors = coverage.probes
    if not len(sensors) and coverage.dense and len(t) > 1:
        sensors = spread(len(x), _SNAPSHOTS)[:, None]
    along_x = bool(known.sum(axis=1).max() > 1 or len(t) == 1)
    along_t, along_both = len(sensors) > 0, len(t) > 1
    panels = iter(row.subplots(1, along_x + along_t + along_both, squeeze=False)[0])
    across = {"xlabel": with_unit("x", units)} | (
        {"xlim": _padded(*data.extent[0])} if data else {}
    )
    if along_x:
        axes = next(panels)
        for i in spread(len(t), _SNAPSHOTS):
            axes.plot(x[known[i]], values[i, known[i]], ".-", ms=4, lw=1, label=_time(t[i], units))
        axes.set(ylabel=label, **across)
        axes.legend(fontsize="small")
    if along_t:
        _histories(next(panels), frames, data, values, sensors, label)
    if along_both:
        axes = next(panels)
        if coverage.dense:
            drawn = _cells(axes, x, t, values.T)
        else:
            drawn = _dots(axes, x[:, None], t, values.T)
        row.colorbar(drawn, ax=axes, label=label)
        axes.set(ylabel=with_unit("t", units), **across)


def _histories(
    axes: Axes,
    frames: Frames,
    data: Data | None,
    values: np.ndarray,
    sensors: np.ndarray,
    label: str,
) -> None:
    t = frames.t
    for index in sensors[spread(len(sensors), _MAX_PROBES)]:
        record, where = values[:, *index], position(index, _places(frames, data), {})
        known = np.isfinite(record)
        axes.plot(t[known], record[known], ".-", ms=4 * (len(t) < 200), lw=1, label=where)
    axes.set(xlabel=with_unit("t", frames.units), ylabel=label)
    axes.legend(fontsize="x-small")


def _cells(
    axes: Axes, x: np.ndarray, y: np.ndarray, values: Float[np.ndarray, "x y"], **limits: Any
) -> Any:
    across, up = spread(len(x), _MAX_POINTS), spread(len(y), _MAX_POINTS)
    view = values[np.ix_(across, up)].T
    return axes.pcolormesh(_edges(x[across]), _edges(y[up]), view, cmap=_COLOURS, **limits)


def _dots(axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, **limits: Any) -> Any:
    """`x` and `y` broadcast against the values."""
    known = np.isfinite(values)
    x, y = (np.broadcast_to(axis, values.shape)[known] for axis in (x, y))
    return axes.scatter(x, y, 20, values[known], cmap=_COLOURS, **limits)


def _padded(lower: float, upper: float) -> tuple[float, float]:
    """So that a sensor on a wall is seen whole."""
    return lower - 0.02 * (upper - lower), upper + 0.02 * (upper - lower)


def _edges(points: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    steps = np.diff(points) if len(points) > 1 else np.ones(1)
    return np.concatenate(
        [points[:1] - steps[0] / 2, points + np.append(steps, steps[-1])[: len(points)] / 2]
    )


def _snapshots(
    row: SubFigure, frames: Frames, data: Data | None, values: np.ndarray, label: str
) -> None:
    t, units, mask = frames.t, frames.units, data.mask if data else None
    x, y, *z = frames.coordinates
    dense, probes = Coverage.of(values, frames.coordinates, data)
    count = min(len(t), _SNAPSHOTS - 2 * bool(len(probes)))
    panels = list(row.subplots(1, count + bool(len(probes)), squeeze=False)[0])
    if len(probes):
        _histories(panels.pop(0), frames, data, values, probes, label)
    if z and dense:
        middle = len(z[0]) // 2
        values, label = values[..., middle], f"{label} at z = {z[0][middle]:.4g}"
        mask = None if mask is None else mask[..., middle]
    # A few sensors that move cover little at any one time, so a picture gathers several.
    many = np.isfinite(values).sum() >= _MANY * len(t)
    spans = (
        spread(len(t), count)[:, None]
        if dense or len(probes) or many
        else np.array_split(range(len(t)), count)
    )
    views = [values[span] for span in spans]
    known = np.concatenate([view[np.isfinite(view)] for view in views])
    limits = {"vmin": known.min(), "vmax": known.max()} if known.size else {}
    for axes, span, view in zip(panels, spans, views):
        if dense:
            drawn = _cells(axes, x, y, view[0], **limits)
        else:
            across, up, *_ = _places(frames, data)
            drawn = _dots(axes, across[span], up[span], view, **limits)
        if mask is not None and mask.ndim == 2:
            _outline(axes, _edges(x), _edges(y), mask)
        if data:
            axes.set(xlim=_padded(*data.extent[0]), ylim=_padded(*data.extent[1]))
        aspect = np.clip(np.ptp(axes.get_ylim()) / np.ptp(axes.get_xlim()), 0.25, 2.5)
        title = _time(t[span[0]], units) + f" to {t[span[-1]]:.5g}" * (len(span) > 1)
        axes.set(title=title, xlabel=with_unit("x", units), box_aspect=aspect)
        axes.tick_params(labelleft=axes is panels[0])
    panels[0].set_ylabel(with_unit("y", units))
    row.colorbar(drawn, ax=panels, label=label, shrink=0.8)


def _outline(axes: Axes, x: np.ndarray, y: np.ndarray, mask: np.ndarray) -> None:
    i, j = np.nonzero(np.diff(mask, axis=0))
    axes.vlines(x[i + 1], y[j], y[j + 1], "k", lw=1)
    i, j = np.nonzero(np.diff(mask, axis=1))
    axes.hlines(y[j + 1], x[i], x[i + 1], "k", lw=1)


def _inputs(row: SubFigure, inputs: Mapping[str, Input], frames: Frames) -> None:
    """Each against its first axis, at a few points of the others."""
    panels = row.subplots(1, min(len(inputs), _MAX_INPUTS), squeeze=False)[0]
    for axes, (name, (points, values)) in zip(panels, inputs.items()):
        role = next((role for role in points if role != "trajectory"), "trajectory")
        lines = np.moveaxis(values, list(points).index(role), 0).reshape(len(points[role]), -1)
        axes.plot(points[role], lines[:, spread(lines.shape[1], _SNAPSHOTS)], lw=1)
        if role == "t":
            axes.axvspan(frames.t[0], frames.t[-1], color="0.93", zorder=0, label="the record")
            axes.legend(fontsize="small")
        axes.set(
            title=f"The input {name}({', '.join(points)})",
            xlabel=with_unit(role, frames.units),
            ylabel=printable(with_unit(name, frames.units)),
        )
