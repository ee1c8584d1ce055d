"""The loop for images: fit the sizes near the signal, and then the signal under those sizes."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from percnn_jax._checks.findings import FINDINGS, STRONG, by_field, granted, needed
from percnn_jax._inference.images.calibration import Calibration
from percnn_jax._inference.images.errors import Errors
from percnn_jax._inference.images.fit import ImageFit
from percnn_jax._inference.images.frames import Frames
from percnn_jax._inference.images.instrument import Instrument
from percnn_jax._inference.images.reweighting import reweighted
from percnn_jax._inference.images.sample import Sampler
from percnn_jax._inference.images.scene import Scene
from percnn_jax._inference.images.whitener import Whitener
from percnn_jax._inference.sizing import Prior
from percnn_jax._model.noise import NEGLIGIBLE
from percnn_jax._model.wanted import WHITE, Wanted
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.unknowns import START, Field, Latent, States
from percnn_jax._search.estimate import FAINT, Estimate
from percnn_jax._search.paces import Paces
from percnn_jax._search.responses import Responses
from percnn_jax._search.rounds import refit
from percnn_jax._solver.monitor import Monitor

_ROUNDS = 8
_SETTLED = 1.0, 2e-3  # A fall in the loss that ends the rounds: in all, or for each reading.


@dataclass(frozen=True, eq=False)
class Weighing:
    """The errors near one estimate."""

    estimate: Estimate
    wanted: Wanted
    law: bool
    """Whether the equation is stated. If not, what it may yet explain is left to it."""
    sizes: Mapping[str, float] = field(default_factory=dict)
    """To start from."""
    excluded: Collection[str] = ()
    """Findings or parts that are turned off. If there are any, all others stay untested."""
    kept: Collection[str] = ()
    """Findings that stay, as if the user had named them."""
    log: Monitor = field(default_factory=Monitor)
    """Of its decisions."""

    @cached_property
    def responses(self) -> Responses:
        known = self.estimate.problem.instrument.errors
        frames = known.scene.frames if known else Frames(self.estimate.problem.setup)
        return Responses(self.estimate, frames)

    @cached_property
    def calibration(self) -> Calibration:
        """Under the sizes so far, with the readings weighed anew."""
        old, responses = self.estimate.calibration or self._white, self.responses
        # A lamp must compete with a wandering pace, whose rollouts are otherwise spared.
        paced = self.law or "flicker" in self.estimate.problem.instrument.findings
        paces = Paces(responses)
        scene = replace(
            old.scene,
            noise=reweighted(old, robust="outliers" in self.wanted.allowed),
            profile=old.errors.profile,
            response=responses.ripples,
            paces=paces.linear if paced else {},
            remainder=paces.remainder(old.amplitudes) if paced else 0.0,
        )
        return old.within(scene)

    @property
    def _white(self) -> Calibration:
        estimate, frames = self.estimate, self.responses.frames
        signal = frames.of_signal(estimate.problem.setup.devices.get(estimate.plan.signal))
        noise = frames.noise(robust=False)
        noise = replace(noise, floor=np.maximum(noise.floor, NEGLIGIBLE / 2))
        lamp = "flicker" in self.wanted.required
        ripples, ones = self.responses.ripples, np.ones(signal.shape)
        scene = Scene(frames, noise, signal, ones, ripples, {}, lamp)
        levels = enumerate(estimate.noise / estimate.record.scale)
        return Calibration(Errors(scene, {f"noise {f}": level for f, level in levels}), {})

    @cached_property
    def exact(self) -> bool:
        estimate = self.estimate
        least = max(NEGLIGIBLE if self.law else FAINT, estimate.record.finest)
        if estimate.blur is not None and estimate.problem.errors is None:
            blur = self.responses.frames.of_signal(estimate.blur)
            least = max(least, math.sqrt(np.mean(blur**2)))
        return estimate.misfit < least and not self.wanted.required

    @cached_property
    def _unfitted(self) -> ImageFit:
        own, blur = self.calibration, self.estimate.blur
        scene, sampler = own.scene, Sampler.of(own.errors)
        nothing = np.zeros(scene.signal.shape)
        grid = nothing if blur is None else scene.frames.of_signal(blur)
        sample = sampler.sample([*self.responses.changes, grid, nothing], own.scatter)
        with precision(True):
            sample = jax.device_put(sample)
        allowed = [finding for finding in FINDINGS if finding in self.wanted.allowed]
        named = [finding for finding in allowed if finding in (*self.wanted.required, *self.kept)]
        prior = Prior.of(scene.sizes, allowed).without(self.excluded)
        logs = prior.first({n: s for n, s in {**own.errors.sizes, **self.sizes}.items() if s})
        return ImageFit(sampler, sample, prior, logs, named, self.estimate.misfit, self.exact)

    @cached_property
    def whole(self) -> ImageFit:
        fit = self._unfitted
        if self.estimate.calibration is None and "counts" not in fit.named:
            # Gains that are still in the residuals would pass for that.
            fit = fit.without(["counts"])
        if not self.sizes:
            # The sample's parts are the more pliant, and would take the place of the instrument's.
            fit = replace(fit, logs=fit.without(["process"]).maximised(self.log, 1.0).logs)
        return fit.maximised(self.log, 0.3)

    @cached_property
    def plain(self) -> ImageFit:
        """With the named parts alone."""
        return self.only(self._unfitted.named)

    def only(self, findings: Collection[str]) -> ImageFit:
        return self._unfitted.without({*FINDINGS} - {*findings}).maximised(self.log)

    @cached_property
    def chosen(self) -> tuple[list[str], ImageFit]:
        """What is found beside the named parts, and the fit with just those."""
        if self.excluded:
            return ["process"], by_field(self.whole, self.log)
        if self.exact:
            return [], self.plain
        found, fit = needed(self.whole, self.plain, self.log)
        if not found and "counts" in self.wanted.allowed and self.estimate.calibration is None:
            counted = self.only([*fit.named, "counts"])
            found, fit = (["counts"], counted) if fit.loss - counted.loss > STRONG else ([], fit)
        return found, by_field(fit, self.log)

    @cached_property
    def fit(self) -> ImageFit:
        """That one, given that its parts are there."""
        found, fit = self.chosen
        return granted(fit, [*found, *fit.named]).maximised(self.log)

    @cached_property
    def applied(self) -> ImageFit:
        """With the findings that the estimate was fitted under."""
        findings = self.estimate.problem.instrument.findings & {*FINDINGS}
        if self.excluded or findings == {*self.chosen[0], *self.fit.named}:
            return self.fit
        return granted(self.only(findings), findings).maximised(self.log)

    @cached_property
    def is_spoiled(self) -> bool:
        """Whether the readings should count otherwise than in a plain fit."""
        setup = self.estimate.problem.setup
        dropped = np.isfinite(setup.readings.values).sum() > setup.record.counts.sum()
        if self.wanted.required or dropped or setup.readings.data.sigma is not None:
            return True
        if self.exact or not self.wanted.allowed:
            return False
        return bool(self.calibration.scene.noise.wild.any() or self.chosen[0] or self.is_stopped)

    @cached_property
    def is_stopped(self) -> bool:
        """Whether a weight, such as a diffusivity, cannot be told from its bound of zero.

        The start may then have taken up a fixed pattern, which the residuals no longer show.
        """
        fit, weights = self.estimate, self.estimate.problem.ansatz.weights
        if "pattern" not in self.wanted.allowed or fit.problem.start.known.all() or self.exact:
            return False
        z = fit.problem.setup.devices.get(fit.z.weights)
        near = 2 * np.sqrt(np.diag(fit.laplace.covariance)) if fit.dense else 0.0
        return bool(np.any(((weights.lower == 0) | (weights.upper == 0)) & (np.abs(z) <= near)))


def settled(weighing: Weighing, monitor: Monitor) -> Weighing:
    """Once the estimate and the errors near it agree."""
    monitor.stage = "modelling the errors"
    enough = max(_SETTLED[0], _SETTLED[1] * weighing.estimate.record.counts.sum())
    least, visited = -math.inf, dict[frozenset[str], float]()
    for _ in range(_ROUNDS):
        old, estimate = weighing, _refitted(weighing, monitor)
        if estimate.evidence < least and estimate.gain > enough:
            estimate = refit(estimate, monitor)  # Its noise is still that of the old residuals.
        # A frame that is left out takes all its evidence along, however wrong it was.
        least = least if _wild_frames(estimate) == _wild_frames(old.estimate) else -math.inf
        restarted = estimate.problem.start is not old.estimate.problem.start
        # Sizes that were fitted beside a spoiled start would lead back to it.
        sizes = {} if restarted else old.whole.sizes
        new = replace(old, estimate=estimate, sizes=sizes, log=Monitor())
        # The sizes rest on approximations, so the likelihood of all readings has the last word.
        if not estimate.evidence > least or (new.is_stopped and not old.is_stopped):
            break
        least = estimate.evidence - 2 * enough
        # A pattern that has freed diffusion stays, or the start would take it back.
        weighing = replace(new, kept=["pattern"]) if old.is_stopped and not new.is_stopped else new
        alike = weighing.calibration.scene.noise.is_like(old.calibration.scene.noise)
        alike |= estimate.evidence < old.estimate.evidence + enough
        still = estimate.gain < enough and not restarted
        if still and alike and _is_level(estimate) and weighing.chosen[0] == old.chosen[0]:
            break
        # Findings that are near their threshold can take turns for ever.
        before, now = frozenset(old.chosen[0]), frozenset(weighing.chosen[0])
        visited[before] = estimate.evidence
        if now != before and abs(visited.get(now, math.inf) - estimate.evidence) < 2 * enough:
            break
    monitor.decisions += weighing.log.decisions
    return weighing


def _wild_frames(fit: Estimate) -> list[int]:
    errors = fit.problem.instrument.errors
    return np.flatnonzero(errors.scene.noise.lost).tolist() if errors else []


def _refitted(weighing: Weighing, monitor: Monitor) -> Estimate:
    fit, fresh = weighing.fit, weighing.estimate.calibration is None
    patterned = fresh and ("pattern" in (*weighing.chosen[0], *fit.named) or weighing.is_stopped)
    # What grew from a pattern in the start is no process.
    if (patterned or not weighing.law) and "process" not in fit.named:
        fit = fit.without(["process"])
    if patterned:
        return refit(_restarted(weighing, fit.sizes), monitor, rounds=2)
    return refit(_weighed(weighing, fit.sizes), monitor)


def with_stated_errors(estimate: Estimate) -> Estimate:
    """Weighed by the user's error bars alone, if there are any."""
    if estimate.problem.setup.readings.data.sigma is None:
        return estimate
    return _weighed(Weighing(estimate, WHITE, law=False), {})


def _weighed(weighing: Weighing, sizes: Mapping[str, float]) -> Estimate:
    estimate, problem = weighing.estimate, weighing.estimate.problem
    found = Calibration.of(Whitener(Errors(weighing.calibration.scene, sizes)))
    scene = replace(found.scene, profile=found.errors.profile)
    errors = Instrument(problem.setup, Errors(scene, sizes))
    return tilted(replace(estimate, problem=replace(problem, errors=errors)), estimate.z)


def tilted(fit: Estimate, z: Latent) -> Estimate:
    """With the gains freed of the pull that the start's prior has at z."""
    problem = fit.problem
    slopes = _shrinking(problem.start.prior, fit.z.fields[START], z.fields[START])
    errors = replace(problem.instrument, shrinking=problem.setup.devices.get(slopes))
    return replace(fit, problem=replace(problem, errors=errors))


def _is_level(fit: Estimate) -> bool:
    """Whether that pull has changed too little to move a gain by half its size."""
    used, now = fit.problem.instrument, tilted(fit, fit.z).problem.instrument
    sizes = used.errors.sizes if used.errors else {}
    flicker = [sizes.get(f"flicker {f}", 0.0) for f in range(now.shrinking.shape[1])]
    left = (now.shrinking - used.shrinking).sum(axis=0) * flicker
    return bool(np.abs(left).max() < math.sqrt(len(now.shrinking)) / 2)


def _restarted(weighing: Weighing, sizes: Mapping[str, float]) -> Estimate:
    """From a start whose prior does not take a fixed pattern for detail.

    If that has stopped diffusion, the pattern's sizes start ample. From below, they would not grow.
    """
    fit, scene, stopped = weighing.estimate, weighing.calibration.scene, weighing.is_stopped
    record, sizes = fit.record, dict(sizes)
    levels, errors = np.sqrt(np.mean(scene.signal**2, axis=(0, 2))), np.zeros(len(record.scale))
    for f, level in enumerate(levels):
        rough = max(record.noise[f], fit.noise[f]) / record.scale[f]
        ample = {"gain": rough / level, "offset": rough, "shading": 0.0}
        for part in scene.parts if stopped else ():
            if part.field == f and part.finding == "pattern":
                sizes[part.name] = ample.get(part.kind, part.plausible)
        gain, offset = (sizes.get(f"{kind} {f}", 0.0) for kind in ("gain", "offset"))
        errors[f] = record.scale[f] * math.hypot(gain * level, offset, sizes[f"noise {f}"])
    problem = _weighed(weighing, sizes).problem
    problem = replace(problem, start=replace(problem.start, errors=errors))
    z = problem.guess(None if stopped else problem.setup.devices.get(fit.z.weights))
    z = z._replace(fields=fit.z.fields | {START: z.fields[START]})
    return tilted(replace(fit, problem=problem, z=z), z)


@program
def _shrinking(start: Field, fitted: States, z: States) -> Float[Array, "segment field"]:
    return (z * start.steer(start(fitted))).reshape(*z.shape[:2], -1).sum(axis=2)
