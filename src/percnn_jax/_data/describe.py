"""What was understood of the measurements, in words."""

import numpy as np

from percnn_jax._data.measurements import Data
from percnn_jax._data.noise import estimate_noise
from percnn_jax._numerics.boundaries import AXES, Boundary


def describe(data: Data, *, walls: bool = True) -> list[str]:
    """Lines to show before training. Without `walls`, they say nothing of the boundary."""

    def unit(name: str) -> str:
        return f" {data.units[name]}" if name in data.units else ""

    fields = np.moveaxis(data.values, 2, 0)
    ranges = (
        f"{name} ({np.nanmin(u):.3g} to {np.nanmax(u):.3g}{unit(name)})"
        for name, u in zip(data.fields, fields)
    )
    axes = (
        f"{name} from {points[0]:.4g} to {points[-1]:.4g}{unit(name)} in steps of {step:.4g}"
        for name, points, step in zip(AXES, data.coordinates, data.spacing)
    )
    noise = (
        f"{name} about {level:.2g}"
        + (f" ({100 * level / spread:.2g}% of its spread)" if 0 < level < 0.99 * spread else "")
        for name, level, spread in zip(
            data.fields, estimate_noise(data.values), map(np.nanstd, fields)
        )
    )
    missing = np.count_nonzero(np.isnan(data.values))
    share = f"{missing} of {data.values.size} values ({100 * missing / data.values.size:.3g}%)"
    return [
        f"Fields: {', '.join(ranges)}",
        f"Grid: {' × '.join(map(str, data.shape))} points; {'; '.join(axes)}",
        f"Times: {_times(data.t, unit('t'))}",
        *([f"Boundary: {_walls(data)}"] if walls else []),
        f"Trajectories: {len(data.values)}",
        f"Missing: {share if missing else 'none'}",
        f"Noise: {', '.join(noise)}",
        *(f"Note: {note}" for note in data.notes),
    ]


def _times(t: np.ndarray, unit: str) -> str:
    gaps = np.diff(t)
    even = np.ptp(gaps) <= 1e-3 * gaps.max()
    steps = f"every {gaps.mean():.4g}" if even else f"{gaps.min():.4g} to {gaps.max():.4g} apart"
    return f"{len(t)} snapshots from {t[0]:.6g} to {t[-1]:.6g}{unit}, {steps}"


def _walls(data: Data) -> str:
    periodic = Boundary.parse(data.boundary, data.ndim).periodic
    walls = [
        f"{name} = {lower:.4g} and {upper:.4g}"
        for name, (lower, upper), wraps in zip(AXES, data.extent, periodic)
        if not wraps
    ]
    where = "on" if data.wall == "point" else "beyond"
    return data.boundary + (
        f"; walls {where} the outermost points, at {', '.join(walls)}" if walls else ""
    )
