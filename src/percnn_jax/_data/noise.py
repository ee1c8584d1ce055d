"""The noise level, estimated without a model."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

_ORDERS = (1, 2, 4)
_MIN_SAMPLES = 30
_FEWEST_SAMPLES = 4  # Where there is nothing better.
_MOST_SAMPLES = 100_000


def estimate_noise(values: np.ndarray, axes: Sequence[np.ndarray] | None = None) -> np.ndarray:
    """Each field's noise, as a standard deviation, from `(trajectory, time, field, *space)`.

    High differences cancel a smooth signal and keep white noise. Coarse snapshots may be smooth
    only in time or only in space, so each set of axes is tried. What is left of the signal can
    only raise an estimate, so the lowest is taken. Uneven sensors need their `axes`: t, x, ...
    """
    return np.array([_noise(values[:, :, field], axes) for field in range(values.shape[2])])


def _noise(values: np.ndarray, axes: Sequence[np.ndarray] | None) -> float:
    samples = [_level(d) for d in _between_neighbours(values) if d.size >= _MIN_SAMPLES]
    if axes is not None or not samples or np.isnan(values).mean() > 0.5:
        axes = axes or [np.arange(float(size)) for size in values.shape[1:]]
        few = _MIN_SAMPLES if samples else _FEWEST_SAMPLES
        samples += [_level(d) for d in _between_present(values, axes) if d.size >= few]
    if samples:
        return min(samples)[1]
    return float(np.nanstd(values)) if np.isfinite(values).any() else 0.0


def _level(differences: np.ndarray) -> tuple[float, float]:
    """An upper bound to rank by, so that a small sample doesn't win by luck, and the level."""
    level = math.sqrt(np.mean(differences**2))
    return level * (1 + 3 / math.sqrt(differences.size)), level


def _between_neighbours(values: np.ndarray) -> Iterator[np.ndarray]:
    """Differences along sets of axes, scaled so that white noise keeps its size."""
    axes = [axis for axis in range(1, values.ndim) if values.shape[axis] > 1]
    choices = [*((axis,) for axis in axes), tuple(a for a in axes if a > 1), tuple(axes)]
    for along, order in itertools.product(filter(None, dict.fromkeys(choices)), _ORDERS):
        differences, gain = values, 1.0
        for axis in along:
            n = min(order, values.shape[axis] - 1)
            differences = np.diff(differences, n, axis=axis)
            gain *= math.comb(2 * n, n)
        yield differences[np.isfinite(differences)] / math.sqrt(gain)


def _between_present(values: np.ndarray, axes: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """The same along each axis for the values that are present, however far apart they lie."""
    for axis, points in enumerate(axes, start=1):
        lines = np.moveaxis(values, axis, -1).reshape(-1, len(points))
        line, place = np.nonzero(np.isfinite(lines))
        for order in _ORDERS:
            starts = np.flatnonzero(line[order:] == line[:-order])
            starts = starts[:: 1 + len(starts) // _MOST_SAMPLES]
            runs = starts[:, None] + np.arange(order + 1)
            x = points[place[runs]]
            x = x / np.ptp(x, axis=1, keepdims=True)
            # Divided differences cancel every polynomial below their order.
            weights = 1 / (x[:, :, None] - x[:, None] + np.eye(order + 1)).prod(axis=2)
            weights /= np.linalg.norm(weights, axis=1, keepdims=True)
            yield (weights * lines[line[runs], place[runs]]).sum(axis=1)
