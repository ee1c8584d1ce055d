"""A picture of measurements, to see at a glance whether they were read as meant."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.figure import Figure, SubFigure
from PIL import Image

from percnn_jax._files.atomic import atomic_write
from percnn_jax._files.writers import Frames
from percnn_jax._report.text import printable, with_unit

_SNAPSHOTS = 5
_MAX_FIELDS = 6
_MAX_POINTS = 600
_MARK = {"Software": "percnn show"}
_COLOURS = colormaps["viridis"].with_extremes(bad="#bbbbbb")


def is_preview(path: Path) -> bool:
    try:
        with Image.open(path) as image:
            return _MARK.items() <= image.info.items()
    except OSError:
        return False


def write_preview(frames: Frames, path: Path, *, overwrite: bool) -> None:
    """A row for each field. Grey marks what wasn't measured."""
    names = frames.fields[:_MAX_FIELDS]
    figure = Figure(figsize=(12, 3.2 * len(names)), layout="constrained")
    draw = _profiles if len(frames.coordinates) == 1 else _snapshots
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        for number, row in enumerate(figure.subfigures(len(names), squeeze=False)[:, 0]):
            label = printable(with_unit(names[number], frames.units))
            draw(row, frames, number, label)
        with atomic_write(path, overwrite=overwrite) as file:
            figure.savefig(file, format="png", dpi=100, metadata=_MARK)


def _spread(length: int, count: int) -> np.ndarray:
    return np.unique(np.linspace(0, length - 1, count).round().astype(int))


def _time(t: float, units: Mapping[str, str]) -> str:
    return f"t = {t:.5g} {units.get('t', '')}".strip()


def _profiles(row: SubFigure, frames: Frames, field: int, label: str) -> None:
    t, (x,), values, units = frames.t, frames.coordinates, frames.values[:, field], frames.units
    lines, histories, whole = row.subplots(1, 3)
    for i in _spread(len(t), _SNAPSHOTS):
        known = np.isfinite(values[i])
        lines.plot(x[known], values[i, known], ".-", ms=4, lw=1, label=_time(t[i], units))
    for i in _spread(len(x), _SNAPSHOTS):
        known = np.isfinite(values[:, i])
        histories.plot(
            t[known], values[known, i], ".-", ms=4 * (len(t) < 200), lw=1, label=f"x = {x[i]:.4g}"
        )
    times, places = _spread(len(t), _MAX_POINTS), _spread(len(x), _MAX_POINTS)
    mesh = whole.pcolormesh(
        _edges(x[places]), _edges(t[times]), values[np.ix_(times, places)], cmap=_COLOURS
    )
    row.colorbar(mesh, ax=whole, label=label)
    for axes, name in ((lines, "x"), (histories, "t")):
        axes.set(xlabel=with_unit(name, units), ylabel=label)
        axes.legend(fontsize="small")
    whole.set(xlabel=with_unit("x", units), ylabel=with_unit("t", units))


def _edges(points: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    steps = np.diff(points) if len(points) > 1 else np.ones(1)
    return np.concatenate(
        [points[:1] - steps[0] / 2, points + np.append(steps, steps[-1])[: len(points)] / 2]
    )


def _snapshots(row: SubFigure, frames: Frames, field: int, label: str) -> None:
    t, values, units = frames.t, frames.values[:, field], frames.units
    x, y, *z = frames.coordinates
    if z:
        values, label = values[..., len(z[0]) // 2], f"{label} at z = {z[0][len(z[0]) // 2]:.4g}"
    times, across, up = (
        _spread(len(t), _SNAPSHOTS),
        _spread(len(x), _MAX_POINTS),
        _spread(len(y), _MAX_POINTS),
    )
    views = values[np.ix_(times, across, up)]
    known = views[np.isfinite(views)]
    lowest, highest = (known.min(), known.max()) if known.size else (0, 1)
    panels = row.subplots(1, len(times), sharex=True, sharey=True, squeeze=False)[0]
    for axes, time, view in zip(panels, t[times], views):
        edges = _edges(x[across]), _edges(y[up])
        mesh = axes.pcolormesh(*edges, view.T, cmap=_COLOURS, vmin=lowest, vmax=highest)
        aspect = np.clip(np.ptp(edges[1]) / np.ptp(edges[0]), 0.25, 2.5)
        axes.set(title=_time(time, units), xlabel=with_unit("x", units), box_aspect=aspect)
    panels[0].set_ylabel(with_unit("y", units))
    row.colorbar(mesh, ax=panels, label=label, shrink=0.8)
