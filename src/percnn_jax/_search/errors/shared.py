"""Estimating what many pixels share: flicker, fading, the background and the lighting.

These are few numbers, and the fit itself takes up some of them. So their sizes come from the
restricted likelihood (Patterson and Thompson, 1971), which allows for that.
"""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from percnn_jax._posterior.detector import Detector, Sizes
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
_PARTS = {"flicker": "flicker", "fading": "flicker", "background": "flicker", "lighting": "pattern"}


def can_share(shape: tuple[int, ...]) -> bool:
    return 2 < shape[0] <= MOST_FRAMES and math.prod(shape[3:]) >= FEWEST_PIXELS


def with_shared(detector: Detector, changes: Changes, wanted: Wanted) -> Detector:
    chain, shared, old = detector.chain(detector.used), detector.shared, detector.sizes
    gram, gain = shared.gram(chain), detector.calibration.gain
    white = np.stack([*(chain(gain * c / detector.noise) for c in changes), chain(detector.errors)])
    white[-1] /= detector.noise
    pulls = np.stack([shared.transposed(chain.transposed(each)) for each in white], axis=-1)
    flat = white.reshape(len(white), -1)
    products = flat @ flat.T + np.diag([*[1.0] * len(changes), 0.0])
    level = np.sqrt(np.mean(detector.lit[detector.used] ** 2))
    units = {name: 1.0 if name == "background" else level for name in _PARTS}

    def sizes(values: Values) -> Sizes:
        found = {
            name: math.exp(log) * detector.noise / units[name] for name, (log,) in values.items()
        }
        return old._replace(**dict.fromkeys([*_PARTS, "unseen"], 0.0) | found)  # type: ignore[arg-type]

    def factors(values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Of the shared effects, and of the changes and errors with those integrated out."""
        root = detector.prior(sizes(values))
        lower = np.linalg.cholesky(np.eye(len(root)) + root.T @ gram @ root)
        taken = np.linalg.solve(lower, root.T @ pulls).reshape(-1, len(white))
        return lower, np.linalg.cholesky(
            products - taken.T @ taken + 1e-11 * np.diag(np.diag(products))
        )

    def cost(values: Values) -> float:
        lower, left = factors(values)
        determinants = np.log(np.diag(left)[:-1]).sum() + np.log(np.diagonal(lower, 0, 1, 2)).sum()
        return left[-1, -1] ** 2 / 2 + determinants

    def option(name: str) -> Option:
        start = math.log(getattr(old, name) * units[name] / detector.noise or 0.5)
        smooth = name == "fading" or len(detector.values) < _ENOUGH_FRAMES
        largest = math.log(_LARGEST * level / detector.noise)
        return Option(
            _PARTS[name],
            [start],
            [(-7, max(largest, 0))],
            _DEAR if name == "lighting" or (smooth and not getattr(old, name)) else WORTH,
        )

    # On a bright background, a frame's gain and offset together would free its contrast.
    # With pixel gains, it would let the signal's level rise until smaller gains would do.
    contrast = detector.lit[detector.used].std() > 0.3 * level and not old.pixel_gain
    age = np.linspace(0, 1, len(detector.values)).reshape(-1, *[1] * (detector.lit.ndim - 1))
    fade = chain(age * detector.lit).ravel()
    mimicked = (pull := flat[:-1] @ fade) @ np.linalg.solve(products[:-1, :-1], pull)
    fades = mimicked < (1 - _MIMICKED**2) * (fade @ fade)
    possible = {"lighting": len(shared.waves), "background": contrast, "fading": fades}
    options = {name: option(name) for name in _PARTS if possible.get(name, True)}
    present = [name for name in options if getattr(old, name)]
    # Lighting alone does not meet a demand for a pattern.
    wanted = wanted._replace(required={*wanted.required} - {"pattern"})
    values, unseen = stepwise(cost, options, wanted, present), 0.0
    if fades and "flicker" in values and "fading" not in values:
        # A lamp that flickers may fade too, and that would look much like other coefficients.
        logs = np.log(np.maximum(_FADES, 1e-9) * level / detector.noise)
        costs = np.array([cost(values | {"fading": (log,)}) for log in logs])
        unseen = math.sqrt(np.average(_FADES**2, weights=np.exp(costs.min() - costs)))
    # The signal as a refit would leave it, so that what that takes up is no other part's.
    left = factors(
        values | {"fading": (math.log(unseen * level / detector.noise),)} if unseen else values
    )[1]
    change = np.tensordot(np.linalg.solve(left[:-1, :-1].T, left[-1, :-1]), changes, 1)
    change *= min(1.0, _FURTHEST * level / (np.abs(change).max() or 1.0))
    found = replace(
        detector, signal=detector.signal + change, sizes=sizes(values)._replace(unseen=unseen)
    )
    return found.calibrated(found.used) if found.sizes.shared or old.shared else found
