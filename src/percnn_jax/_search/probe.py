"""Changes of the equation, as the engine for images tries them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from percnn_jax._inference.images.calibration import Calibration
from percnn_jax._inference.images.errors import Errors
from percnn_jax._inference.images.fit import ImageFit
from percnn_jax._inference.images.sample import Columns
from percnn_jax._inference.images.whitener import Whitener
from percnn_jax._inference.protocols import Course, Effects
from percnn_jax._model.amendments import Amendment
from percnn_jax._model.explanation import Explanation
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.residuals import whitened
from percnn_jax._search.responses import Responses


@dataclass(frozen=True, eq=False)
class ImageProbe:
    responses: Responses
    plain: Estimate
    _measured: dict[int, Columns] = field(default_factory=dict)

    def course(self, fit: ImageFit) -> Course | None:
        own, estimate = self.responses, self.responses.fit
        if own.pde is None:
            return None
        setup, names = estimate.problem.setup, estimate.problem.ansatz.weights.names
        weights = dict(zip(names[: own.count], setup.devices.get(estimate.z.weights)))
        fields = {name: own.states.states[:, [f]] for f, name in enumerate(setup.ordinary)}
        return Course(own.pde, weights, own.ages, fields)

    def effects(self, fit: ImageFit, amendments: Sequence[Amendment]) -> Effects:
        """Each fit is asked about the same amendments, so their rollouts serve all."""
        if (count := len(amendments)) not in self._measured:
            self._measured[count] = self._columns(fit, amendments)
        gram = fit.products(self._measured[count])
        stated = len(gram) - count - 1
        gram[range(stated), range(stated)] += 1
        norms = np.sqrt(np.diag(gram).clip(min=1e-300))
        values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
        rows = norms[:, None] * vectors * np.sqrt(values.clip(min=0))
        return Effects(rows[:stated], rows[stated:-1], rows[-1])

    def amended(self, fit: ImageFit, amendment: Amendment) -> ImageFit:
        return fit.amended(self._columns(fit, [amendment]))

    def explanation(self, fit: ImageFit) -> Explanation:
        whitener = Whitener(Errors(fit.sampler.scene, fit.sizes))
        return Calibration.of(whitener).explanation(fit.amplitudes)

    def moves(self, fit: ImageFit, plain: ImageFit) -> dict[str, float]:
        estimate, get = self.responses.fit, self.plain.problem.setup.devices.get
        full, white = get((estimate.z.weights, self.plain.z.weights))
        widths = 4 * fit.errors[: self.responses.count]
        pairs = zip(estimate.problem.ansatz.weights.names, full, white, widths)
        return {name: abs(a - b) / max(width, abs(a)) for name, a, b, width in pairs}

    def surprises(self, fit: ImageFit) -> Float[np.ndarray, "step field *sensor"]:
        estimate, frames = self.responses.fit, self.responses.frames
        posterior = replace(estimate, validating=False).posterior
        white = posterior.devices.get(whitened(posterior, estimate.plan.signal))
        white = np.where(fit.noise.used, frames.scale * frames.of_signal(white), 0)
        whitening = posterior.measurements.whitening
        if whitening and whitening.filters.bands:  # As in `summarise`, only time counts then.
            return white.reshape(len(white), -1)
        return white.reshape(*white.shape[:2], *frames.lattice.shape)

    def _columns(self, fit: ImageFit, amendments: Sequence[Amendment]) -> Columns:
        groups = itertools.groupby(amendments, lambda amendment: amendment.column)
        responses = (self.responses.to(column, [a.shape for a in own]) for column, own in groups)
        # With all of the gain, a term would carry the flicker that it is to be weighed against.
        gain = fit.sampler.scene.fading
        return fit.sampler.columns(gain * own for own in itertools.chain.from_iterable(responses))
