"""What the checks know of a fit. Both engines provide it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float

from percnn_jax._inference.sizing import Evaluation, Logs, Prior
from percnn_jax._model.amendments import Amendment
from percnn_jax._model.explanation import Explanation
from percnn_jax._model.noise import Noise
from percnn_jax._model.parts import Part
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.pde import PDE

LEFT = 1 / 3
"""The error of a grid twice as fine, relative to what it adds, at second order."""


class Fit(Protocol):
    """The sizes of the parts, and the marginal likelihood there."""

    @property
    def prior(self) -> Prior: ...
    @property
    def logs(self) -> Logs: ...
    @property
    def found(self) -> Evaluation: ...
    @property
    def loss(self) -> float: ...
    @property
    def misfit(self) -> float: ...
    @property
    def sizes(self) -> dict[str, float]: ...
    @property
    def noise(self) -> Noise: ...
    @property
    def parts(self) -> Sequence[Part]: ...
    @property
    def named(self) -> Collection[str]:
        """The findings that the user says are present."""

    @property
    def exact(self) -> bool:
        """Whether it leaves no more than the method's own error."""

    @property
    def roughness(self) -> float:
        """The log evidence that others gain from each degree of freedom of an approximate part."""

    @property
    def grid_precision(self) -> float:
        """With which the data show the share of the grid's error that is real."""

    def without(self, names: Collection[str]) -> Self:
        """With these findings or parts turned off."""

    def under(self, prior: Prior) -> Self: ...

    def maximised(
        self, monitor: Monitor, tolerance: float = ..., *, enough: float = ..., ceiling: float = ...
    ) -> Self:
        """It ends early if the loss is below `enough`, or will clearly stay above `ceiling`."""


class Course(NamedTuple):
    """What the sample did. Each array broadcasts against an amendment's shape."""

    pde: PDE
    weights: Mapping[str, float]
    """The latents of those that come before the amendments."""
    ages: Float[np.ndarray, "moment 1 *ones"]
    fields: Mapping[str, Float[np.ndarray, "moment 1 *space"]]


class Effects(NamedTuple):
    """On the innovations, in any orthonormal coordinates."""

    stated: Float[np.ndarray, "unknown entry"]
    """Of the weights, and then perhaps of other unknowns."""
    amendments: Float[np.ndarray, "amendment entry"]
    innovations: Float[np.ndarray, " entry"]


class Probe(Protocol):
    """Tries changes of the equation on the fits of one experiment."""

    def course(self, fit: Any) -> Course | None:
        """`None` if the model has no equation to change."""

    def effects(self, fit: Any, amendments: Sequence[Amendment]) -> Effects: ...

    def amended(self, fit: Any, amendment: Amendment) -> Fit: ...

    def explanation(self, fit: Any) -> Explanation: ...

    def moves(self, fit: Any, plain: Any) -> dict[str, float]:
        """Of each coefficient, over the larger of its value and its interval's width."""

    def surprises(self, fit: Any) -> Float[np.ndarray, "step field *sensor"]:
        """The innovations, with zero for what does not count."""
