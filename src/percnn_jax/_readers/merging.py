"""Which coordinates are meant to be the same."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int

from percnn_jax._data.lattice import fit_lattice, is_even
from percnn_jax._readers.record import indices_of

_CLUSTER = 0.25  # The widest that one sensor's positions may spread, in spacings.
_ROUNDING = 0.02  # The same for sensors on no grid, which may well have been moved.

Merged = tuple[Float[np.ndarray, " distinct"], Int[np.ndarray, " given"]]


def merge_close(
    numbers: Float[np.ndarray, " given"],
    owners: Int[np.ndarray, " given"] | None = None,
    widest: float = np.inf,
) -> Merged:
    """Like `np.unique` with its inverse, but numbers that agree in single precision count as one.

    Args:
        owners: The sensor or record of each number. Where one has several that close, they are a
            burst of readings, and stay apart unless they differ as 0.3 and 0.1 + 0.2 do.
        widest: The most by which any that count as one may differ.
    """
    distinct = np.unique(numbers)
    inverse = np.searchsorted(distinct, numbers)
    gaps, sizes, span = np.diff(distinct), abs(distinct[1:]), np.ptp(distinct)
    apart = gaps > np.minimum(2e-7 * np.minimum(sizes, span) + 1e-13 * span, widest)
    if owners is not None and not apart.all():
        real = apart | (gaps > 4 * np.spacing(sizes) + 1e-13 * span)
        coarse, fine = (np.concatenate([[0], np.cumsum(steps)]) for steps in (apart, real))
        owner, cluster, _ = np.unique([owners, coarse[inverse], fine[inverse]], axis=1)
        bursts = cluster[1:][(np.diff(owner) == 0) & (np.diff(cluster) == 0)]
        apart |= real & np.isin(coarse[1:], bursts)
    starts = np.concatenate([[True], apart])
    return distinct[starts], (np.cumsum(starts) - 1)[inverse]


def merge_jittered(
    positions: Float[np.ndarray, " given"], others: Callable[[], Int[np.ndarray, " given"]]
) -> Merged:
    """Also join positions that scatter slightly around evenly spread places.

    `others` numbers each position's remaining coordinates. Close positions that share them were
    measured side by side, so they are distinct sensors and stay apart.
    """
    distinct, slots = merge_close(positions)
    gaps = np.diff(distinct)
    wide = gaps > gaps.max(initial=0) / 3
    if wide.sum() < 2 or wide.all():
        return distinct, slots
    cluster = np.concatenate([[0], np.cumsum(wide)])
    spread = np.bincount(cluster[1:], gaps * ~wide).max() / gaps[wide].min()
    if spread > _CLUSTER:
        return distinct, slots
    keys = others() * len(distinct)
    if len(np.unique(keys + cluster[slots])) < 0.99 * len(np.unique(keys + slots)):
        return distinct, slots
    means = np.bincount(cluster[slots], positions) / np.bincount(cluster[slots])
    if spread > _ROUNDING and not is_even(fit_lattice(means, "").points):
        return distinct, slots
    return means, cluster[slots]


def unite(
    axes: Sequence[Float[np.ndarray, " _"]], *, jitter: bool = False
) -> tuple[Float[np.ndarray, " shared"], list[Int[np.ndarray, " shared"]]]:
    """The union of several axes, and where along each of them its points are found."""
    if all(np.array_equal(axis, axes[0]) for axis in axes):
        return axes[0], [np.arange(len(axes[0]))] * len(axes)
    lengths, every = list(map(len, axes)), np.concatenate(axes)
    owners = np.repeat(np.arange(len(axes)), lengths)
    shared, slots = merge_jittered(every, lambda: owners) if jitter else merge_close(every, owners)
    return shared, [
        indices_of(own, len(shared)) for own in np.split(slots, np.cumsum(lengths)[:-1])
    ]
