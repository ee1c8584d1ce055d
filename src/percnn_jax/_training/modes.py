"""Fields as sums of waves, in which a smoothness prior and a preconditioner are both diagonal."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, optimize

_SAMPLED_MODES = 1000
_SLACK = 4.0  # How much rougher than its measurements a state may be.
_STEEPEST = 4.0  # The spectrum of a sharp feature falls no faster than wavenumber**(-2 * this).


@dataclass(frozen=True)
class Waves:
    """An orthonormal basis: Hartley's along periodic axes, and cosines between walls."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    periodic: tuple[bool, ...]

    def analyse(self, fields: np.ndarray) -> np.ndarray:
        return self._hartley(fft.dctn(fields, axes=self._axes(False), norm="ortho"))

    def synthesise(self, modes: np.ndarray) -> np.ndarray:
        return fft.idctn(self._hartley(modes), axes=self._axes(False), norm="ortho")

    @cached_property
    def wavenumbers(self) -> np.ndarray:
        """`(axis, *shape)`, without signs."""
        axes = [
            2 * np.pi * np.abs(fft.fftfreq(n, h)) if wraps else np.pi * np.arange(n) / (n * h)
            for n, h, wraps in zip(self.shape, self.spacing, self.periodic)
        ]
        return np.stack(np.meshgrid(*axes, indexing="ij"))

    @cached_property
    def squared(self) -> np.ndarray:
        return (self.wavenumbers**2).sum(axis=0)

    def smoothed(self, power: np.ndarray) -> np.ndarray:
        """A noisy spectrum `(sample, *shape)`, averaged over shells of like wavenumber."""
        order = np.argsort(self.squared, axis=None, kind="stable")
        ranked = power.reshape(len(power), -1).mean(axis=0)[order]
        edges = np.unique(np.geomspace(6, len(order) + 6, 24).round().astype(int)) - 6
        edges = edges[(edges == 0) | (edges >= min(6, len(order)))]
        means = np.add.reduceat(ranked, edges[:-1]) / np.diff(edges)
        middles = (edges[1:] + edges[:-1]) / 2
        logs = np.interp(np.arange(len(order)), middles, np.log(means + 1e-300))
        return np.exp(logs)[np.argsort(order)].reshape(self.shape)

    def _axes(self, periodic: bool) -> list[int]:
        return [a for a, wraps in enumerate(self.periodic, -len(self.shape)) if wraps == periodic]

    def _hartley(self, array: np.ndarray) -> np.ndarray:
        spectrum = fft.fftn(array, axes=self._axes(True), norm="ortho")
        return spectrum.real - spectrum.imag


def matern(squared: np.ndarray, length: float, steepness: float) -> np.ndarray:
    return (1 + squared * length**2) ** -steepness


def prior_variance(
    snapshots: np.ndarray, noise: float, coarse: Waves, fine: Waves, share: float
) -> np.ndarray:
    """The variance of each fine mode of a field, given coarse `snapshots` of it at unit scale.

    A Matérn spectrum is fitted by Whittle's likelihood, allowing for the noise and for the fine
    waves that the coarse points cannot tell from long ones. The features fill a `share` of the
    domain; local ones have sharp edges, so their spectrum must not fall as steeply.
    """
    power = (coarse.analyse(snapshots) ** 2).mean(axis=0).ravel()
    order = np.argsort(coarse.squared, axis=None, kind="stable")[1:]
    ranks = np.unique(np.geomspace(1, len(order), _SAMPLED_MODES).round().astype(int)) - 1
    counts = np.diff(ranks, append=len(order))
    power = np.add.reduceat(power[order], ranks) / counts
    ratios = [max(1, round(c / f)) for c, f in zip(coarse.spacing, fine.spacing)]
    folds = [[(m + 1) // 2 * (-1) ** m for m in range(min(ratio, 4))] for ratio in ratios]
    aliases = 2 * np.pi * np.array(list(itertools.product(*folds))) / coarse.spacing
    k = coarse.wavenumbers.reshape(len(ratios), -1)[:, order[ranks]]
    squared, cell = ((k + aliases[..., None]) ** 2).sum(axis=1), min(coarse.spacing)

    def spectrum(parameters: np.ndarray, squared: np.ndarray) -> np.ndarray:
        level, length, steepness = parameters
        return math.exp(level) * matern(squared, cell * math.exp(length), steepness)

    def surprise(parameters: np.ndarray) -> float:
        variance = spectrum(parameters, squared).sum(axis=0) + noise**2
        return np.average(np.log(variance) + power / variance, weights=counts)

    longest = math.log(max(coarse.shape))
    start = [math.log(power[:8].mean() + noise**2), 0.0, 2.5]
    bounds = [(-40, 30), (-1.5, longest), (1, _STEEPEST * (1 + share))]
    best = optimize.minimize(surprise, start, method="L-BFGS-B", bounds=bounds).x
    # What the noise hides in the first snapshot may still grow into a pattern.
    hidden = 0.03 * max(noise, 1e-2) ** 2 * matern(fine.squared, cell / 2, _STEEPEST)
    variance = math.prod(ratios) * (_SLACK * spectrum(best, fine.squared) + hidden) / share
    variance.flat[0] = 100.0 * variance.size  # The mean is free.
    return variance
