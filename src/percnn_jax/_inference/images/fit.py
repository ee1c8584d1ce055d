"""The sizes of an image's parts, by Fisher scoring near one signal."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float

from percnn_jax._inference.images.evaluate import Evaluation, evaluate, products
from percnn_jax._inference.images.sample import Columns, Sample, Sampler
from percnn_jax._inference.images.spectra import deviations, is_shared
from percnn_jax._inference.sizing import RETREATS, Logs, Prior, is_hopeless
from percnn_jax._model.noise import Noise
from percnn_jax._model.parts import Part
from percnn_jax._posterior.devices import precision
from percnn_jax._solver.monitor import Monitor

_STEPS = 30
_NUDGE = 0.05  # Of a size's logarithm, for a finite difference.


@dataclass(frozen=True, eq=False)
class ImageFit:
    """It is small, so it takes float64 wherever that is to be had."""

    sampler: Sampler
    sample: Sample
    prior: Prior
    logs: Logs
    named: Collection[str]
    misfit: float
    exact: bool
    roughness: float = 0.01
    """The sample answers a push only roughly as its waves say."""

    @cached_property
    def found(self) -> Evaluation:
        with precision(True):
            return jax.device_get(evaluate(self.sample, self.prior.applied(self.logs)))

    @cached_property
    def loss(self) -> float:
        return float(np.nan_to_num(self.found.loss, nan=np.inf)) + self.prior.cost(self.logs)

    @property
    def sizes(self) -> dict[str, float]:
        return self.prior.sizes(self.logs)

    @property
    def parts(self) -> Sequence[Part]:
        return self.sampler.scene.parts

    @property
    def noise(self) -> Noise:
        return self.sampler.scene.noise

    @property
    def grid_precision(self) -> float:
        """Its change is the last but one."""
        return float(self.found.errors[-2] ** -2 - 1)

    def without(self, names: Collection[str]) -> "ImageFit":
        return self.under(self.prior.without(names))

    def under(self, prior: Prior) -> "ImageFit":
        return replace(self, prior=prior)

    def amended(self, column: Columns) -> "ImageFit":
        """The last of the changes is kept free for this."""
        changes = np.concatenate([np.asarray(self.sample.changes)[..., :-1], column], axis=5)
        return replace(self, sample=replace(self.sample, changes=changes))

    def products(self, others: Columns) -> Float[np.ndarray, "column column"]:
        """Of the changes, the `others` and the errors, once whitened."""
        with precision(True):
            return np.nan_to_num(products(self.sample, self.prior.applied(self.logs), others))

    def maximised(
        self,
        monitor: Monitor,
        tolerance: float = 0.1,
        *,
        enough: float = -math.inf,
        ceiling: float = math.inf,
    ) -> "ImageFit":
        if not math.isfinite(self.loss):
            return self
        fit = self
        for count in range(_STEPS):
            change, gain = fit.prior.step(fit.logs, fit.found)
            hopeless = count and is_hopeless(fit.loss, gain, ceiling)
            if gain < tolerance or hopeless or fit.loss < enough:
                break
            trials = (replace(fit, logs=fit.logs + share * change) for share in RETREATS)
            if (better := next((own for own in trials if own.loss < fit.loss), None)) is None:
                break
            fit = better
        return fit

    @property
    def scatter(self) -> Float[np.ndarray, "change change"]:
        """The covariance of the sample's own averages about the coefficients."""
        scene, count = self.sampler.scene, len(self.found.step)
        variances = {kind: np.zeros(len(pace.effects)) for kind, pace in scene.paces.items()}
        for part in (part for part in self.parts if part.is_pace):
            numbers = scene.paces[part.kind].wavenumbers
            own = deviations(part, self.sizes, numbers, scene.frames.length, np)
            variances[part.kind] = np.maximum(variances[part.kind], np.square(own))
        total = np.zeros((count, count))
        for kind, (*_, mimic) in scene.paces.items():
            if mimic is not None:
                total[: mimic.shape[1], : mimic.shape[1]] += variances[kind] * mimic.T @ mimic
        return total

    @property
    def errors(self) -> Float[np.ndarray, " change"]:
        return np.sqrt(self.found.errors**2 + np.diag(self.scatter))

    def sensitivities(self) -> Float[np.ndarray, "2 change size"]:
        """Of the changes, and of the logarithms of their standard errors, to each size."""
        slopes = np.zeros((2, len(self.found.step), len(self.logs)))
        for index in np.flatnonzero(self.prior.active):
            nudge = _NUDGE * (np.arange(len(self.logs)) == index)
            other = replace(self, logs=self.logs + nudge)
            slopes[0, :, index] = other.found.step - self.found.step
            slopes[1, :, index] = np.log(other.errors / self.errors)
        return np.nan_to_num(slopes) / _NUDGE

    @property
    def amplitudes(self) -> Mapping[str, int]:
        """How many of each part's the sample holds."""
        series, _, bands, frames, width, _ = self.sample.errors.shape

        def count(part: Part) -> int:
            if is_shared(part):
                return series * len(self.sampler.scene.shared_waves(part, frames))
            lasts = part.memory in ("record", "trajectory")
            return series * bands * width * (1 if lasts else frames)

        return {part.name: count(part) for part in self.parts}
