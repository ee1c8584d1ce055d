"""What was understood of the measurements, in words."""

import numpy as np

from percnn_jax._data.domain import ends_meet
from percnn_jax._data.faults import spikes
from percnn_jax._data.inputs import Input
from percnn_jax._data.lattice import is_even
from percnn_jax._data.measurements import Data, conditions_of
from percnn_jax._data.noise import estimate_noise, noise_of_list
from percnn_jax._numerics.boundaries import AXES

_MANY = 10**6


def describe(data: Data, *, walls: bool = True) -> list[str]:
    """Lines to show before training. Without `walls`, they say nothing of the boundary."""

    def unit(name: str) -> str:
        return f" {data.units[name]}" if name in data.units else ""

    fields = np.moveaxis(data.values, 2, 0)
    ranges = (f"{name} ({_range(u)}{unit(name)})" for name, u in zip(data.fields, fields))
    axes = "; ".join(_positions(name, p, unit(name)) for name, p in zip(AXES, data.coordinates))
    levels = _noise(data)
    noise = (
        f"{name} about {rounded(level, 2)}"
        + (f" ({100 * level / spread:.2g}% of its spread)" if 0 < level < 0.99 * spread else "")
        for name, level, spread in zip(data.fields, levels, map(np.nanstd, fields))
    )
    inputs = (_input(name, input, unit(name)) for name, input in data.inputs.items())
    sensors = (
        f"Grid: {' × '.join(map(str, data.shape))} points; {axes}"
        if data.regular
        else f"Sensors: {_count_positions(data)} position(s); {axes}"
    )
    return [
        f"Fields: {', '.join(ranges)}",
        *([f"Inputs: {', '.join(inputs)}"] if data.inputs else []),
        *([f"With no position: {', '.join(data.quantities)}"] if data.quantities else []),
        *([sensors] if data.quantities != data.fields else []),
        *([f"Region: {data.mask.sum()} of these points"] if data.mask is not None else []),
        f"Times: {_times(data.t, unit('t'))}",
        *([f"Boundary: {_walls(data)}"] if walls else []),
        f"Trajectories: {len(data.values)}",
        *([f"Conditions: {', '.join(data.conditions)}"] if data.conditions else []),
        f"Missing: {_missing(data)}",
        f"Noise: {', '.join(noise)}",
        *([] if data.sigma is None else [f"Error bars: {_range(data.sigma)}"]),
        *(f"Note: {note}" for note in data.notes),
    ]


def _noise(data: Data) -> np.ndarray:
    """Without wild values, and from the middle of a long or large record."""
    if data._listed:
        return noise_of_list(data)
    if not data.regular:
        return estimate_noise(data.values, (data.t, *data.coordinates))
    middle = (slice(max(n // 2 - 64, 0), n // 2 + 64) for n in data.shape)
    values = data.values[:, :32, :, *middle] if data.values.size > _MANY else data.values
    wild = np.stack([spikes(field) for field in np.moveaxis(values, 2, 0)], axis=2)
    return estimate_noise(np.where(wild, np.nan, values))


def sensed(data: Data) -> np.ndarray:
    """The positions at which something was measured at some time."""
    return ~np.isnan(data.values).all(axis=(0, 1, 2))


def _count_positions(data: Data) -> int:
    if data.positions is None:
        return int(np.count_nonzero(sensed(data)))
    read = np.isfinite(data.values).any(axis=2).reshape(data.positions.shape[:3])
    return len(np.unique(data.positions[read], axis=0))


def rounded(number: float, digits: int = 3) -> str:
    """Such as 2030, where the plain format would give 2.03e+03."""
    return f"{float(f'{number:.{digits}g}'):g}"


def _range(values: np.ndarray) -> str:
    return f"{rounded(np.nanmin(values))} to {rounded(np.nanmax(values))}"


def _positions(name: str, points: np.ndarray, unit: str) -> str:
    span = f"{name} from {points[0]:.4g} to {points[-1]:.4g}{unit}"
    if is_even(points):
        return f"{span} in steps of {points[1] - points[0]:.4g}"
    if len(points) <= 8:
        return f"{name} = {', '.join(f'{p:.4g}' for p in points)}{unit}"
    return f"{span}, unevenly"


def _input(name: str, input: Input, unit: str) -> str:
    if not input.axes:
        return f"{name} = {input.values:.4g}{unit}"
    return f"{name}({', '.join(input.axes)}) ({_range(input.values)}{unit})"


def _missing(data: Data) -> str:
    """Outside a mask, and between scattered sensors, there is nothing to miss."""
    places = data.mask if data.regular else sensed(data)
    values = data.values if places is None else data.values[..., places]
    if data.quantities and data.quantities != data.fields:  # Each may have its own times, too.
        values = values[:, :, [name not in data.quantities for name in data.fields]]
        values = values[:, np.isfinite(values).swapaxes(0, 1).reshape(len(data.t), -1).any(axis=1)]
    missing = np.count_nonzero(np.isnan(values))
    if not data._stationary or (not data.regular and missing > values.size / 2):
        return f"the positions change, and {values.size - missing} values were measured in all"
    share = f"{missing} of {values.size} values ({100 * missing / values.size:.3g}%)"
    return share if missing else "none"


def _times(t: np.ndarray, unit: str) -> str:
    if len(t) == 1:
        return f"1 snapshot, at {t[0]:.6g}{unit}"
    gaps = np.diff(t)
    even = np.ptp(gaps) <= 1e-3 * gaps.max()
    steps = f"every {gaps.mean():.4g}" if even else f"{gaps.min():.4g} to {gaps.max():.4g} apart"
    return f"{len(t)} snapshots from {t[0]:.6g} to {t[-1]:.6g}{unit}, {steps}"


def _walls(data: Data) -> str:
    boundary = conditions_of(data)
    text = data.boundary + (f"; {data.geometry}" if data.geometry != "cartesian" else "")
    if boundary.centre:
        return f"{text}, from the centre to a wall at x = {data.extent[0][1]:.4g}"
    walled = [axis for axis, wraps in enumerate(boundary.periodic) if not wraps]
    if not walled:
        return text
    walls = ("{} = {:.4g} and {:.4g}".format(AXES[axis], *data.extent[axis]) for axis in walled)
    if all(ends_meet(data.coordinates[axis], data.extent[axis]) for axis in walled):
        where = "on the outermost points, "
    else:
        beyond = data.wall == "face" and data.quantities != data.fields
        where = "beyond the outermost points, " if beyond else ""
    return f"{text}; walls {where}at {', '.join(walls)}"
