"""Telling noise from structure in the residuals."""

import itertools

import numpy as np


def correlations(residuals: np.ndarray) -> np.ndarray:
    """The correlation of neighbours, less what chance explains, for each field and each axis.

    `residuals` is `(segment, frame, field, *space)`, with NaN for gaps. Time is the first axis.
    """
    fields = np.moveaxis(residuals, 2, 0)
    return np.array([[_lagged(r, axis) for axis in range(1, r.ndim)] for r in fields])


def inflation(correlations: np.ndarray) -> float:
    """How many correlated residuals carry the information of one independent one."""
    return float(np.prod((1 + correlations) / (1 - correlations), axis=1).max())


def plain_at_the_edges(residuals: np.ndarray) -> bool:
    """Whether the outermost points fit as well as the rest: with no offset, and no wider."""
    for field in np.moveaxis(residuals[:, 1:], 2, 0):
        if np.isnan(field).all():
            continue
        noise = np.sqrt(np.nanmean(field**2))
        for axis, end in itertools.product(range(2, field.ndim), (0, -1)):
            edge = field.take(end, axis)
            edge = edge[np.isfinite(edge)]
            if not edge.size:
                return False
            chance = 3 / np.sqrt(edge.size)
            if abs(edge.mean()) > chance * noise or np.mean(edge**2) > (1 + 2 * chance) * noise**2:
                return False
    return True


def finite_frames(frames: np.ndarray) -> int:
    """How many leading frames of `(segment, frame, ...)` are finite throughout."""
    finite = np.isfinite(frames).all(axis=(0, *range(2, frames.ndim)))
    return int(np.cumprod(finite).sum())


def _lagged(residuals: np.ndarray, axis: int) -> float:
    residuals = np.moveaxis(residuals, axis, 0)
    products = (residuals[1:] * residuals[:-1]).ravel()
    products = products[np.isfinite(products)]
    if not products.any():
        return 0.0
    chance = 2 / np.sqrt(products.size)
    return float(np.clip(products.mean() / np.nanmean(residuals**2) - chance, 0.0, 0.99))
