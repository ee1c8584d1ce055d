"""Whether the blocks of a long record agree."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from percnn_jax._checks.review import Check
from percnn_jax._inference.filter.experiment import GRID
from percnn_jax._inference.filter.maximise import Fit


def steadiness(fit: Fit) -> Iterator[Check]:
    """The errors of a long record were weighed on its first block, so the rest must be like it.

    The figure is the rise of the log likelihood if each block has its own coefficients, in units
    of what chance exceeds once in a thousand records (Cochran, 1954).
    """
    if fit.found.systems is None or fit.exact:
        return
    systems, count = fit.found.systems, len(fit.path.z[:GRID])
    slopes, misfits = systems[:, :, :count], systems @ np.append(fit.found.step, 1)
    # No block can move a coefficient further than the search would, if it hardly shows it.
    brake = np.diag(1 / fit.limits.stride[:count] ** 2)
    scores = np.einsum("brc,br->bc", slopes, misfits)
    moves = -np.linalg.solve(slopes.mT @ slopes + brake, scores[..., None])[..., 0]
    figure = -np.sum(moves * scores) / chdtri(count * (len(systems) - 1), 1e-3)
    weights = fit.experiment.weights
    index = np.argmax(np.sum(np.sum(slopes**2, axis=1) * moves**2, axis=0))
    values = weights.values(fit.mode.z[:GRID] + moves)[:, index]
    text = (
        f"Stretches of the record disagree on {weights.names[index]}, from {values.min():.4g} to "
        f"{values.max():.4g}. Fit them one at a time, or name the errors with --errors process."
    )
    yield Check("steadiness", figure, text if figure > 1 else None)
