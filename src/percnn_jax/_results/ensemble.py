"""Models drawn from the posterior, whose spread is the band of a prediction."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import stdtrit

from percnn_jax._errors import FitError
from percnn_jax._posterior.unknowns import Latent
from percnn_jax._results.model import Frames, Model, model_at
from percnn_jax._search.estimate import Estimate

_DRAWS = 48
NEAR = 0.25  # The draws are this much nearer to the fit, so that none blows up.


class Ensemble(NamedTuple):
    models: Sequence[Model]
    """The fit, and then the draws."""
    factor: float
    """From their spread about the fit to half the width of a 95% band."""

    def reach(self, predict: Callable[[Model], Frames]) -> Frames:
        centre = predict(self.models[0])
        try:
            squares = sum((predict(model) - centre) ** 2 for model in self.models[1:])
        except FitError as error:
            raise FitError(f"There is no band, since a nearby model fails. {error}") from error
        return self.factor * np.sqrt(squares / (len(self.models) - 1))


def ensemble_of(fit: Estimate, steps: Sequence[Latent]) -> Ensemble:
    devices, steps = fit.problem.setup.devices, steps[:_DRAWS]
    z = devices.get(fit.z)
    # A weight that the data leave open moves by a tenth of its size at most.
    largest = max(
        np.abs(s.weights * fit.problem.ansatz.weights.spread).max(initial=0) for s in steps
    )
    near = min(NEAR, 0.1 / (largest or 1.0))
    draws = [jax.tree.map(lambda a, b: a + near * b, z, step) for step in steps]
    factor = stdtrit(min(len(steps), fit.independent), 0.975) / near
    return Ensemble([model_at(fit, devices.put(point)) for point in (z, *draws)], float(factor))
