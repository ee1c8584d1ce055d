"""The one loop: linearise about the path, smooth, and move the coefficients and the sizes.

For the path and the coefficients this is Gauss–Newton, as an iterated smoother (Bell, 1994).
"""

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from percnn_jax._errors import FitError
from percnn_jax._inference.filter.blocks import blocks
from percnn_jax._inference.filter.discretisation import FIRST_ORDER, stabilised
from percnn_jax._inference.filter.evaluate import Evaluation, Limits, evaluated
from percnn_jax._inference.filter.experiment import GRID, Experiment, Path
from percnn_jax._inference.filter.linearised import Linearised
from percnn_jax._inference.sizing import RETREATS, Logs, Prior, is_hopeless
from percnn_jax._model.explanation import Explanation
from percnn_jax._model.noise import NEGLIGIBLE, Noise, Values
from percnn_jax._model.parts import Part
from percnn_jax._solver.monitor import Monitor

_STEPS, _PATIENCE = 30, 3
_FURTHEST = 20.0  # Of a gain.
_STIFFER = 10.0  # A move that needs so many times the time steps has gone astray.
_SLACK = 2.0  # By this much the loss may rise as the path moves.
_NEAR = 0.05  # To the minimum, in the loss for each reading.


@dataclass(frozen=True, eq=False)
class Fit:
    """A point of the search, and the likelihood there."""

    experiment: Experiment
    path: Path
    noise: Noise
    prior: Prior
    logs: Logs
    limits: Limits
    roughness: float = 0.0

    @classmethod
    def at(
        cls, experiment: Experiment, path: Path, noise: Noise, sizes: Mapping[str, float]
    ) -> "Fit":
        prior, weights = Prior.of(experiment.sizes(noise), experiment.findings), experiment.weights
        limits = Limits(
            np.append(weights.lower, [0.0, -np.inf]),
            np.append(weights.upper, [FIRST_ORDER, np.inf]),
            np.append(np.maximum(1 / weights.spread, np.abs(path.z[:GRID])), [10.0] * 2),
        )
        return cls(experiment, path, noise, prior, prior.first(sizes), limits)

    @cached_property
    def model(self) -> Linearised:
        return self.experiment.linearised(self.path, self.noise)

    @cached_property
    def found(self) -> Evaluation:
        logs = self.prior.applied(self.logs)
        return evaluated(self.model, logs, self.path.z, self.limits)

    @cached_property
    def loss(self) -> float:
        found = self.found
        correction = self.noise.correction(found.predicted, found.spreads)
        return float(found.loss) + correction + self.prior.cost(self.logs)

    @property
    def sizes(self) -> dict[str, float]:
        return self.prior.sizes(self.logs)

    @property
    def values(self) -> dict[str, float]:
        weights = self.experiment.weights
        return dict(zip(weights.names, weights.values(self.mode.z[:GRID]).tolist()))

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.experiment.parts

    @property
    def named(self) -> Collection[str]:
        return self.experiment.named

    @property
    def exact(self) -> bool:
        error = self.experiment.grid_error
        return self.misfit < max(NEGLIGIBLE, np.sqrt(np.mean(error.fields**2)) if error else 0.0)

    @property
    def grid_precision(self) -> float:
        return float(self.found.root[GRID, GRID] ** 2 - 1)

    @property
    def misfit(self) -> float:
        return math.sqrt(np.mean(self.found.residuals[self.noise.used] ** 2))

    @cached_property
    def mode(self) -> Path:
        """The most probable path, were the experiment linear."""
        path, found = self.path, self.found
        chance = (self.prior.active & np.equal(self.prior.findings, "process")).any()
        return Path(
            z=path.z + found.step,
            starts=path.starts + found.starts,
            fields=path.fields + found.fields,
            edges=path.edges + found.edges,
            filtered=path.fields + (found.filtered if chance else found.fields),
            gain=found.gain.clip(1 / _FURTHEST, _FURTHEST),
            freedom=found.freedom,
        )

    def read(self, signal: Values) -> Values:
        """What the instrument makes of a signal, but for its noise."""
        readings = self.mode.gain * signal
        for part in self.experiment.parts:
            if part.carrier in ("one", "noise"):
                readings[:, part.field] += self.found.patterns[part.name]
        return readings

    @cached_property
    def explanation(self) -> Explanation:
        noise, found, steps = self.noise, self.found, len(self.path.fields)
        counts = {
            own.part.name: len(own.waves)
            * (1 if own.part.memory in ("record", "trajectory") else steps)
            for own in self.experiment.amplitudes
        }
        given = self.experiment.readings, noise, self._variances, found.patterns
        white = Explanation(*given, found.residuals, counts)
        return white._replace(scatter=found.residuals + white.total("correlated"))

    def with_findings(self, findings: Collection[str], named: Collection[str] = ()) -> "Fit":
        """The same experiment with other parts. Those that stay keep their sizes."""
        experiment = replace(self.experiment, findings=tuple(findings), named=tuple(named))
        sizes, path = {name: size for name, size in self.sizes.items() if size}, self.mode
        if not {"flicker", "pattern"} & {*findings}:
            path = path._replace(gain=np.ones(path.gain.shape), freedom=np.zeros(path.gain.shape))
        return Fit.at(experiment, path, replace(self.noise, robust=False), sizes)

    def under(self, prior: Prior) -> "Fit":
        return self._sharing_model(prior=prior)

    def maximised(
        self,
        monitor: Monitor,
        tolerance: float = 0.1,
        *,
        enough: float = -math.inf,
        ceiling: float = math.inf,
    ) -> "Fit":
        """One round, until a step promises less than `tolerance`. A checkpoint may have its end."""
        label = f"{monitor.stage}: {len(self.logs)} sizes, {self.path.fields.shape}"
        if (stored := monitor.recall(label, _progress(self))) is None:
            stored = _progress(done := _maximised(self, monitor, tolerance, enough, ceiling))
            monitor.record(label, stored)
            return done
        path, logs, (wild, targets, doubts), (dt, radius) = jax.device_get(stored)
        rough = replace(self.experiment.rough, dt=float(dt), radius=float(radius))
        fine = replace(rough, split=self.experiment.fine.split)
        noise = replace(self.noise, wild=wild, targets=targets, doubts=doubts)
        experiment = self.experiment.with_steps(rough, fine)
        return replace(self, experiment=experiment, path=path, logs=logs, noise=noise)

    def resized(self, change: Logs) -> "Fit":
        return self._sharing_model(logs=self.logs + change) if change.any() else self

    def without(self, names: Collection[str]) -> "Fit":
        """With these findings or parts turned off, and the same values wild."""
        noise = replace(self.noise, robust=False)
        return self._sharing_model(prior=self.prior.without(names), noise=noise)

    @property
    def _variances(self) -> Values:
        """Of the white noise."""
        return self.noise.variances(self.sizes, self.model.steps.carriers["signal"], np)

    def _sharing_model(self, **changes: Any) -> "Fit":
        other = replace(self, **changes)
        vars(other)["model"] = self.model
        return other

    def reweighted(self, *, settled: bool) -> Noise:
        """Far from the minimum, a misfit does not show that a value is wild."""
        noise, found, variances = self.noise, self.found, self._variances
        wild = noise.wild
        if noise.robust and settled:
            wild = noise.wild_values(variances, found.predicted, found.spreads)
            wild |= noise.wild_frames(found.gain, found.predicted)
        return noise.reweighted(wild, variances, found.predicted, found.spreads)


def smoothed(fit: Fit, monitor: Monitor) -> Fit:
    """With the path, the sizes and the wild values of one step, in which no coefficient moves."""
    held = replace(fit, limits=fit.limits.holding(np.ones(len(fit.path.z), bool), fit.path.z))
    _check(held)
    monitor.step(held.misfit)
    change, noise = held.prior.step(held.logs, held.found)[0], held.reweighted(settled=True)
    return replace(fit, path=held.mode, noise=noise, logs=fit.logs + change)


def _progress(fit: Fit) -> tuple[Any, ...]:
    """All that a round changes."""
    noise, rough = fit.noise, fit.experiment.rough
    weighed = noise.wild, noise.targets, noise.doubts
    return fit.path, fit.logs, weighed, np.array([rough.dt, rough.radius])


def _check(fit: Fit) -> None:
    if not math.isfinite(fit.loss):
        raise FitError(
            "The model blows up between two snapshots. Check the equation's signs and the "
            "boundary, or give guesses for the coefficients."
        )


def _maximised(fit: Fit, monitor: Monitor, tolerance: float, enough: float, ceiling: float) -> Fit:
    _check(fit)
    best, idle = fit, 0
    damping, last = np.ones(len(fit.logs) + 1), (0 * fit.logs, 0 * fit.path.z)
    for count in range(_STEPS):
        monitor.step(fit.misfit)
        change, gain = _resizing(fit)
        step, earlier = fit.found.root @ fit.found.step, fit.found.root @ last[1]
        gain += step @ step / 2
        noise = fit.reweighted(settled=gain < _NEAR * fit.noise.present.sum())
        converged = count and gain < tolerance and noise.is_like(fit.noise)
        hopeless = count and is_hopeless(fit.loss, gain, ceiling)
        if converged or hopeless or fit.loss < enough:
            return fit
        # The first losses are those of a poor linearisation, and may be too low.
        idle = 0 if count < 2 or fit.loss < best.loss - tolerance else idle + 1
        best = fit if count < 2 or fit.loss < best.loss else best
        if idle > _PATIENCE:
            break
        # What has turned back by much of its last step had gone too far.
        turns = np.append(change * last[0], step @ earlier)
        overshot = turns < -0.4 * np.append(last[0] ** 2, earlier @ earlier)
        damping = np.where(overshot, damping / 2, np.minimum(1.3 * damping, 1))
        highest = best.loss + _SLACK + step @ step if count else math.inf
        # A step that only reweighs the readings has nothing to retreat from.
        shares = damping[-1] * np.array(RETREATS[: 1 if gain < tolerance else None])
        if (moved := _stepped(fit, noise, shares, damping[:-1] * change, highest)) is None:
            break
        last, fit = (moved.logs - fit.logs, moved.path.z - fit.path.z), moved
    return fit if fit.loss < best.loss + _SLACK else best


def _resizing(fit: Fit) -> tuple[Logs, float]:
    """A long record needs its sizes no more exactly than each of its blocks would know them."""
    change, gain = fit.prior.step(fit.logs, fit.found)
    count = len(blocks(len(fit.path.fields)))
    return (0 * change, 0.0) if count > 1 and gain < count / 2 else (change, gain)


def _stepped(
    fit: Fit, noise: Noise, shares: np.ndarray, change: Logs, ceiling: float
) -> Fit | None:
    """One of these shares towards the mode, with as much of the sizes' change as lowers the loss.

    Losses compare only along one path and with the same weights on the readings. Otherwise they
    differ by the error of the linearisation, which may have either sign.
    """
    for share in shares:
        path = fit.path.towards(fit.mode, share)
        experiment = stabilised(fit.experiment, path)
        if not experiment.rough.step * _STIFFER > fit.experiment.rough.step:
            continue
        base = replace(fit, experiment=experiment, path=path, noise=noise)
        if (trial := base.resized(change)).loss < fit.loss:
            return trial
        if base.loss < ceiling:
            trials = itertools.chain([trial], (base.resized(s * change) for s in RETREATS[1:]))
            return next((own for own in trials if own.loss < base.loss + 0.1), base)
    return None
