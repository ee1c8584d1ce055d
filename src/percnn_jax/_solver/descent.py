"""Levenberg–Marquardt from many starts at once, for a few unknowns whose sizes are not known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Starts = Float[np.ndarray, "start unknown"]

_FIRST_DAMPING = 1e-3  # The share of the loss that a step of one unit must gain.
_FURTHEST = 9.0  # Of a step, as a multiple of a value that grows.
_STALLED = 1e-4  # A share of the loss that is not worth a step.


class Chart(NamedTuple):
    """The coordinates in which the unknowns move, and their bounds."""

    widths: Float[np.ndarray, " unknown"]
    """The unit of each that moves by steps, and zero for each that moves by factors."""
    lower: Float[np.ndarray, " unknown"]
    upper: Float[np.ndarray, " unknown"]

    def units(self, values: Starts) -> Starts:
        return np.where(self.widths > 0, self.widths, values)

    def moved(self, values: Starts, steps: Starts) -> Starts:
        """Short steps are in the logarithm, which straightens products. Long ones cross zero."""
        factors = np.where(np.abs(steps) < 1, np.exp(steps.clip(max=1)), 1 + steps)
        moved = np.where(self.widths > 0, values + self.widths * steps, values * factors)
        inside = moved.clip(self.lower, self.upper)
        return np.where(inside == moved, moved, inside + 0.1 * (values - inside))

    def steps(self, origin: Float[np.ndarray, " unknown"], values: Starts) -> Starts:
        """Roughly those that lead from the origin to each of the values."""
        with np.errstate(all="ignore"):
            ratios = values / origin
            factors = np.where(ratios > 0, np.log(ratios), ratios - 1)
            return np.where(self.widths > 0, (values - origin) / self.widths, factors)


class Points(NamedTuple):
    """The sum of squares r·r, and with J in the chart's units, Jᵀr and JᵀJ."""

    values: Starts
    loss: Float[np.ndarray, " start"]
    slope: Starts
    curvature: Float[np.ndarray, "start unknown unknown"]

    def take(self, chosen: Int[np.ndarray, " _"] | Bool[np.ndarray, " start"] | slice) -> "Points":
        return Points(*(array[chosen] for array in self))

    def distinct(self, chart: Chart, within: float) -> "Points":
        """The best first, without those that differ from a better one by a small share of it."""
        waiting, kept = np.argsort(self.loss, kind="stable"), []
        waiting = waiting[np.isfinite(self.loss[waiting])]
        while waiting.size:
            kept.append(best := waiting[0])
            steps = chart.steps(self.values[best], self.values[waiting[1:]])
            apart = np.einsum("si,ij,sj->s", steps, self.curvature[best], steps)
            waiting = waiting[1:][~(apart <= within * self.loss[best])]
        return self.take(np.array(kept, int))


def descend(
    evaluate: Callable[[Starts], Points], chart: Chart, starts: Starts, steps: int
) -> Points:
    """A start at which `evaluate` is not finite has an infinite loss, and costs nothing more."""
    best, damping = _checked(evaluate(starts)), np.full(len(starts), _FIRST_DAMPING)
    for _ in range(steps):
        active = np.flatnonzero(np.isfinite(best.loss) & (best.loss > 0))
        now = best.take(active)
        brake = (damping[active] * now.loss)[:, None, None] * np.eye(starts.shape[1])
        inverse = np.linalg.pinv(now.curvature + brake, 1e-13, hermitian=True)
        step = -np.einsum("sij,sj->si", inverse, now.slope)
        worthwhile = -np.sum(step * now.slope, axis=1) > _STALLED * now.loss
        if not worthwhile.any():
            break
        active, step = active[worthwhile], step[worthwhile]
        limits = np.where((step > 0) & (chart.widths == 0), _FURTHEST, _FURTHEST / 3)
        step /= np.max(np.abs(step) / limits, axis=1, initial=1.0, keepdims=True)
        trial = _checked(evaluate(chart.moved(best.values[active], step)))
        better = trial.loss < best.loss[active]
        damping[active] *= np.where(better, 0.2, 20.0)
        for array, new in zip(best, trial):
            array[active[better]] = new[better]
    return best


def _checked(points: Points) -> Points:
    values, loss, slope, curvature = (np.array(array, float) for array in points)
    finite = np.isfinite(loss) & np.isfinite(curvature).all(axis=(1, 2))
    return Points(values, np.where(finite, loss, np.inf), slope, curvature)
