"""Whether the last point of a periodic axis is the first one, stored again."""

import numpy as np

from percnn_jax._data.lattice import digits, is_even, spacing_of
from percnn_jax._errors import InputError

REACH = 4
"""How many points on each side of the seam are looked at."""

_SURE = 4.0  # Standard errors.


def check_seam(
    values: np.ndarray, axis: int, points: np.ndarray, name: str
) -> tuple[bool, list[str]]:
    """Whether to drop the last of `points`, and what to tell the user.

    `values` is `(trajectory, time, field, *space)`, and needs only the ends of the space `axis`.
    """
    repeated = _is_repeated(_rows(values, axis)) if len(points) >= 2 * REACH else None
    if repeated:
        return True, [f"The last {name} point repeats the first, and was dropped."]
    span = points[-1] - points[0]
    if repeated is None and digits(span) < digits(span + spacing_of(points)):
        return False, [
            f"The values don't show whether the last {name} point repeats the first, so it was "
            f"kept. Remove it if the period is {span:.6g}."
        ]
    return False, []


def join_ends(values: np.ndarray, axis: int, points: np.ndarray, name: str) -> np.ndarray:
    """Without the last of `points`, which a stated period puts in the same place as the first."""
    if is_even(points) and len(points) >= 2 * REACH and _is_repeated(_rows(values, axis)) is False:
        step = spacing_of(points)
        raise InputError(
            f"The periodic {name} axis has {len(points)} distinct points {step:g} apart, so its "
            f"domain must be {len(points) * step:g} long, not {points[-1] - points[0]:g}."
        )
    lines = np.moveaxis(values, 3 + axis, 0)
    first = np.where(np.isnan(lines[:1]), lines[-1:], lines[:1])
    return np.moveaxis(np.concatenate([first, lines[1:-1]]), 0, 3 + axis)


def _rows(values: np.ndarray, axis: int) -> np.ndarray:
    """Lines across the seam, `(line, time, 2 * REACH)`, with each field on the same scale."""
    ends = np.take(values, np.arange(-REACH, REACH), axis=3 + axis, mode="wrap")
    lines = np.moveaxis(ends, (2, 1, 3 + axis), (0, -2, -1))
    lines = lines.reshape(len(lines), -1, *lines.shape[-2:])
    scales = [np.sqrt(_mean(np.diff(field) ** 2)) for field in lines]
    return np.concatenate([field / (scale or 1.0) for field, scale in zip(lines, scales)])


def _is_repeated(rows: np.ndarray) -> bool | None:
    """`None` when the values cannot tell."""
    before, last, first, after = rows[..., REACH - 2 : REACH + 2].T
    seam, left, right = (last - first) ** 2, (last - before) ** 2, (after - first) ** 2
    step = min(_mean(left), _mean(right))
    if step < 1e-12:
        return None
    offsets = np.arange(-REACH, REACH)
    distinct = _roughness(rows, offsets)
    repeated = _roughness(rows, offsets + (offsets < 0))
    equal = _mean(seam) < 1e-8 * step
    if _mean((after - before) ** 2) < step / 2:
        # A peak between the two ends makes them equal too. Only smoothness tells them apart.
        if equal and _mean(repeated) < _mean(distinct) / 100:
            return True
    elif equal or (
        # Two noisy copies: they differ by white noise, and by less than the slope would give.
        _is_white(last - first)
        and min(_score(left - seam), _score(right - seam)) > _SURE
        and _score((last - before) * (after - first)) > _SURE / 2
        and _score(distinct - repeated) > 1
    ):
        return True
    return False if _score(repeated - distinct) > _SURE / 2 else None


def _is_white(samples: np.ndarray) -> bool:
    """Whether neighbours along both axes are unrelated."""
    related = max(_mean(samples[1:] * samples[:-1]), _mean(samples[:, 1:] * samples[:, :-1]))
    return related < 0.35 * _mean(samples**2)


def _roughness(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """What a quartic through each row leaves over, were the points at these positions."""
    basis = np.vander(positions / REACH, 5)
    return np.sum((rows - rows @ (basis @ np.linalg.pinv(basis))) ** 2, axis=-1)


def _mean(samples: np.ndarray) -> float:
    known = samples[np.isfinite(samples)]
    return float(known.mean()) if known.size else 0.0


def _score(samples: np.ndarray) -> float:
    """The mean, in standard errors."""
    known = samples[np.isfinite(samples)]
    if known.size < 5 or not known.any():
        return 0.0
    return float(known.mean() * np.sqrt(known.size) / (known.std() or 1e-30))
