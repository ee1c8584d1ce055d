"""The prior of the initial state, which is estimated from the first snapshot."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy
from jaxtyping import Bool, Float
from scipy import ndimage, optimize, special

from percnn_jax._numerics.rhs import RightHandSide
from percnn_jax._posterior.record import PerField, Values
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Field, Stated
from percnn_jax._posterior.waves import Lattice, transform, wavenumbers
from percnn_jax._symbolic.evaluate import Evaluator

Snapshots = Float[np.ndarray, "segment field *space"]
Spectrum = Float[np.ndarray, " *space"]

# These were tuned on Gray–Scott spots and Fisher fronts.
_SLACK = 4.0  # How much rougher than its measurements a state may be.
_STEEPEST = 4.0  # The spectrum of a sharp feature falls no faster than wavenumber**(-2 * this).
_LOCAL = 2.5  # Features count as local if they fill less than the inverse of this share.
_QUIET = 0.02  # The background's prior variance, relative to the features'.

_TAIL = 1.3  # All snapshots together determine waves this much shorter than any one of them shows.


@dataclass(frozen=True, eq=False)
class Start:
    """What is believed of the initial states."""

    setup: Setup
    pinned: Mapping[int, np.ndarray | sympy.Expr] = field(default_factory=dict)
    """The fields whose state at the first time is known, by index."""
    ceilings: Mapping[int, Float[np.ndarray, "segment *sensor"]] = field(default_factory=dict)
    """For a field that invades empty space: the most that it was at first."""
    errors: PerField | float = 0.0
    """How far the first snapshot is off, where that is more than the noise between snapshots."""
    undamped: bool = False
    """Whether ripples last, as they do without diffusion."""
    steady: bool = False
    """Whether the equation itself gives them, so that the readings give only a first guess."""
    ladder: Float[np.ndarray, "2 rung field"] | None = None
    """Values of the lattice, and the fields that they imply under a fitted observation."""

    @cached_property
    def shown(self) -> Values:
        """The fields on the lattice, as the readings alone show them."""
        filled = self.setup.record.filled
        if self.ladder is None:
            return filled
        by_field = zip(filled.swapaxes(0, 2), self.ladder[0].T, self.ladder[1].T)
        return np.swapaxes([np.interp(*triple) for triple in by_field], 0, 2)

    @cached_property
    def prior(self) -> Field:
        setup, record = self.setup, self.setup.record
        amplitude = record.per_field(record.scale) * self._amplitude
        mean = np.broadcast_to(self._background, amplitude.shape).copy()
        amplitude[self.known] = 0.0
        if self.steady:
            mean[self.known] = setup.refined(self.shown[0])[self.known]
        for f, state in self.pinned.items():
            mean[self.known[:, f], f] = 0.0 if isinstance(state, sympy.Expr) else state
        return setup.devices.put(Field(mean, amplitude, np.sqrt(self._variance[None]), setup.waves))

    @property
    def known(self) -> Bool[np.ndarray, "segment field"]:
        first, fields = self.setup.record.times[0], range(len(self.setup.fields))
        return np.outer(first == first.min(), np.isin(fields, [*self.pinned]) | self.steady)

    def stated(self, rhs: RightHandSide) -> Stated | None:
        setup, record = self.setup, self.setup.record
        texts = tuple(
            s if isinstance(s := self.pinned.get(f), sympy.Expr) else None
            for f in range(len(setup.fields))
        )
        steady = rhs if self.steady and not rhs._steady else None
        if steady is None and all(text is None for text in texts):
            return None
        where = self.known, record.trajectories, record.times[0]
        lead = np.array(1e-4 * record.span)
        return Stated(Evaluator(setup.grid, setup.fields), texts, *where, steady, lead)

    def guess(self, snapshots: Snapshots | None = None) -> Snapshots:
        """The latent of the first snapshots, or of these, refined and Wiener-filtered."""
        setup, record = self.setup, self.setup.record
        coarse = self.shown[0] if snapshots is None else snapshots
        fine = setup.refined(coarse - self._background)
        signal = self._variance * np.mean(self._envelope**2)
        noise = record.per_field(self._noise) ** 2 * fine.size / coarse.size
        modes = transform(fine / record.per_field(record.scale), setup.fine)
        smooth = transform(modes * signal / (signal + noise), setup.fine, inverse=True)
        # Where the prior allows little, most of what is left is noise.
        smooth *= 1.1 * self._amplitude**2 / (self._amplitude**2 + 0.1)
        return self.latent(self._background + record.per_field(record.scale) * smooth)

    def latent(self, states: Snapshots) -> Snapshots:
        """The latent of exactly these states."""
        unit = self.setup.record.per_field(self.setup.record.scale) * self._amplitude
        modes = transform((states - self._background) / unit, self.setup.fine)
        return modes / np.sqrt(self._variance)

    @property
    def _placed(self) -> Bool[np.ndarray, " field"]:
        """The fields whose readings have positions, and so show a shape."""
        return self.setup.record.measured & ~self.setup.placeless

    @property
    def _noise(self) -> PerField:
        """Relative to each field's scale."""
        record = self.setup.record
        return self._gain * np.maximum(record.noise, self.errors) / record.scale

    @property
    def _gain(self) -> PerField | float:
        """By which the ladder stretches each field."""
        if self.ladder is None:
            return 1.0
        lattice, implied = np.ptp(self.ladder, axis=1)
        return np.divide(implied, lattice, out=np.ones_like(implied), where=implied > 0)

    @cached_property
    def _background(self) -> Float[np.ndarray, "segment field *ones"]:
        record = self.setup.record
        level = np.median(self.shown[0], range(2, record.values.ndim - 1), keepdims=True)
        # Where zero is unstable, an offset far below the noise would take over.
        level[:, list(self.ceilings)] = 0.0
        return np.where(np.abs(level) < record.per_field(self._gain * record.noise), 0.0, level)

    @cached_property
    def limits(self) -> dict[int, float]:
        """By field, the wavenumber soon beyond which the start has no waves.

        Fast ripples that last, if fitted to the noise, would pin the coefficients. The first
        snapshot is judged alone too, since it may show waves that a slight damping soon removes.
        """
        record, limits = self.setup.record, {}
        for f in np.flatnonzero(self._placed & self.undamped).tolist():
            frames = record.filled[:, :, f]
            parts = (frames, frames[:1])
            limit = max(band_limit(part, record.noise[f], self.setup.coarse) for part in parts)
            if limit < math.inf:
                limits[f] = limit
        return limits

    @cached_property
    def _envelope(self) -> Float[np.ndarray, "segment 1 *space"]:
        record, grid = self.setup.record, self.setup.grid
        if self.limits:  # Its kinks would be forced on the state, and travel on as ripples.
            return np.ones((len(self.shown[0]), 1, *grid.shape))
        deviations = (self.shown[0] - self._background) / record.per_field(record.scale)
        seen = self._placed if self._placed.any() else record.measured
        coarse = [envelope(start[seen], self._noise[seen], grid.periodic) for start in deviations]
        return np.exp(self.setup.refined(np.log(coarse)))[:, None]

    @cached_property
    def _amplitude(self) -> Snapshots:
        """The envelope, held under the ceilings. A field never measured has no known features."""
        setup, record = self.setup, self.setup.record
        amplitudes = np.where(record.per_field(self._placed), self._envelope, 1.0)
        modes = ["wrap" if wraps else "nearest" for wraps in setup.grid.periodic]
        for f, ceilings in self.ceilings.items():
            for amplitude, ceiling in zip(amplitudes[:, f], ceilings):
                logs = ndimage.gaussian_filter(np.log(ceiling), 1.0, mode=modes)
                logs = setup.refined(logs - logs.max())
                np.minimum(amplitude, np.exp(logs), out=amplitude)
        return amplitudes

    @cached_property
    def _variance(self) -> Float[np.ndarray, "field *space"]:
        setup, record = self.setup, self.setup.record
        share = float(np.mean(self._envelope**2))
        noise, averaged = self._noise, setup.data.sampling == "mean"
        first = self.shown[0] / record.per_field(record.scale)
        variances = {
            f: fit_spectrum(first[:, f], noise[f], setup.coarse, setup.fine, share, averaged)
            for f in np.flatnonzero(self._placed).tolist()
        }
        for f, limit in self.limits.items():
            squares = (wavenumbers(setup.fine) ** 2).sum(0) / (_TAIL * limit) ** 2
            variances[f] /= 1 + np.minimum(squares, 2) ** 16
        # A field never measured may be as large as the others ever get, and is about as smooth.
        broad = matern(wavenumbers(setup.fine), 3 * max(setup.lattice.spacing), 3.0)
        unmeasured = sum(variances.values()) + broad / broad.mean()
        if not variances:  # Totals show nothing of a shape, which may be far larger than they vary.
            broad = matern(wavenumbers(setup.fine), np.ptp(setup.data.extent, 1).max() / 10, 3.0)
            unmeasured = _SLACK**2 * broad / broad.mean()
        level = np.where(wavenumbers(setup.fine).any(axis=0), 1e-20, 100.0 * broad.size)
        variances |= dict.fromkeys(np.flatnonzero(setup.lumped).tolist(), level)
        return np.stack([variances.get(f, unmeasured) for f in range(len(setup.fields))])


def matern(k: Float[np.ndarray, "axis *space"], length: float, steepness: float) -> Spectrum:
    return (1 + (k**2).sum(axis=0) * length**2) ** -steepness


def fit_spectrum(
    snapshots: Float[np.ndarray, "segment *sensor"],
    noise: float,
    coarse: Lattice,
    fine: Lattice,
    share: float,
    averaged: bool = False,
) -> Spectrum:
    """The variance of each fine wave of a field, given coarse snapshots of it at unit scale.

    A Matérn spectrum is fitted by the likelihood of Whittle (1953), allowing for the noise and for
    the fine waves that the sensors cannot tell from long ones. The features fill a `share` of the
    domain; local ones have sharp edges, so their spectrum must not fall as steeply.
    """
    k = wavenumbers(coarse).reshape(len(coarse.shape), -1)
    cell = min(coarse.spacing)
    order = np.argsort((k**2).sum(axis=0), kind="stable")[1:]
    ranks = np.unique(np.geomspace(1, len(order), 1000).round().astype(int)) - 1
    counts = np.diff(ranks, append=len(order))
    power = (transform(snapshots, coarse) ** 2).mean(axis=0).ravel()
    power = np.add.reduceat(power[order], ranks) / counts
    ratios = [max(1, round(c / f)) for c, f in zip(coarse.spacing, fine.spacing)]
    folds = [[(m + 1) // 2 * (-1) ** m for m in range(min(ratio, 4))] for ratio in ratios]
    shifts = 2 * np.pi * np.array(list(itertools.product(*folds))) / coarse.spacing
    aliases = k[:, None, order[ranks]] + shifts.T[..., None]
    # The mean over a pixel damps the short waves.
    seen = np.sinc(averaged * aliases.T * coarse.spacing / (2 * np.pi)).prod(axis=2).T ** 2

    def spectrum(parameters: np.ndarray, k: np.ndarray) -> np.ndarray:
        level, length, steepness = parameters
        return math.exp(level) * matern(k, cell * math.exp(length), steepness)

    def whittle(parameters: np.ndarray) -> float:
        variance = (seen * spectrum(parameters, aliases)).sum(axis=0) + noise**2
        return np.average(np.log(variance) + power / variance, weights=counts)

    start = [math.log(power[:8].mean() + noise**2), 0.0, 2.5]
    bounds = [(-40, 30), (-1.5, math.log(max(coarse.shape))), (1, _STEEPEST * (1 + share))]
    best = optimize.minimize(whittle, start, bounds=bounds).x
    k = wavenumbers(fine)
    # What the noise hides in the first snapshot may still grow into a pattern.
    hidden = 0.03 * max(noise, 1e-2) ** 2 * matern(k, cell / 2, _STEEPEST)
    variance = math.prod(ratios) * (_SLACK * spectrum(best, k) + hidden) / share
    variance.flat[0] = 100.0 * variance.size  # The mean is free.
    return variance


def band_limit(
    frames: Float[np.ndarray, "frame segment *sensor"], noise: float, on: Lattice
) -> float:
    """The wavenumber beyond which no snapshot shows more than noise, if there is one."""
    k = np.sqrt((wavenumbers(on) ** 2).sum(axis=0)).ravel()
    power = (transform(frames, on) ** 2).mean(axis=(0, 1)).ravel()[np.argsort(k)] / noise**2
    width = max(4, len(k) // 32)
    count = width * math.prod(frames.shape[:2])
    chance = special.chdtri(count, 1e-5) / count  # What noise alone hardly ever exceeds.
    shown = np.sort(k)[ndimage.uniform_filter1d(power, width, mode="mirror") > 0.25 + chance]
    return shown[-1] if len(shown) > 1 and shown[-1] < 0.7 * k.max() else math.inf


def envelope(
    deviations: Float[np.ndarray, "field *sensor"], noise: np.ndarray, periodic: tuple[bool, ...]
) -> Float[np.ndarray, " *sensor"]:
    """Amplitudes up to 1, which follow a snapshot's features if those are local.

    One smoothness for spots and a flat background would flatten the first and fit the noise of
    the second. Row: paper/S2.
    """
    modes = ["wrap" if wraps else "reflect" for wraps in periodic]
    energy = ndimage.gaussian_filter((deviations**2).mean(axis=0), 1.5, mode=modes)
    energy = np.maximum(energy - 1.5 * np.mean(noise**2), 0.0)
    if energy.max() <= 4 * np.mean(noise**2):
        return np.ones_like(energy)
    typical = np.mean(energy**2) / energy.mean()  # Of the places that have features.
    if typical < _LOCAL * energy.mean() or np.median(energy) > _QUIET * typical:
        return np.ones_like(energy)
    return np.sqrt(_QUIET + (1 - _QUIET) * np.tanh(5 * energy / typical))
