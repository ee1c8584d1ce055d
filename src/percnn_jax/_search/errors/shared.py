"""Estimating what many pixels share: flicker, fading, the background and the lighting.

These are few numbers, and the fit itself takes up some of them. So their sizes come from the
restricted likelihood (Patterson and Thompson, 1971), which allows for that.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from percnn_jax._posterior.errors.detector import Detector, Matrix, Sizes
from percnn_jax._posterior.errors.whitening import Readings
from percnn_jax._search.errors.significance import WORTH, Option, Values, Wanted, stepwise

Changes = Float[np.ndarray, "direction frame segment 1 *sensor"]
"""Of the signal, for a step of one prior deviation along some of the fit's unknowns."""

MOST_FRAMES, FEWEST_PIXELS = 300, 8
# What varies smoothly can also stand in for a term that the equation lacks, and so can flicker in
# a short record. These need far more evidence. Tuned on the scratch assays.
_DEAR, _ENOUGH_FRAMES = 30.0, 8
_FADES = np.array([0.0, 0.03, 0.1, 0.3])  # Each is as likely beforehand.
_LARGEST, _FURTHEST = 0.5, 0.5  # An effect, and a change of the signal, relative to that.
# Where the equation mimics fading to within this share, as by a decay, only the grid's error could
# tell them apart. It is then left to the equation.
_MIMICKED = 0.015
_CONTRAST = 0.3  # The signal's deviation, relative to its root mean square.
_PARTS = {"flicker": "flicker", "fading": "flicker", "background": "flicker", "lighting": "pattern"}


def can_share(shape: tuple[int, ...]) -> bool:
    return 2 < shape[0] <= MOST_FRAMES and math.prod(shape[3:]) >= FEWEST_PIXELS


def has_contrast(detector: Detector) -> bool:
    """Else the signal lies on a bright background, where a gain and an offset together free it."""
    lit = detector.lit[detector.used]
    return bool(lit.var() > _CONTRAST**2 * np.mean(lit**2))


def with_shared(detector: Detector, changes: Changes, wanted: Wanted) -> Detector:
    """Also with the signal as a refit would leave it, so that no other part takes that change."""
    likelihood, old = _Restricted(detector, changes), detector.sizes
    level, fades = likelihood.level, likelihood.tells_fading
    # With pixel gains, a background would let the signal's level rise until smaller gains would do.
    contrast = has_contrast(detector) and not old.pixel_gain
    possible = {"lighting": len(detector.shared.waves), "background": contrast, "fading": fades}
    options = {name: likelihood.option(name) for name in _PARTS if possible.get(name, True)}
    # Lighting alone does not meet a demand for a pattern.
    wanted = wanted._replace(required={*wanted.required} - {"pattern"})
    values = stepwise(likelihood.cost, options, wanted, [n for n in options if getattr(old, n)])

    # A lamp that flickers may fade too, and that would look much like other coefficients.
    may_fade = fades and "flicker" in values and "fading" not in values
    unseen = likelihood.unseen_fading(values) if may_fade else 0.0
    change = likelihood.refitted(values | likelihood.fading(unseen) if unseen else values)
    change *= min(1.0, _FURTHEST * level / (np.abs(change).max() or 1.0))
    sizes = likelihood.sizes(values)._replace(unseen=unseen)
    found = replace(detector, signal=detector.signal + change, sizes=sizes)
    return found.calibrated(found.used) if sizes.shared or old.shared else found


class _Restricted:
    """The likelihood of the sizes. Its `values` are their logarithms, in units of the noise."""

    def __init__(self, detector: Detector, changes: Changes) -> None:
        self.detector, self.changes = detector, changes
        self.level = np.sqrt(np.mean(detector.lit[detector.used] ** 2))
        chain, shared = detector.chain(detector.used), detector.shared
        gain = detector.calibration.gain
        white = np.stack([*(chain(gain * c) for c in changes), chain(detector.errors)])
        white /= detector.noise
        self._gram = shared.gram(chain)
        self._pulls = np.stack([shared.transposed(chain.transposed(w)) for w in white], axis=-1)
        flat = white.reshape(len(white), -1)
        self._products = flat @ flat.T + np.diag([*[1.0] * len(changes), 0.0])

        age = np.linspace(0, 1, len(detector.values)).reshape(-1, *[1] * (detector.lit.ndim - 1))
        fade = chain(age * detector.lit).ravel()
        pull = flat[:-1] @ fade
        mimicked = pull @ np.linalg.solve(self._products[:-1, :-1], pull)
        self.tells_fading = mimicked < (1 - _MIMICKED**2) * (fade @ fade)

    def cost(self, values: Values) -> float:
        lower, left = self._factors(values)
        determinants = np.log(np.diag(left)[:-1]).sum() + np.log(np.diagonal(lower, 0, 1, 2)).sum()
        return left[-1, -1] ** 2 / 2 + determinants

    def sizes(self, values: Values) -> Sizes:
        found: dict[str, Any] = dict.fromkeys([*_PARTS, "unseen"], 0.0)
        found |= {name: math.exp(log) * self._unit(name) for name, (log,) in values.items()}
        return self.detector.sizes._replace(**found)

    def option(self, name: str) -> Option:
        size = getattr(self.detector.sizes, name)
        smooth = name == "fading" or len(self.detector.values) < _ENOUGH_FRAMES
        price = _DEAR if name == "lighting" or (smooth and not size) else WORTH
        largest = max(math.log(_LARGEST * self.level / self.detector.noise), 0)
        start = math.log(size / self._unit(name) or 0.5)
        return Option(_PARTS[name], [start], [(-7, largest)], price)

    def fading(self, size: float) -> Values:
        return {"fading": (math.log(max(size, 1e-9) / self._unit("fading")),)}

    def unseen_fading(self, values: Values) -> float:
        """The root mean square of those that the data allow."""
        costs = np.array([self.cost(values | self.fading(size)) for size in _FADES])
        return math.sqrt(np.average(_FADES**2, weights=np.exp(costs.min() - costs)))

    def refitted(self, values: Values) -> Readings:
        """The change that a refit would make to the signal."""
        left = self._factors(values)[1]
        return np.tensordot(np.linalg.solve(left[:-1, :-1].T, left[-1, :-1]), self.changes, 1)

    def _unit(self, name: str) -> float:
        """The size at which this effect is as large as the noise."""
        return self.detector.noise / (1.0 if name == "background" else self.level)

    def _factors(self, values: Values) -> tuple[Float[np.ndarray, "segment effect effect"], Matrix]:
        """Of the shared effects, and of the changes and errors with those integrated out."""
        root = self.detector.prior(self.sizes(values))
        products = self._products
        lower = np.linalg.cholesky(np.eye(len(root)) + root.T @ self._gram @ root)
        taken = np.linalg.solve(lower, root.T @ self._pulls).reshape(-1, len(products))
        left = products - taken.T @ taken + 1e-11 * np.diag(np.diag(products))
        return lower, np.linalg.cholesky(left)
