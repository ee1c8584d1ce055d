"""A point on the way to a problem's solution, and the posterior of the next round around it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from percnn_jax._inference.images.calibration import Calibration
from percnn_jax._inference.images.instrument import as_read
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.posterior import Posterior
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.record import PerField, Record, Values
from percnn_jax._posterior.unknowns import START, Latent, Vector, Weights
from percnn_jax._search.problem import Problem
from percnn_jax._search.stepping import Plan, plan_steps
from percnn_jax._solver import laplace, lbfgs, levenberg_marquardt
from percnn_jax._solver.minimise import Solution, Solver, minimise
from percnn_jax._solver.monitor import Monitor

_COHERENT = 0.1  # The share of the residuals' variance that may be structure rather than noise.
_HALVINGS = 3
_FAR_OFF = 0.5  # A misfit beyond that of uneven or fading light. Row: data/frap6.
FAINT = 0.015  # Structure this small, relative to a field, is no sign of a wrong model.
_USUAL_WORK = 8e6  # Evaluations times entries of the state, in the paper's 2D rollout.
# The unknowns, and the work of their whole Jacobian, up to which that beats L-BFGS. Functions
# raise both, since their smoothness and their bands would otherwise take many refits.
_DENSE, _DENSE_WITH_FUNCTIONS, _MOST_ENTRIES = (400, 2e7), (1500, 5e8), 5e7

_weights = program(Weights.named)


@dataclass(frozen=True, eq=False)
class Estimate:
    problem: Problem
    z: Latent
    horizon: int
    """How many intervals are fitted."""
    plan: Plan
    validating: bool = True
    freedom: PerField | float = 0.0
    """The degrees of freedom that each field's initial states took from the data."""
    validation: float = math.nan
    """The misfit of the held-out measurements, when they were last held out."""
    gain: float = math.inf
    """How far the last round lowered the loss."""
    halvings: int = 0
    """Of the time step, since a round last ended in a model that it could follow."""
    evidence: float = math.nan
    """The log probability of all the measurements under this problem."""
    grid_error: Vector | float = 0.0
    """How far the weights' latents would move on a grid twice as fine, if that was measured."""
    blur: Values | None = None
    """What that grid would add to the signal."""
    corrected: "Estimate | None" = None
    """The fit with that grid's correction, if that is clearly closer to the measurements."""
    scanned: Vector | float = 0.0
    """How far each weight's latent may be off, by a scan of the loss."""
    biased: "Estimate | None" = None
    """The minimum itself, if this is that less its bias."""

    @classmethod
    def at(
        cls,
        problem: Problem,
        z: Latent,
        horizon: int,
        scheme: Scheme | None = None,
        tolerance: float = math.inf,
    ) -> "Estimate | None":
        """Over as much of the horizon as the rollout survives, if that is any."""
        while horizon and (plan := plan_steps(problem, z, horizon, scheme, tolerance)):
            if plan.summary.sane == horizon:
                return cls(problem, z, horizon, plan)
            horizon = int(plan.summary.sane)
        return None

    def plan_for(self, problem: Problem, z: Latent) -> Plan | None:
        """Time steps for a nearby point, over this horizon and to this accuracy."""
        return plan_steps(problem, z, self.horizon, self.plan.cheap, self.accuracy)

    def trained(self, monitor: Monitor, steps: int, tolerance: float) -> "Estimate":
        """After one round of the solver."""
        return self.after(minimise(self.solver, self.posterior, self.z, monitor, steps, tolerance))

    def after(self, solution: Solution) -> "Estimate":
        """With time steps and noise brought up to date."""
        plan = self.plan_for(self.problem, solution.z)
        if not plan or plan.summary.finite < self.horizon:  # Only the long step held it together.
            return self._with_shorter_steps()
        validation = float(plan.summary.validation) if self.validating else self.validation
        evidence = math.nan if self.validating else self._evidence(solution)
        return replace(
            self,
            z=solution.z,
            plan=plan,
            freedom=solution.freedom,
            validation=validation,
            gain=solution.gain,
            halvings=0,
            evidence=evidence,
        )

    def _with_shorter_steps(self) -> "Estimate":
        """A few times at most, since no step is short enough for an ill-posed model."""
        if self.halvings < _HALVINGS:
            shorter = replace(self.plan.cheap, dt=self.plan.cheap.dt / 2)
            plan = plan_steps(self.problem, self.z, self.horizon, shorter)
            if plan and plan.summary.finite == self.horizon:
                return replace(self, plan=plan, halvings=self.halvings + 1)
        return replace(self, gain=0.0)

    def _evidence(self, solution: Solution) -> float:
        """By Laplace's method for the fields, and by that of Schwarz (1978) for the weights."""
        counts = self.plan.summary.counts
        normaliser = counts @ np.log(math.sqrt(2 * math.pi) * self.noise)
        whitening = self.posterior.measurements.whitening
        normaliser -= float(whitening.log_determinant) if whitening else 0.0
        price = self.z.weights.size * math.log(self.independent) / 2 + self.problem.instrument.price
        return -float(solution.loss + solution.occam + normaliser + price)

    @cached_property
    def posterior(self) -> Posterior:
        problem, setup = self.problem, self.problem.setup
        measurements = problem.instrument.measurements(self.horizon, self.validating)
        dynamics = problem.dynamics(self.plan.cheap, self.horizon, reversible=True)
        parts = (dynamics, setup.sensors, measurements, self.record.per_field(self.noise))
        return setup.devices.put(Posterior(problem.unknowns, *parts, self.plan.defect))

    @property
    def dense(self) -> bool:
        """Whether the whole Jacobian is cheap."""
        size = self._size
        entries = size * self.plan.signal.size
        most, work = _DENSE_WITH_FUNCTIONS if self.problem.functions else _DENSE
        small = size <= most and size * self._work <= work and entries <= _MOST_ENTRIES
        return small and self.problem.setup.devices.mesh is None

    @property
    def solver(self) -> Solver:
        return levenberg_marquardt if self.dense else lbfgs

    @cached_property
    def laplace(self) -> laplace.Laplace:
        if self.dense:
            return laplace.exact(self.posterior, self.z)
        return laplace.iterative(self.posterior, self.z, min(self.budget(32), 96))

    def budget(self, usual: float) -> int:
        """`usual` on a problem of the usual size, and more where a gradient is cheap."""
        return max(1, round(usual * np.clip(math.sqrt(_USUAL_WORK / self._work), 0.4, 4.0)))

    @property
    def record(self) -> Record:
        return self.problem.setup.record

    @property
    def complete(self) -> bool:
        return self.horizon == self.record.intervals

    @cached_property
    def values(self) -> dict[str, float]:
        """The weights that are single numbers, and the means of those that vary."""
        numbers = [name for name, shape in self.problem.ansatz.weights.layout if not shape]
        host = self.problem.setup.devices.get(
            _weights(self.problem.unknowns.weights, self.z.weights)
        )
        return {name: float(host[name]) for name in numbers}

    @property
    def misfit(self) -> float:
        return self.plan.misfit

    @cached_property
    def calibration(self) -> Calibration | None:
        """For this very signal."""
        signal = self.problem.setup.devices.get(self.plan.signal)
        return self.problem.instrument.calibrated(signal, self.horizon)

    @cached_property
    def residuals(self) -> Values:
        """On the host: the readings less their calibrated prediction, and NaN for outliers."""
        signal = self.problem.setup.devices.get(self.plan.signal)
        return self.problem.instrument.values - as_read(signal, self.calibration)

    @cached_property
    def noise(self) -> PerField:
        """From each field's residuals, corrected for the degrees of freedom."""
        counts = np.maximum(self.plan.summary.counts, 1)
        left = counts * (1 - np.minimum(self.freedom / counts, 0.7))
        # Clean but sparse data can be fitted far closer than they can be predicted. Trusting that
        # closeness would pin the weights wherever they happen to be. Row: paper/S2-clean.
        shares = np.sqrt(self.plan.summary.squares / counts) / (self.misfit or 1.0)
        least = 0.2 * np.nan_to_num(self.validation) * np.where(self.record.measured, shares, 1)
        own = np.maximum(np.sqrt(self.plan.summary.squares / left), self.record.finest)
        found = self.record.scale * np.maximum(own, least)
        instrument = self.problem.instrument
        if whitening := instrument.measurements(self.horizon, validating=False).whitening:
            # What was held out before is no measure of this noise. Stated bars are never narrowed.
            held = "sigma" in instrument.findings or whitening.filters.bands is not None
            stated = self.problem.setup.devices.get(whitening.units) * held
            found[: len(stated)] = np.maximum((self.record.scale * own)[: len(stated)], stated)
        return found

    @property
    def white(self) -> bool:
        """Whether the residuals are like noise, or else too small to matter."""
        coherent = self.plan.summary.correlations.max(axis=1)
        small = np.sqrt(coherent) * self.noise < FAINT * self.record.scale
        return bool(((coherent < _COHERENT) | small).all())

    @property
    def saturated(self) -> bool:
        """Whether the fields take most of the measurements' degrees of freedom."""
        return bool(np.sum(self.freedom) > self.plan.summary.counts.sum() / 2)

    @property
    def far_off(self) -> bool:
        """Whether the residuals are large, and smooth in both space and time: a wrong model."""
        large = self.noise > np.maximum(_FAR_OFF * self.record.scale, 5 * self.record.noise)
        return bool(np.any(large & (self.plan.summary.correlations.min(axis=1) > 3 * _COHERENT)))

    @property
    def independent(self) -> float:
        """How many independent measurements the correlated residuals are worth."""
        count = float(self.plan.summary.counts.sum())
        rho = self.plan.summary.correlations
        overlap = float(np.max(np.prod((1 + rho) / (1 - rho), axis=1)))
        return max(count / overlap, min(count / 4, 200))

    @cached_property
    def inflation(self) -> float:
        """Of any variance, by the correlation that is left in the residuals."""
        return float(self.plan.summary.counts.sum()) / self.independent

    @property
    def accuracy(self) -> float:
        """A time-stepping error that shifts no coefficient by as much as its standard error."""
        error = max(self.misfit, self.record.finest) / math.sqrt(self.record.counts.sum())
        return math.inf if self.validating else max(error, 1e-5)

    @property
    def _size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.z))

    @property
    def _work(self) -> float:
        whitening = self.problem.instrument.measurements(self.horizon, validating=False).whitening
        filtering = whitening.work if whitening else 0
        return (
            self.plan.cheap.evaluations(self.record.spans) * self.z.fields[START].size + filtering
        )
