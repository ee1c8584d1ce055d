"""The host's log of a task: progress, the training curve, decisions, and the rounds to resume."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float

from percnn_jax._solver.pace import Pace

T = TypeVar("T")


class _Step(NamedTuple):
    stage: str
    """What is being done, in a few words."""
    gradients: int
    """Steps so far. Each takes one gradient or, on a small grid, one Jacobian."""
    misfit: float
    """The root mean square residual, as a share of each field's standard deviation."""


class Progress(_Step):
    """What a `progress` callback receives after each step: `stage, gradients, misfit`."""

    fraction: float = 0.0
    """The estimated share of the task's time that has passed. It never falls."""
    seconds_left: float = math.nan
    """A rough estimate, which is NaN for the first few steps."""


class Journal(Protocol):
    """The results of a task's rounds of training, in order."""

    def recall(self, label: str, like: T) -> T | None:
        """The next round's result, if an earlier run got that far."""

    def record(self, label: str, tree: Any) -> None: ...


@dataclass
class Monitor:
    """Tasks are deterministic, so running one again with its finished rounds skipped resumes it."""

    callback: Callable[[Progress], None] | None = None
    journal: Journal | None = None
    pace: Pace = field(default_factory=Pace)
    stage: str = "training"
    curve: list[tuple[float, float, float]] = field(default_factory=list)
    """Rows of gradients so far, training misfit and validation misfit."""
    decisions: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """Of diagnoses that failed, at any stage."""
    started: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def gradients(self) -> int:
        return int(self.curve[-1][0]) if self.curve else 0

    @property
    def history(self) -> Float[np.ndarray, "step 3"]:
        return np.reshape(np.array(self.curve, float), (-1, 3))

    @history.setter
    def history(self, rows: Float[np.ndarray, "step 3"]) -> None:
        self.curve = list(map(tuple, rows.tolist()))

    def step(
        self, misfit: float, validation: float = math.nan, detail: str = "", share: float = 1.0
    ) -> None:
        """One that crossed a `share` of the record."""
        self.steps(np.array([[misfit, validation]]), detail, share)

    def steps(
        self, misfits: Float[np.ndarray, "step 2"], detail: str = "", share: float = 1.0
    ) -> None:
        """Several that the device took in one go. They are timed as one, as they may compile."""
        if not len(misfits):
            return
        first = self.gradients + 1
        self.curve += zip(itertools.count(first), *misfits.T.tolist())
        if self.callback:
            stage = f"{self.stage}, {detail}" if detail else self.stage
            left = self.pace.step(self.gradients, self.seconds, share * len(misfits))
            for gradients, misfit, _ in self.curve[-len(misfits) :]:
                progress = Progress(stage, int(gradients), misfit)
                progress.seconds_left, progress.fraction = left, self.pace.fraction
                self.callback(progress)

    def decide(self, rule: str, proposal: str, before: float, after: float, needed: float) -> bool:
        """Accept a change if the error `after` it is below what is `needed`, and log that."""
        accepted = bool(after < needed or after < before == math.inf)
        errors = {"before": before, "after": after, "needed": needed}
        figures = {name: float(x) if math.isfinite(x) else None for name, x in errors.items()}
        entry = {"rule": rule, "proposal": proposal, "accepted": accepted, "figures": figures}
        self.decisions.append(entry)
        return accepted

    def recall(self, label: str, like: T) -> T | None:
        """The pytree that an earlier run recorded for this round."""
        stored = self.journal.recall(label, (like, self.history)) if self.journal else None
        if stored is None:
            return None
        tree, self.history = stored
        return tree

    def record(self, label: str, tree: object) -> None:
        if self.journal is not None:
            self.journal.record(label, (tree, self.history))
