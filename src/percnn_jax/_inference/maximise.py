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
from percnn_jax._inference.evaluate import Evaluation, Limits, Logs, evaluated
from percnn_jax._inference.sizing import Prior
from percnn_jax._model.blocks import blocks
from percnn_jax._model.discretisation import FIRST_ORDER, stabilised
from percnn_jax._model.experiment import Experiment, Path
from percnn_jax._model.linearised import Linearised
from percnn_jax._model.noise import Noise, Values
from percnn_jax._solver.monitor import Monitor

_STEPS, _PATIENCE = 30, 3
_RETREATS = (1.0, 0.3, 0.05)
_FURTHEST = 20.0  # Of a gain.
_SLACK = 2.0  # By this much the loss may rise as the path moves.
_HOPE = 4.0  # All further steps gain less than this many times what the next one promises.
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

    @classmethod
    def at(
        cls, experiment: Experiment, path: Path, noise: Noise, sizes: Mapping[str, float]
    ) -> "Fit":
        """A size that is not given starts at what is usual, or as large as the noise."""
        listed = experiment.sizes(noise)
        prior, weights = Prior.of(listed, experiment.findings), experiment.weights
        least = min(value for name, value in sizes.items() if name.startswith("noise"))
        optional = prior.scales & (np.array(prior.findings) != "")
        first = np.exp(prior.centres) * np.where(optional, min(least, 0.5), 1.0)
        logs = np.log([sizes.get(name, value) for name, value in zip(prior.names, first)])
        limits = Limits(
            np.append(weights.lower, [0.0, -np.inf]),
            np.append(weights.upper, [FIRST_ORDER, np.inf]),
            np.append(np.maximum(1 / weights.spread, np.abs(path.z[:-2])), [10.0] * 2),
        )
        return cls(experiment, path, noise, prior, logs, limits)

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
        """Zero for a part that is turned off."""
        return dict(zip(self.prior.names, np.exp(self.prior.applied(self.logs)).tolist()))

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
            if part.carrier == "one":
                readings[:, part.field] += self.found.patterns[part.name]
        return readings

    def resized(self, change: Logs) -> "Fit":
        return self._sharing_model(logs=self.logs + change) if change.any() else self

    def without(self, names: Collection[str]) -> "Fit":
        """With these findings or parts turned off, and the same values wild."""
        noise = replace(self.noise, robust=False)
        return self._sharing_model(prior=self.prior.without(names), noise=noise)

    def _sharing_model(self, **changes: Any) -> "Fit":
        other = replace(self, **changes)
        vars(other)["model"] = self.model
        return other

    def reweighted(self, *, settled: bool) -> Noise:
        """Far from the minimum, a misfit does not show that a value is wild."""
        variances = self.noise.variances(self.sizes, self.model.steps.carriers["signal"], np)
        noise, found = self.noise, self.found
        wild = noise.wild
        if noise.robust and settled:
            wild = noise.wild_values(variances, found.predicted, found.spreads)
            wild |= noise.wild_frames(found.gain, found.predicted)
        return noise.reweighted(wild, variances, found.predicted, found.spreads)


def maximise(
    fit: Fit,
    monitor: Monitor,
    tolerance: float = 0.1,
    *,
    enough: float = -math.inf,
    ceiling: float = math.inf,
) -> Fit:
    """One round: until a step promises less than `tolerance`.

    It ends early if the loss is below `enough`, or will clearly stay above `ceiling`.
    """
    label = f"{monitor.stage}: {len(fit.logs)} sizes, {fit.path.fields.shape}"
    if (stored := monitor.recall(label, _progress(fit))) is None:
        stored = _progress(done := _maximised(fit, monitor, tolerance, (enough, ceiling)))
        monitor.record(label, stored)
        return done
    path, logs, (wild, targets, doubts), (dt, radius) = jax.device_get(stored)
    rough = replace(fit.experiment.rough, dt=float(dt), radius=float(radius))
    experiment = fit.experiment.with_steps(rough, replace(rough, split=fit.experiment.fine.split))
    noise = replace(fit.noise, wild=wild, targets=targets, doubts=doubts)
    return replace(fit, experiment=experiment, path=path, logs=logs, noise=noise)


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


def _maximised(fit: Fit, monitor: Monitor, tolerance: float, marks: tuple[float, float]) -> Fit:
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
        hopeless = count and fit.loss - _HOPE * (gain + 1) > marks[1]
        if converged or hopeless or fit.loss < marks[0]:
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
        ceiling = best.loss + _SLACK + step @ step if count else math.inf
        # A step that only reweighs the readings has nothing to retreat from.
        shares = damping[-1] * np.array(_RETREATS[: 1 if gain < tolerance else None])
        if (moved := _stepped(fit, noise, shares, damping[:-1] * change, ceiling)) is None:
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
        base = replace(fit, experiment=stabilised(fit.experiment, path), path=path, noise=noise)
        if (trial := base.resized(change)).loss < fit.loss:
            return trial
        if base.loss < ceiling:
            trials = itertools.chain([trial], (base.resized(s * change) for s in _RETREATS[1:]))
            return next((own for own in trials if own.loss < base.loss + 0.1), base)
    return None
