"""The readings' independent noise, and how those are weighed that are wild or clipped.

Neither is Gaussian. Each is replaced by the Gaussian reading that would leave the same posterior,
given what all the others predict for it: expectation propagation (Minka, 2001).
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, special

from percnn_jax._model.sizes import Scale, Size, Sizes
from percnn_jax._posterior.devices import pytree

Values = Float[Any, "step field sensor"]
Mask = Bool[Any, "step field sensor"]

NEGLIGIBLE = 0.005  # An error this small beside a field's deviation is nobody's fault.
_IGNORED = 1e4  # A reading with so many times the variance counts for nothing, but is predicted.
_WILD_RANGE = 10.0  # Over which a wild value may lie, in units of the field's deviation.
_DIM = 0.3  # A frame's gain is never wild within this logarithm of its neighbours'.
_EMPTY = 0.1  # The level of a frame that holds next to nothing.
_DARK = 0.03  # With no floor to speak of, zero has this share of a typical bright count's variance.


@pytree
class Noise:
    """All is in units of each field's deviation."""

    values: Values
    present: Mask
    clipped: Int[Any, "step field sensor"]
    """1 at an upper limit, and -1 at a lower one."""
    bars: Values
    """The errors that the user stated, or zero."""
    floor: Float[Any, "field 1"]
    """The least error, as of readings that come in steps."""
    wild: Mask
    targets: Values
    """What is fitted in place of the values."""
    doubts: Values
    """The variance that is added to each target."""
    robust: bool
    """Whether any value may be wild."""

    @property
    def sizes(self) -> list[Size]:
        sizes: list[Size] = []
        for f in range(self.values.shape[1]):
            sizes += [Scale(f"noise {f}", 1.0)]
            sizes += [Scale(f"{kind} {f}", 0.3, "counts") for kind in ("shot", "relative")]
        return sizes

    def variances(self, sizes: Sizes, signal: Values, xp: Any = jnp) -> Values:
        """Constant, or as for counts, or in proportion to the signal; and never below the bars."""
        return self.variances_at(sizes, self.levels(signal, xp), xp)

    def levels(self, signal: Values, xp: Any = jnp) -> tuple[Values, ...]:
        """The squares of the bars, the signal and its square, each of order one."""
        counts = xp.maximum(self.present.sum((0, 2), keepdims=True), 1)

        def over_its_mean(array: Values) -> Values:
            mean = xp.where(self.present, array, 0).sum((0, 2), keepdims=True) / counts
            return xp.where(mean > 0, array / xp.where(mean > 0, mean, 1), 1)

        level = over_its_mean(xp.abs(signal))
        bright = xp.where(self.present, level**2, 0).sum((0, 2), keepdims=True) / counts
        dark = _DARK * (self.floor < NEGLIGIBLE)
        return over_its_mean(self.bars**2), level + dark * bright, level**2 + dark * bright**2

    def variances_at(self, sizes: Sizes, levels: tuple[Values, ...], xp: Any = jnp) -> Values:
        noise, shot, relative = (
            xp.stack([sizes[f"{kind} {f}"] for f in range(self.values.shape[1])])[:, None]
            for kind in ("noise", "shot", "relative")
        )
        stated, level, square = levels
        fitted = noise**2 * stated + shot**2 * level + relative**2 * square
        return fitted + self.bars**2 + self.floor**2

    def reweighted(
        self, wild: Mask, variances: Values, predicted: Values, spreads: Values
    ) -> "Noise":
        """From the mean and the spread of each reading, given the others."""
        spreads = np.maximum(spreads, variances)
        deviations = np.sqrt(spreads)
        beyond = (self.clipped * (predicted - self.values) / deviations).clip(-30, 30)
        hazard = np.exp(-(beyond**2) / 2 - special.log_ndtr(beyond)) / math.sqrt(2 * math.pi)
        learned = (hazard * (hazard + beyond)).clip(1 / _IGNORED, 1)
        censored = self.present & (self.clipped != 0) & ~wild
        beyond_limit = predicted + self.clipped * deviations * hazard / learned
        targets = np.select([wild, censored], [predicted, beyond_limit], self.values)
        doubts = np.where(censored, spreads * (1 / learned - 1), wild * _IGNORED * variances)
        return replace(self, wild=wild, targets=targets, doubts=doubts)

    @property
    def used(self) -> Mask:
        return self.present & ~self.wild & (self.clipped == 0)

    @property
    def lost(self) -> Bool[Any, "step field 1"]:
        """The frames of which no value is left."""
        return self.wild.all(axis=2, keepdims=True, where=self.present)

    def limits(self, field: int) -> Float[np.ndarray, " 2"]:
        """At which its values are clipped."""
        low, high = (self.values[:, field][self.clipped[:, field] == side] for side in (-1, 1))
        return np.array([low.max(initial=-np.inf), high.min(initial=np.inf)])

    def is_like(self, other: "Noise") -> bool:
        """Whether the same values are wild, and no clipped one has moved by much."""
        moved = np.abs(self.targets - other.targets) > 0.2 * np.sqrt(self.doubts)
        return bool((self.wild == other.wild).all() and not (moved & (self.clipped != 0)).any())

    def wild_values(self, variances: Values, predicted: Values, spreads: Values) -> Mask:
        """Those that are more probably drawn from a wide range. So is a frame with a majority."""
        share = (self.wild.sum() + 0.1) / self.present.sum()
        spreads = np.maximum(spreads, variances) + NEGLIGIBLE**2
        errors = self.values - predicted
        errors = np.where(self.clipped * errors < 0, 0, errors)
        surprise = (errors**2 / spreads + np.log(2 * math.pi * spreads)) / 2
        wild = self.present & (surprise > math.log(_WILD_RANGE / share))
        counts = self.present.sum(axis=2, keepdims=True)
        return wild | self.present & (wild.sum(axis=2, keepdims=True) > (counts + 1) / 2)

    def wild_frames(self, gain: Values, predicted: Values) -> Mask:
        """Those whose brightness is far from that of the others, which flicker would hide."""
        seen, expected = (
            np.sum(self.present * own * predicted, 2, keepdims=True)
            for own in (self.values, predicted)
        )
        # A frame that is predicted to be empty shows no gain.
        shown = expected > _EMPTY**2 * self.present.sum(axis=2, keepdims=True)
        ratios = np.where(self.lost & shown, seen / (expected + 1e-300), 1)
        logs = np.log(ratios.clip(min=1e-3) * gain).mean(axis=2, keepdims=True)
        jumps = np.abs(logs - ndimage.median_filter(logs, 5, mode="mirror", axes=0))
        usual = 1.5 * np.median(np.abs(np.diff(logs, axis=0)), axis=0)
        # The first and the last are extrapolated, which errs twice as much.
        least = np.full(logs.shape, _DIM)
        least[[0, -1]] = 2 * _DIM
        return self.present & (jumps > np.maximum(4 * usual, least))

    def correction(self, predicted: Values, spreads: Values) -> float:
        """What the loss gains if the wild and clipped values count as such, and not as targets."""
        spreads = np.maximum(spreads, self.floor**2)
        total = spreads + self.doubts
        as_targets = ((self.targets - predicted) ** 2 / total + np.log(total)) / 2
        beyond = self.clipped * (predicted - self.values) / np.sqrt(spreads)
        wild = math.log(_WILD_RANGE * self.present.sum() / max(self.wild.sum(), 1))
        as_such = np.where(self.wild, wild, -special.log_ndtr(beyond)) - math.log(2 * math.pi) / 2
        return float(np.sum(as_such - as_targets, where=self.present & ~self.used))
