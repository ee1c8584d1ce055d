"""The priors of the sizes, and a step of Fisher scoring that respects them."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import stdtrit

from percnn_jax._model.sizes import RARE, Scale, Size

Logs = Float[Any, " size"]
"""The logarithm of each size. Minus infinity turns a part off."""

RETREATS = (1.0, 0.3, 0.05)
"""The shares of a step that are tried in turn."""

SKEWED = 0.3
"""The relative half width of an interval beyond which its ends are profiled."""

_HOPE = 4.0  # All further steps gain less than this many times what the next one promises.
_LONGEST = 30.0  # The factor by which one step may change a scale. A shape's is e.
_CAUTIOUS = 3.0  # And by which it may shrink one that matters, since it would grow back slowly.
_SWEEPS = 60
_FEWEST = 4  # Degrees of freedom. With a size that may be zero, Satterthwaite's are too few.


class Evaluation(Protocol):
    """What an engine says of the loss, whose gradient in the logarithms is `traces - squares`."""

    @property
    def traces(self) -> Logs: ...
    @property
    def squares(self) -> Logs: ...
    @property
    def information(self) -> Float[Any, "size size"]: ...


class Prior(NamedTuple):
    """Densities are those of the logarithms, whose mode stands in for their mean."""

    names: list[str]
    findings: list[str]
    scales: Bool[np.ndarray, " size"]
    centres: Logs
    """Of what is plausible, or usual."""
    shapes: Float[np.ndarray, " size"]
    """Of each scale's gamma distribution."""
    active: Bool[np.ndarray, " size"]

    @classmethod
    def of(cls, sizes: Sequence[Size], allowed: Collection[str]) -> "Prior":
        names, usual, findings = map(list, zip(*sizes))
        scales = np.array([isinstance(size, Scale) for size in sizes])
        shapes = np.where(np.equal(findings, ""), 1.0, RARE)
        return cls(
            names, findings, scales, np.log(usual), shapes, np.isin(findings, ["", *allowed])
        )

    def without(self, names: Collection[str]) -> "Prior":
        """They are of findings, or of parts."""
        dropped = np.isin(self.findings, [*names]) | np.isin(self._parts, [*names])
        return self._replace(active=self.active & ~dropped)

    def granting(self, present: Bool[np.ndarray, " size"]) -> "Prior":
        """Given that these parts are there, which leaves an exponential prior on their scales."""
        return self._replace(shapes=np.where(present, 1.0, self.shapes))

    def first(self, sizes: Mapping[str, float]) -> Logs:
        """A size that is not given starts at what is usual, or as large as the noise."""
        least = min(value for name, value in sizes.items() if name.startswith("noise"))
        optional = self.scales & (np.array(self.findings) != "")
        first = np.exp(self.centres) * np.where(optional, min(least, 0.5), 1.0)
        return np.log([sizes.get(name, value) for name, value in zip(self.names, first)])

    def sizes(self, logs: Logs) -> dict[str, float]:
        """Zero for a part that is turned off."""
        return dict(zip(self.names, np.exp(self.applied(logs)).tolist()))

    def applied(self, logs: Logs) -> Logs:
        return np.where(self.scales & ~self.active, -np.inf, logs)

    def cost(self, logs: Logs) -> float:
        """-log density, from zero at the mode."""
        ratios = np.exp(logs - self.centres) / self.shapes
        gamma = self.shapes * (ratios - np.log(ratios) - 1)
        return float(
            np.where(self.scales, gamma, (logs - self.centres) ** 2 / 2)[self.active].sum()
        )

    def step(self, logs: Logs, at: Evaluation) -> tuple[Logs, float]:
        """The change of the logarithms, and the gain that it promises.

        The loss is nearly quadratic in a variance, also near zero. So each scale's model is in its
        variance, with the exact prior, and is minimised one size at a time.
        """
        fisher, gradient = self._fisher(at, np.eye(len(logs), dtype=bool)), at.traces - at.squares
        # For a scale, a move m multiplies its variance by 1 + 2m.
        moves, tails = np.zeros(len(logs)), np.exp(logs - self.centres)
        least = np.where(at.traces > 0.3, _CAUTIOUS, _LONGEST) ** -2.0
        for _ in range(_SWEEPS):
            for i in np.flatnonzero(self.active):
                curvature = fisher[i, i]
                slope = gradient[i] + fisher[i] @ moves - curvature * moves[i]
                if self.scales[i]:
                    slope += tails[i] / math.sqrt(1 + 2 * moves[i])
                    ratio = _positive_root(curvature / 2, slope - curvature / 2, self.shapes[i])
                    moves[i] = (min(max(ratio, least[i]), _LONGEST**2) - 1) / 2
                else:
                    move = -(slope + logs[i] - self.centres[i]) / (curvature + 1)
                    moves[i] = min(max(move, -1), 1)
        change = np.where(self.scales, np.log(np.abs(1 + 2 * moves)) / 2, moves)
        gain = self.cost(logs) - self.cost(logs + change) - moves @ (gradient + fisher @ moves / 2)
        return change, float(gain)

    def covariance(self, at: Evaluation) -> Float[np.ndarray, "size size"]:
        """Of the logarithms. None is taken to be vaguer than a shape's prior."""
        active = np.outer(self.active, self.active)
        together = np.equal.outer(self._parts, self._parts)
        fisher = self._fisher(at, together)
        return np.linalg.inv(active * fisher + np.eye(len(active))) * active

    @property
    def _parts(self) -> list[str]:
        """That each size belongs to."""
        return [" ".join(name.split()[:2]) for name in self.names]

    def _fisher(
        self, at: Evaluation, trusted: Bool[np.ndarray, "size size"]
    ) -> Float[np.ndarray, "size size"]:
        """The average information, rescaled as if each part's amplitudes were as expected."""
        known = self.scales & (at.squares > 0) & (at.traces > 0)
        ratios = np.sqrt(np.where(known, at.traces, 1) / np.where(known, at.squares, 1))
        information = np.asarray(at.information * np.outer(ratios, ratios), float)
        # A part with few degrees of freedom resembles others by chance.
        freedom = known * at.traces
        trust = np.sqrt(freedom / (freedom + 2))
        information *= np.where(trusted, 1, np.outer(trust, trust))
        values, vectors = np.linalg.eigh(information)
        return (vectors * values.clip(min=0)) @ vectors.T


def is_hopeless(loss: float, gain: float, ceiling: float) -> bool:
    """Whether the loss will stay above the ceiling, if the next step promises this gain."""
    return loss - _HOPE * (gain + 1) > ceiling


def _positive_root(a: float, b: float, c: float) -> float:
    """Of `a*x**2 + b*x = c`."""
    root = math.sqrt(b * b + 4 * a * c)
    return 2 * c / (b + root) if b > 0 else (root - b) / (2 * a + 1e-300)


def quantiles(
    shares: Float[np.ndarray, "coefficient size"], covariance: Float[np.ndarray, "size size"]
) -> Float[np.ndarray, " coefficient"]:
    """Student's, with the degrees of freedom of each standard error (Satterthwaite, 1946).

    `shares` are the derivatives of its logarithm, and `covariance` is that of the sizes.
    """
    variances = np.einsum("cs,st,ct->c", shares, covariance, shares)
    return stdtrit(np.maximum(1 / (2 * variances + 1e-12), _FEWEST), 0.975)
