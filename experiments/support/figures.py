"""The paper's kinds of figure: snapshots side by side, the error's growth, and a Pareto front."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.ndimage import map_coordinates


def snapshots(
    path: Path, rows: Mapping[str, Sequence[np.ndarray | None]], titles: Sequence[str]
) -> None:
    """One field in 2D, or two of its isosurfaces in 3D. The last row sets the colour scale."""
    *_, reference = rows.values()
    low, high = np.min(reference), np.max(reference)  # type: ignore[arg-type]
    solid = np.ndim(reference[0]) == 3  # type: ignore[arg-type]
    figure = Figure(figsize=(2.3 * len(titles) + 1, 2.3 * len(rows)), layout="constrained")
    image = None
    for row, (label, frames) in enumerate(rows.items()):
        for column, (title, frame) in enumerate(zip(titles, frames)):
            place = (len(rows), len(titles), row * len(titles) + column + 1)
            axes = figure.add_subplot(
                *place, projection="3d" if solid and frame is not None else None
            )
            axes.set(xticks=[], yticks=[], title=title if row == 0 else "")
            if column == 0 and not solid:
                axes.set_ylabel(label)
            elif column == 0:
                axes.annotate(
                    label, (-0.1, 0.5), xycoords="axes fraction", rotation=90, va="center"
                )
            if frame is None:
                axes.text(0.5, 0.5, "not measured", ha="center", color="gray")
                axes.set_frame_on(False)
            elif solid:
                _isosurfaces(axes, frame, low, high)
            else:
                image = axes.imshow(frame.T, origin="lower", vmin=low, vmax=high, cmap="magma")
    if image:
        figure.colorbar(image, ax=figure.axes, shrink=0.6)
    _save(figure, path)


def error_growth(
    path: Path,
    times: np.ndarray,
    curves: Mapping[str, np.ndarray],
    trained_until: float | None = None,
) -> None:
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, curve in curves.items():
        axes.semilogy(times[1:], curve[1:], label=label)
    if trained_until is not None:
        axes.axvline(trained_until, color="gray", linestyle="--", label="end of training")
    axes.set(xlabel="t", ylabel="accumulative RMSE")
    figure.legend(frameon=False, loc="outside right upper")
    _save(figure, path)


def pareto_front(
    path: Path, fronts: Mapping[str, Sequence[tuple[int, float]]], chosen: Mapping[str, int]
) -> None:
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    for field, front in fronts.items():
        sizes, errors = np.transpose(front)
        (line,) = axes.semilogy(sizes, np.maximum(errors, 1e-3), "o-", label=f"{field}_t")
        axes.axvline(chosen[field], color=line.get_color(), linestyle="--")
    axes.set(
        xlabel="terms (dashed: chosen on the measurements)", ylabel="error on the reconstruction"
    )
    axes.legend(frameon=False)
    _save(figure, path)


def _isosurfaces(axes: Any, frame: np.ndarray, low: float, high: float) -> None:
    """Both go into one collection, since only there are faces drawn from back to front."""
    faces, colours = [], []
    for share, colour in ((0.4, to_rgba("tab:blue", 0.15)), (0.65, to_rgba("tab:red", 1.0))):
        if frame.min() < (level := low + share * (high - low)) < frame.max():
            faces.append(surface(frame, level) / frame.shape)
            colours += [colour] * len(faces[-1])
    if faces:
        style = {"facecolors": colours, "linewidth": 0, "antialiased": False, "shade": True}
        axes.add_collection3d(Poly3DCollection(np.concatenate(faces), **style))
    axes.set(xlim=(0, 1), ylim=(0, 1), zlim=(0, 1), zticks=[])


def surface(frame: np.ndarray, level: float) -> np.ndarray:
    """Quadrilaterals `(face, corner, axis)` on which the field has this level, in grid cells.

    They are the faces between the cells above and below it, moved onto it by a Newton step.
    """
    faces, square = [], np.array([[0.5, -0.5, -0.5], [0.5, 0.5, -0.5], [0.5] * 3, [0.5, -0.5, 0.5]])
    for axis in range(3):
        crossings = np.diff((frame > level).astype(int), axis=axis)
        corners = np.roll(square, axis, axis=1)
        faces += [np.argwhere(crossings == sign)[:, None] + corners[::sign] for sign in (1, -1)]
    points = np.moveaxis(np.concatenate(faces), -1, 0)
    value, *slopes = (
        map_coordinates(array, points, order=1, mode="nearest")
        for array in (frame, *np.gradient(frame))
    )
    step = (level - value) * np.array(slopes) / (np.square(slopes).sum(axis=0) + 1e-300)
    return np.moveaxis(points + step.clip(-0.5, 0.5), 0, -1)


def _save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100, bbox_inches="tight")
