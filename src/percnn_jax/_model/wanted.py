"""Which errors the user allows, and which they say are present."""

from collections.abc import Collection
from typing import NamedTuple

PARTS = ("outliers", "counts", "flicker", "pattern", "correlated", "clipped", "process")


class Wanted(NamedTuple):
    """The parts that may be taken, and those that must."""

    allowed: Collection[str] = PARTS
    required: Collection[str] = ()


WHITE = Wanted(allowed=(), required=())
