"""Where the measurements contradict the boundary that was named for them."""

from collections.abc import Iterator

import numpy as np

from percnn_jax._data.domain import fills, gaps
from percnn_jax._data.measurements import Data, conditions_of
from percnn_jax._numerics.boundaries import AXES, Wall

_DEPTH = 4  # Points looked at from each end.
_MIN_POINTS = 12


def boundary_warnings(data: Data) -> list[str]:
    """Where the data clearly contradicts its boundary. Doubtful cases are passed over."""
    if data._listed:
        return []
    boundary = conditions_of(data)
    warnings: list[str] = []
    for index, name in enumerate(data.fields):
        # An initial state need not obey the boundary, so the first snapshot is left out.
        field = data.values[:, 1:, index]
        if name in data.quantities or not np.isfinite(field).any():
            continue
        scale = max(np.nanstd(field), 1e-6 * np.nanmax(abs(field)))
        for axis, sides in enumerate(boundary.of(name)):
            lines = np.moveaxis(field, 2 + axis, -1).reshape(-1, data.shape[axis])
            points, ends = data.coordinates[axis], data.extent[axis]
            if len(points) < _MIN_POINTS or not fills(points, ends, sides is None):
                continue
            if sides is None:
                warnings += _seam(lines, scale, name, AXES[axis])
                continue
            for side, (wall, gap) in enumerate(zip(sides, gaps(points, ends))):
                if wall.expressions or (boundary.centre and side == 0):
                    continue
                inward = lines[:, ::-1] if side else lines
                if finding := _wall(inward, wall, abs(gap), data.spacing[axis], scale):
                    place = f"{name} " * (len(data.fields) > 1) + AXES[axis] + "-+"[side]
                    warnings.append(_wall_warning(name, place, *finding))
    return warnings


def _seam(lines: np.ndarray, scale: float, name: str, axis: str) -> Iterator[str]:
    """A seam is suspect if the step across it dwarfs the steps beside it."""
    steps = np.diff(np.roll(lines, _DEPTH, axis=1)[:, : 2 * _DEPTH]) ** 2
    counts = np.isfinite(steps).sum(axis=0)
    if counts.min() == 0:
        return
    sizes = np.sqrt(np.nansum(steps, axis=0) / counts)
    jump, beside = sizes[_DEPTH - 1], np.delete(sizes, _DEPTH - 1).max()
    if jump > (2.5 + 3 / np.sqrt(counts.min())) * beside and jump > 0.1 * scale:
        yield (
            f"{name} jumps by about {jump:.2g} between the two ends of the {axis} axis, but by "
            f"{beside:.2g} at most between the points beside them. The axis doesn't look "
            f"periodic: '{axis} = neumann' or '{axis} = dirichlet(value)' may fit, or "
            f"'{axis} = open' if the view is cropped."
        )


def _wall(
    lines: np.ndarray, wall: Wall, gap: float, step: float, scale: float
) -> tuple[str, str] | None:
    """What is wrong at a wall `gap` spacings beyond the first column, and what fits instead."""
    inward = lines[np.isfinite(lines[:, :_DEPTH]).all(axis=1), :_DEPTH]
    if not len(inward):
        return None
    # Extrapolate to the wall. How much the degree matters shows how well the data is resolved.
    weights = [
        np.linalg.pinv(np.vander(gap + np.arange(count), count, increasing=True))[:2]
        for count in (2, 3, 4)
    ]
    value, slope = np.stack([w @ inward[:, : w.shape[1]].T for w in weights], axis=1)
    slope = -slope / step
    norm = abs(wall.a) + abs(wall.b) / step
    misfit = (wall.a * value + wall.b * slope - wall.value) / norm
    gain = np.linalg.norm(wall.a * weights[0][0] - wall.b * weights[0][1] / step) / norm

    # The mean over lines finds a steady offset under noise; the RMS finds one that changes sign.
    # Errors may persist from snapshot to snapshot, so the mean's own roughness is its noise.
    noise = _roughness(lines)
    mean = np.nansum(lines, axis=0) / np.isfinite(lines).sum(axis=0).clip(min=1)
    noise_of_mean = max(_roughness(mean), noise / np.sqrt(len(inward)))
    if _roughness(mean) > 0.1 * scale or (wall.b and _rms(misfit[0]) > 0.4 * scale + 3 * noise):
        return None  # The profile may well turn between two points.
    steady = abs(misfit[:2].mean(axis=1)).min() > 2 * abs(np.diff(misfit.mean(axis=1))).max()
    steady &= abs(misfit[0].mean()) > 4.5 * gain * noise_of_mean
    varying = _rms(misfit[1]) > 2 * _rms(np.diff(misfit, axis=0))
    varying &= _rms(misfit[0]) > 4 * gain * noise
    size = _rms(misfit[0]) if varying else abs(misfit[0].mean())
    if not (steady or varying) or size < (0.02 if wall.b else 0.1) * scale:
        return None

    level = _rounded(value[0].mean(), 0.05 * scale)
    if value[0].std() < 0.1 * scale + 1.5 * np.linalg.norm(weights[0][0]) * noise:
        fits = f"dirichlet({level:g})"
    elif _rms(slope[1]) * step < 0.02 * scale + 4 * noise and not wall.b:
        fits = "neumann"
    elif slope[1].std() < 0.2 * abs(slope[1].mean()):
        fits = f"neumann({slope[1].mean():.2g})"
    else:
        fits = ""
    if not wall.b:
        return f"lies about {size:.2g} away from the value {wall.value / wall.a:g}", fits
    if not wall.a:
        return f"has a slope about {size / step:.2g} away from {wall.value / wall.b:g}", fits
    return "doesn't obey the Robin condition", fits


def _wall_warning(name: str, place: str, problem: str, fits: str) -> str:
    unknown = f"If this edge is driven or the view is cropped, use '{place} = open'."
    remedy = f"'{place} = {fits}' would fit." if fits else f"Check --wall. {unknown}"
    return f"At the {place.split()[-1]} wall, {name} {problem}. {remedy}"


def _roughness(lines: np.ndarray) -> float:
    """The size of the white noise that would give these third differences."""
    return _rms(np.diff(lines, 3)) / np.sqrt(20)


def _rms(samples: np.ndarray) -> float:
    known = samples[np.isfinite(samples)]
    return float(np.sqrt(np.mean(known**2))) if known.size else np.inf


def _rounded(number: float, tolerance: float) -> float:
    """The simplest number within `tolerance`."""
    candidates = (0.0, *(float(f"{number:.{figures}g}") for figures in range(1, 7)))
    return next((c for c in candidates if abs(c - number) <= tolerance), float(number))
