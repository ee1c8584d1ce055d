"""The numbers that say how large each latent part is, and their priors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

Sizes = Mapping[str, Any]

# Most parts are absent from most experiments. This is the shape of their gamma prior, and so the
# degrees of freedom that an absent part still takes from the data.
RARE = 0.05


class Scale(NamedTuple):
    """A standard deviation, with a gamma prior whose tail is that of Simpson et al. (2017)."""

    name: str
    plausible: float
    """It exceeds three times this in one experiment out of twenty that have the part."""
    finding: str = ""
    """The part of `errors` that it belongs to. Without one, it is always present."""


class Shape(NamedTuple):
    """A length, a duration or a steepness, with a log-normal prior."""

    name: str
    usual: float
    finding: str = ""


Size = Scale | Shape
