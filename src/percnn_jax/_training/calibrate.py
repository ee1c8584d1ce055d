"""The default recipe: preconditioned L-BFGS in rounds, over a growing horizon.

Each round plans its time step, estimates the noise from the residuals and whitens the unknowns
afresh. The loss is a log posterior, so every tolerance is in units of statistical significance.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from percnn_jax._training.fronts import Fronts, find_ceilings, find_fronts, restarted
from percnn_jax._training.minimise import minimise
from percnn_jax._training.monitor import Monitor
from percnn_jax._training.objective import Objective
from percnn_jax._training.problem import Problem
from percnn_jax._training.residuals import correlations, finite_frames, inflation
from percnn_jax._training.stepping import Plan, plan_steps
from percnn_jax._training.weights import by_name

_COHERENT = 0.1  # The share of the residuals' variance that may be structure rather than noise.
_NEGLIGIBLE = 0.015  # Structure this small, relative to a field, is no sign of a wrong model.
_USUAL_WORK = 8e6  # Evaluations times unknowns in one rollout.
_WILD = 3.0  # An error of this many standard deviations means that a rollout has run away.


@dataclass(frozen=True, eq=False)
class Estimate:
    """The unknowns, with what is known of their fit up to `horizon`."""

    problem: Problem
    x: np.ndarray
    horizon: int
    plan: Plan
    freedom: np.ndarray
    """For each field, the degrees of freedom that its initial states took from the data."""
    validation: float = math.nan
    """The misfit of the held-out measurements, when they were last held out."""
    gain: float = math.inf
    """How far the last round lowered the loss."""
    overfitted: bool = False

    @property
    def complete(self) -> bool:
        return self.horizon == self.problem.record.intervals

    @property
    def values(self) -> dict[str, float]:
        """The weights that are single numbers, by name."""
        weights = self.problem.weights
        params = by_name(weights.layout, weights.values(self.problem.parts(self.x)[0]))
        return {name: float(value) for name, value in params.items() if not value.ndim}

    @cached_property
    def correlations(self) -> np.ndarray:
        """`(field, axis)`: how alike neighbouring residuals are, in time and along space."""
        return correlations(self.residuals)

    def afford(self, usual: float) -> int:
        """A budget of `usual` on a problem of usual size, and more where a gradient is cheap."""
        work = self.plan.cheap.evaluations(self.problem.record.times) * len(self.x)
        return max(1, round(usual * np.clip(math.sqrt(_USUAL_WORK / work), 0.4, 4.0)))

    @property
    def accuracy(self) -> float:
        """A time-stepping error that shifts no coefficient by as much as its standard error."""
        record = self.problem.record
        return max(max(self.misfit, record.finest) / math.sqrt(record.present.sum()), 1e-5)

    @property
    def independent(self) -> float:
        """How many independent measurements the correlated residuals are worth."""
        count = float(self.problem.record.until(self.horizon).sum())
        return max(count / inflation(self.correlations), min(count / 4, 200.0))

    @property
    def follows(self) -> bool:
        """Whether the residuals are like noise, or else too small to matter."""
        coherent = self.correlations.max(axis=1)
        small = np.sqrt(coherent) * self.noise < _NEGLIGIBLE * self.problem.record.scale
        return bool(((coherent < _COHERENT) | small).all())

    @cached_property
    def residuals(self) -> np.ndarray:
        """Predicted minus measured, and NaN where there is no comparison."""
        record = self.problem.record
        return np.where(record.until(self.horizon), self.plan.frames - record.values, np.nan)

    @cached_property
    def misfit(self) -> float:
        return self.problem.record.relative(self.residuals, self.problem.record.until(self.horizon))

    @cached_property
    def noise(self) -> np.ndarray:
        """Each field's residual deviation, corrected for the degrees of freedom."""
        record = self.problem.record
        mask = record.until(self.horizon)
        used = np.minimum(self.freedom / np.maximum(record.total(mask), 1), 0.7)
        # Clean but sparse data can be fitted far closer than they can be predicted. Trusting that
        # closeness would pin the weights wherever they happen to be.
        least = 0.2 * np.nan_to_num(self.validation) * record.scale
        deviation = record.rms(self.residuals, mask) / np.sqrt(1 - used)
        return record.floored(np.maximum(deviation, least))

    def rivals(self, other: "Estimate") -> bool:
        """Whether this predicts the held-out measurements about as well as the other."""
        return self.validation < 1.1 * other.validation

    @cached_property
    def fronts(self) -> Fronts | None:
        return find_fronts(self.problem, self.problem.point(self.x), self.plan, self.noise)

    @cached_property
    def blow_up(self) -> float | None:
        """A time by which the model has blown up, if it does within three times the record."""
        problem, cheap, times = self.problem, self.plan.cheap, self.problem.record.times
        point, elapsed = problem.point(self.x), times - times[:, :1]
        longer = times[:, :1] + 3 * elapsed
        if self.fronts:
            point, longer = restarted(point, self.fronts.states), times[:, -1:] + 2 * elapsed
        scheme = replace(cheap.finer(2), radius=2 * cheap.radius)
        reached = finite_frames(problem.simulator.predict(point, longer, scheme)[0])
        return float(longer[-1, reached]) if reached < longer.shape[1] else None

    def objective(self, mask: np.ndarray | None = None) -> Objective:
        """The loss around this estimate, over `mask` or else all measurements."""
        record, noise = self.problem.record, self.noise
        mask = record.until(self.horizon) if mask is None else mask
        # The prior follows the noise in coarse steps only, or rounds would never settle.
        halvings = np.floor(np.log2(np.maximum(record.noise / noise, 1.0)) + 0.5)
        precision = self.problem.precision(record.noise / 2**halvings)
        return Objective(self.problem, self.x, self.plan, self.horizon, mask, noise, precision)


def begin(problem: Problem, x: np.ndarray, horizon: int, like: Estimate | None = None) -> Estimate:
    """An estimate at `x`, over as much of the horizon as its rollout survives: maybe none."""
    record = problem.record
    previous = like.plan.cheap if like else None
    plan = plan_steps(problem, problem.point(x), horizon, previous, math.inf)
    with np.errstate(all="ignore"):
        errors = np.where(record.present, plan.frames - record.values, 0.0)
        errors = (errors / record.per_field(record.scale)).swapaxes(0, 1)[1 : horizon + 1]
        sane = np.mean(errors.reshape(horizon, -1) ** 2, axis=1) < _WILD**2
    sane[max(finite_frames(plan.frames) - 1, 0) :] = False
    if sane.all():
        return Estimate(problem, x, horizon, plan, like.freedom if like else 0 * record.scale)
    if (survived := int(sane.argmin())) > 0:
        return begin(problem, x, survived, like)
    return Estimate(problem, x, 0, plan, 0 * record.scale)


def under_ceilings(problem: Problem, estimate: Estimate) -> Problem | None:
    """The problem with a bound on the initial state ahead of each front, if that is called for."""
    record = problem.record
    if record.ceilings or problem.pinned or not record.measured.all():
        return None
    fit = (estimate.problem, estimate.problem.point(estimate.x), estimate.plan, estimate.noise)
    ceilings = find_ceilings(*fit, record)
    return replace(problem, record=replace(record, ceilings=ceilings)) if ceilings else None


def first_horizon(problem: Problem) -> int:
    intervals = problem.record.intervals
    return min(intervals, max(3, math.ceil(intervals / 4)))


def grow(estimate: Estimate, monitor: Monitor) -> Iterator[Estimate]:
    """Train with some measurements held out, doubling the horizon until it spans the record.

    It yields the estimate after each round, and gives up if the model keeps blowing up.
    """
    problem = estimate.problem
    for _ in range(4 * math.ceil(math.log2(problem.record.intervals + 1)) + 4):
        for _ in range(4):
            before = estimate.misfit
            estimate = train(estimate, monitor, hold_out=True, steps=25, tolerance=5.0)
            yield estimate
            gaining = max(problem.record.finest, 1e-3) < estimate.misfit < 0.7 * before
            if estimate.overfitted or not gaining:
                break
        if estimate.complete:
            return
        last = 2.25 * estimate.horizon >= problem.record.intervals
        estimate = _extended(estimate, problem.record.intervals if last else 2 * estimate.horizon)


def polish(
    estimate: Estimate,
    monitor: Monitor,
    tolerance: float,
    rounds: int,
    strays: Callable[[Estimate], bool] = lambda _: False,
) -> Estimate:
    """Train on all measurements, until a round gains nothing, `strays`, or spends the budget."""
    done = 0
    while done < estimate.afford(rounds) and not estimate.overfitted:
        estimate = train(estimate, monitor, hold_out=False, steps=50, tolerance=tolerance)
        done += 1
        if estimate.gain < 20 * tolerance or estimate.misfit < 3e-5 or strays(estimate):
            break
    return estimate


def train(
    estimate: Estimate, monitor: Monitor, *, hold_out: bool, steps: int, tolerance: float
) -> Estimate:
    """One round, which ends once a few steps lower the loss by less than `tolerance`."""
    problem, horizon = estimate.problem, estimate.horizon
    record = problem.record
    held = record.held_out & record.until(horizon) & hold_out
    mask = record.until(horizon) & ~held
    found = monitor.once(
        f"{monitor.stage}: {horizon} intervals, {len(estimate.x)} unknowns",
        lambda: minimise(estimate.objective(mask), held, monitor, steps, tolerance),
    )
    accuracy = math.inf if hold_out else estimate.accuracy
    plan = plan_steps(problem, problem.point(found["x"]), horizon, estimate.plan.cheap, accuracy)
    if not np.isfinite(plan.frames).all():  # Only the long step was holding the model together.
        cheap = replace(estimate.plan.cheap, dt=estimate.plan.cheap.dt / 2)
        return replace(estimate, plan=estimate.plan._replace(cheap=cheap))
    validation = record.relative(plan.frames - record.values, held)
    return Estimate(
        problem,
        found["x"],
        horizon,
        plan,
        found["freedom"],
        validation if hold_out else estimate.validation,
        float(found["gain"]),
        bool(found["overfitted"]),
    )


def _extended(estimate: Estimate, horizon: int) -> Estimate:
    longer = begin(estimate.problem, estimate.x, horizon, estimate)
    if longer.horizon > estimate.horizon:
        return longer
    # It blows up at once. Weaker dynamics go further, and training will strengthen them again.
    theta, modes = estimate.problem.parts(estimate.x)
    weaker = begin(estimate.problem, np.append(theta / 2, modes), horizon, estimate)
    return weaker if weaker.horizon else estimate
