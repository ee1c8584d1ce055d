"""Models drawn from the posterior, whose spread is the band of a prediction."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.special import stdtrit

from percnn_jax._errors import FitError
from percnn_jax._posterior.unknowns import Latent
from percnn_jax._search.estimate import Estimate
from percnn_jax._solver.preconditioner import MAX_WEIGHTS, precondition
from percnn_jax._tasks.findings.bands import gaussian_draws
from percnn_jax._tasks.results.model import Frames, Model, model_at

_DRAWS, _FEWER = 48, 16  # For a small problem, and for a large one.
_NEAR = 0.25  # The draws are this much nearer to the fit, so that none blows up.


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


def ensemble_of(fit: Estimate, *, exact: bool) -> Ensemble | None:
    """Unless `exact`, a large problem's weights and fields are drawn independently."""
    devices, minimum = fit.problem.setup.devices, fit.biased or fit
    if fit.z.weights.size > MAX_WEIGHTS:
        return None
    z = devices.get(fit.z)
    steps = gaussian_draws(minimum, _DRAWS) if fit.dense else _approximate(minimum, exact)
    # A weight that the data leave open moves by a tenth of its size at most.
    largest = max(
        np.abs(s.weights * fit.problem.ansatz.weights.spread).max(initial=0) for s in steps
    )
    near = min(_NEAR, 0.1 / (largest or 1.0))
    draws = [jax.tree.map(lambda a, b: a + near * b, z, step) for step in steps]
    factor = stdtrit(min(len(steps), fit.independent), 0.975) * np.sqrt(fit.inflation) / near
    return Ensemble([model_at(fit, devices.put(each)) for each in (z, *draws)], float(factor))


def _approximate(fit: Estimate, exact: bool) -> list[Latent]:
    """The fields follow the weights, and beyond that each of their waves varies on its own."""
    devices, random = fit.problem.setup.devices, np.random.default_rng(3)
    own = devices.get(precondition(fit.posterior, fit.z)[0])
    exact = exact and fit.z.weights.size > 0
    root = np.linalg.cholesky(fit.laplace.covariance) if exact else own.matrix[: fit.z.weights.size]

    def draw() -> Latent:
        weights = root @ random.standard_normal(root.shape[-1])
        fields = {
            n: random.standard_normal(c.shape) / np.sqrt(1 + c) for n, c in own.curvature.items()
        }
        if exact:
            follow = ravel_pytree(own.curvature)[1](weights @ fit.laplace.response)
            fields = {name: fields[name] + np.asarray(follow[name]) for name in fields}
        return Latent(weights, fields)

    return [draw() for _ in range(_FEWER)]
