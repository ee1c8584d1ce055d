"""A run of `train`: legs of the loop, each followed by a review."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import optax

from percnn_jax._errors import FitError
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._solver.monitor import Monitor
from percnn_jax._training import loop
from percnn_jax._training.objective import Objective, Params
from percnn_jax._training.windows import Windows

_ROUND = 20  # Steps in one call of the device.
_LEG = 100  # Steps between two reviews.
_MOST_TRIES = 4  # Of a leg in which the model outgrows its time step.
_RUNAWAY = 100  # A misfit of this many deviations, or times the first misfit, has diverged.
_MOST_ROWS = 2000  # Of the training curve.


@dataclass(frozen=True)
class Stand:
    """Where a run stands after a review. A checkpoint holds exactly this."""

    state: loop.State
    best: Params
    """The parameters of the least validation misfit, or with no validation the last."""
    history: np.ndarray
    scheme: Scheme
    first_misfit: float
    step: int = 0
    skipped: int = 0
    """Steps whose loss or gradient was not finite."""
    best_step: int = 0
    best_misfit: float = math.inf


class Run:
    """An optimiser at work on an objective. All that changes is in the `Stand`s."""

    def __init__(
        self,
        objective: Objective,
        optimizer: optax.GradientTransformation,
        validation: Windows | None,
        seed: int,
        monitor: Monitor,
    ) -> None:
        self._objective, self._optimizer, self._validation = objective, optimizer, validation
        self._seed, self._monitor = seed, monitor
        self._loops: dict[Scheme, loop.Loop] = {}

    def begin(self, state: loop.State) -> Stand:
        """The stand before any step, unless the model cannot take one."""
        self._objective.check(state.params)
        scheme = self._objective.plan(state.params)
        misfit = self._objective.misfit(state.params, scheme)
        if not math.isfinite(misfit):
            raise FitError(
                "The model blows up within a window, before any training. Start from weaker "
                "parameters, lower unroll or dt, or write advection as a flux: diff(u**2/2, x)."
            )
        validation = self._validate(state.params, scheme)
        history = np.array([[0, misfit, validation]])
        least = validation if math.isfinite(validation) else math.inf
        return Stand(state, state.params, history, scheme, misfit, best_misfit=least)

    def legs(self, stand: Stand, steps: int, patience: int) -> Iterator[Stand]:
        """Until the `steps` are taken, or validation has gained nothing in `patience` steps."""
        while stand.step < steps and stand.step - stand.best_step < patience:
            end = min(steps, (stand.step // _LEG + 1) * _LEG)
            scheme = self._objective.sharpened(stand.state.params, stand.scheme)
            for _ in range(_MOST_TRIES):
                after, sound = self._leg(stand, scheme, end)
                # Unstable steps give wild gradients, which an optimiser remembers for long.
                scheme, tried = self._objective.stabilised(after.state.safe, scheme), scheme
                if scheme == tried:
                    break
            if not sound:
                raise FitError(
                    f"Training diverged between steps {stand.step} and {after.step}. Lower the "
                    "learning rate, clip the gradients, or look for a root or a logarithm in the "
                    "model."
                )
            yield (stand := after)

    def _leg(self, stand: Stand, scheme: Scheme, end: int) -> tuple[Stand, bool]:
        """The next stand, and whether it is sound."""
        objective, monitor, windows = self._objective, self._monitor, self._objective.windows
        if scheme not in self._loops:
            loss, whole = objective.loss(scheme), windows.snapshots.devices.whole
            self._loops = {scheme: loop.Loop(loss, self._optimizer, _ROUND, whole)}
        state, skipped, limit = stand.state, stand.skipped, _RUNAWAY * max(stand.first_misfit, 1)
        monitor.history = stand.history[-1:]
        for step in range(stand.step, end, _ROUND):
            count = min(_ROUND, end - step)
            batches = windows.drawn(self._seed, step, (_ROUND, objective.batch))
            state, seen = self._loops[scheme](state, windows.snapshots, batches, count)
            if seen.failed or np.median(seen.figures[seen.finite]) > limit:
                return replace(stand, state=state, step=step + count), False
            skipped += count - int(seen.finite.sum())
            monitor.steps(np.c_[seen.figures, np.full(count, np.nan)])

        if not objective.misfit(state.params, scheme) <= limit:  # No step has tried these yet.
            state = state._replace(params=state.safe)
            if not objective.misfit(state.params, scheme) <= limit:
                return replace(stand, state=state, step=end), False
        history = np.vstack([stand.history, monitor.history[1:]])
        history[-1, 2] = misfit = self._validate(state.params, scheme)
        changes: dict[str, Any] = {"step": end, "skipped": skipped, "history": _thinned(history)}
        if self._validation is None or misfit < stand.best_misfit:
            changes |= {"best": state.params, "best_step": end, "best_misfit": misfit}
        return replace(stand, state=state, scheme=scheme, **changes), True

    def _validate(self, params: Params, scheme: Scheme) -> float:
        if self._validation is None:
            return math.nan
        return self._objective.misfit(params, scheme, self._validation)


def _thinned(history: np.ndarray) -> np.ndarray:
    """Every step, or every tenth and so on, and the last."""
    stride = 10 ** max(0, math.ceil(math.log10(history[-1, 0] / _MOST_ROWS)))
    kept = history[:, 0] % stride == 0
    kept[-1] = True
    return history[kept]
