"""Changes of the equation, as the filter tries them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from percnn_jax._inference.filter.blocks import Block
from percnn_jax._inference.filter.draws import whitened
from percnn_jax._inference.filter.experiment import GRID
from percnn_jax._inference.filter.intervals import reaches
from percnn_jax._inference.filter.maximise import Fit
from percnn_jax._inference.protocols import Course, Effects
from percnn_jax._model.amendments import Amendment
from percnn_jax._model.explanation import Explanation


class FilterProbe:
    def course(self, fit: Fit) -> Course:
        experiment, origins = fit.experiment, np.roll(fit.mode.filtered, 1, axis=0)
        fields = {name: origins[:, [f]] for f, name in enumerate(experiment.setup.ordinary)}
        weights = dict(zip(experiment.weights.names, fit.path.z))
        return Course(experiment.pde, weights, experiment.readings.ages[:, None, None], fields)

    def effects(self, fit: Fit, amendments: Sequence[Amendment]) -> Effects:
        responses, count = fit.experiment.responses(fit.mode), len(fit.path.z[:GRID])
        every = [*(Amendment(index, 1.0) for index in range(count)), *amendments]
        shapes = [np.broadcast_to(own.shape, responses[:, 0].shape) for own in every]

        def pushes(block: Block) -> np.ndarray:
            pairs = zip(shapes, every)
            return np.stack([s[block] * responses[block, own.column] for s, own in pairs], axis=1)

        rows, innovations = whitened(fit, pushes)
        return Effects(rows[:count], rows[count:], innovations)

    def amended(self, fit: Fit, amendment: Amendment) -> Fit:
        return replace(fit, experiment=replace(fit.experiment, amendment=amendment))

    def explanation(self, fit: Fit) -> Explanation:
        return fit.explanation

    def moves(self, fit: Fit, plain: Fit) -> dict[str, float]:
        full, white = fit.mode.z[:GRID], plain.mode.z[:GRID]
        moves = np.abs(full - white) / np.maximum(2 * reaches(fit)[0], np.abs(full))
        return dict(zip(fit.experiment.weights.names, moves))

    def surprises(self, fit: Fit) -> Float[np.ndarray, "step field sensor"]:
        return np.where(fit.noise.used, fit.found.innovations, 0.0)
