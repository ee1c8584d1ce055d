"""How long a task has yet to run, judged by its latest steps."""

import math
import statistics
import warnings
from collections import deque
from dataclasses import dataclass, field

LONG = 600.0  # Seconds. A task that will take longer says so.
OVERHEAD = 1.5  # A task's time over that of its steps: the rest is preconditioners and checks.
_FEWEST = 5  # Steps. The median of so many is blind to one that had to compile.
_OVERRUN = 0.2  # A task that runs late is taken to have this share of its steps still to go.


@dataclass
class Pace:
    usual: int = 100
    """The steps that such a task takes. It stops when it stops gaining, so this is a guess."""
    advice: str = ""
    """How to shorten it. That is said once at most."""
    exact: bool = False
    """Whether the `usual` steps are all that the task does, so that they are no guess."""
    costs: deque[float] = field(default_factory=lambda: deque(maxlen=25))
    """The seconds that the latest steps would have taken over the whole record."""
    clock: float = 0.0
    fraction: float = 0.0

    def step(self, steps: int, clock: float, share: float) -> float:
        """The seconds left, after a step over a `share` of the record. At first they are NaN."""
        self.costs.append((clock - self.clock) / share)
        self.clock = clock
        if len(self.costs) < _FEWEST:
            return math.nan
        to_go: float = self.usual - steps
        to_go = to_go if self.exact else OVERHEAD * max(to_go, _OVERRUN * steps)
        left = to_go * statistics.median(self.costs)
        self.fraction = max(self.fraction, clock / (clock + left))
        self.expect(left)
        return left

    def expect(self, seconds: float) -> None:
        if seconds > LONG and self.advice:
            advice, self.advice = self.advice, ""
            warnings.warn(f"This may take {duration(seconds)}. {advice}", stacklevel=2)


def duration(seconds: float) -> str:
    """As in `about 3 min`."""
    unit, length = next(u for u in (("h", 3600), ("min", 60), ("s", 0)) if seconds >= 2 * u[1])
    return f"about {max(round(seconds / (length or 1)), 1)} {unit}"
