"""The noise level, estimated without a model."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from percnn_jax._data.measurements import Data, places_of

_ORDERS = (1, 2, 4)
_MIN_SAMPLES = 30
_FEWEST_SAMPLES = 4  # Where there is nothing better.
_MOST_SAMPLES = 100_000
_PATCHES = 300


def estimate_noise(values: np.ndarray, axes: Sequence[np.ndarray] | None = None) -> np.ndarray:
    """Each field's noise, as a standard deviation, from `(trajectory, time, field, *space)`.

    High differences cancel a smooth signal and keep white noise. Coarse snapshots may be smooth
    only in time or only in space, so each set of axes is tried. What is left of the signal can
    only raise an estimate, so the lowest is taken. Uneven sensors need their `axes`: t, x, ...
    """
    return np.array([_noise(values[:, :, field], axes) for field in range(values.shape[2])])


def resolution(values: np.ndarray) -> float:
    """The step in which the readings come, as counts do. Zero if they show none."""
    some = values.ravel()[:: 1 + values.size // _MOST_SAMPLES]
    gaps = np.diff(np.unique(some[np.isfinite(some)]))
    gaps = np.sort(gaps[gaps > 1e-6 * gaps.sum()])[:_MIN_SAMPLES]  # Less is the computer's doing.
    if len(gaps) < _FEWEST_SAMPLES:
        return 0.0
    multiples = gaps / gaps[0]
    return float(gaps[0]) if np.allclose(multiples, multiples.round(), rtol=0, atol=0.1) else 0.0


def noise_of_list(data: Data) -> Float[np.ndarray, " field"]:
    """The same for scattered readings, from what a polynomial leaves among near neighbours.

    Time is weighed against space in several ways, so that the neighbours are those of one
    snapshot, those on one sensor's track, or both.
    """
    ages = (data.t - data.t[0]) / (np.ptp(data.t) or 1.0)
    length = np.ptp(data.extent, axis=1).max()
    values = data.values.reshape(*data.values.shape[:3], -1)
    levels = estimate_noise(values) if data._stationary else np.full(len(data.fields), np.inf)
    for field, own in enumerate(np.moveaxis(values, 2, 0)):
        trajectory = np.isfinite(own).sum(axis=(1, 2)).argmax()
        time, reading = np.nonzero(np.isfinite(own[trajectory]))
        known = own[trajectory, time, reading]
        levels[field] = min(levels[field], known.std())
        places = [
            x.reshape(len(x), -1)[time, reading] / length for x in places_of(data, trajectory)
        ]
        for weight, degree in itertools.product((100, 1, 0.1), (1, 2, 3)):
            points = np.column_stack([weight * ages[time], *places])
            levels[field] = min(levels[field], _left_by_polynomials(points, known, degree))
    return levels


def _left_by_polynomials(
    points: Float[np.ndarray, "reading axis"], values: Float[np.ndarray, " reading"], degree: int
) -> float:
    """The residuals' deviation, in patches with a few more readings than there are monomials."""
    from scipy.spatial import KDTree  # A look at other data need not wait for it.

    powers = itertools.product(range(degree + 1), repeat=points.shape[1])
    exponents = np.array([own for own in powers if sum(own) <= degree])
    count = len(exponents) + 2
    if len(values) < count + _MIN_SAMPLES:
        return math.inf
    centres = points[np.random.default_rng(0).permutation(len(points))[:_PATCHES]]
    _, near = KDTree(points).query(centres, count)
    offsets = points[near] - centres[:, None]
    offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True) + 1e-300
    basis, sizes, _ = np.linalg.svd((offsets[:, :, None] ** exponents).prod(axis=3))
    free = np.pad(sizes < 1e-9, [(0, 0), (0, 2)], constant_values=True)
    return math.sqrt(np.mean(np.einsum("prb,pr->pb", basis, values[near])[free] ** 2))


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
