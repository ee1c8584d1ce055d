"""The host's log of a task: progress, the training curve, decisions, and the rounds to resume."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from percnn_jax._solver.pace import Pace

T = TypeVar("T")
Arrays = dict[str, np.ndarray]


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

    def recall(self, label: str) -> Arrays | None:
        """The next round's result, if an earlier run got that far."""

    def record(self, label: str, arrays: Arrays) -> None: ...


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
    started: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def step(
        self, misfit: float, validation: float = math.nan, detail: str = "", share: float = 1.0
    ) -> None:
        """One that crossed a `share` of the record."""
        self.curve.append((len(self.curve) + 1, misfit, validation))
        if self.callback:
            stage = f"{self.stage}, {detail}" if detail else self.stage
            progress = Progress(stage, len(self.curve), misfit)
            progress.seconds_left = self.pace.step(len(self.curve), self.seconds, share)
            progress.fraction = self.pace.fraction
            self.callback(progress)

    def recall(self, label: str, like: T) -> T | None:
        """The pytree that an earlier run recorded for this round."""
        if self.journal is None or (arrays := self.journal.recall(label)) is None:
            return None
        self.curve = list(map(tuple, arrays["curve"].tolist()))
        leaves, structure = jax.tree.flatten(like)
        return jax.tree.unflatten(structure, [arrays[str(i)] for i in range(len(leaves))])

    def record(self, label: str, tree: object) -> None:
        if self.journal is not None:
            arrays = {str(i): np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))}
            self.journal.record(label, arrays | {"curve": np.reshape(self.curve, (-1, 3))})
