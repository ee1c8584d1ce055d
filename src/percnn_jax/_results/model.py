"""A trained model: enough to predict with."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import sympy
from jaxtyping import Float, Int

from percnn_jax._data.inputs import as_input
from percnn_jax._errors import FitError, InputError
from percnn_jax._networks.pi_block import Product
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.integrators import Chebyshev, chebyshev
from percnn_jax._numerics.rhs import RightHandSide, summands
from percnn_jax._numerics.rollout import Method, march
from percnn_jax._numerics.scheme import Scheme, check_steps
from percnn_jax._posterior.devices import in_double, precision
from percnn_jax._posterior.dynamics import spectral_radius
from percnn_jax._posterior.programs import looping_program
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.tables import Spliced, Table, for_trajectory
from percnn_jax._posterior.unknowns import Latent
from percnn_jax._search.estimate import Estimate
from percnn_jax._symbolic.coefficients import varies
from percnn_jax._symbolic.evaluate import Evaluator
from percnn_jax._symbolic.interpret import expressions
from percnn_jax._symbolic.pde import PDE

State = Float[np.ndarray, "field *space"]
Frames = Float[np.ndarray, "time field *space"]
Times = Float[np.ndarray, " time"]

NO_STEADY_STATE = (
    "The equations have no steady state with these walls, or a whole family of them. Between "
    "closed walls, something must take up what a source adds: check the boundary and the signs."
)
_PIECE = 2 * 10**7  # Points times evaluations: well under a second.


@dataclass(frozen=True, eq=False)
class Model:
    rhs: RightHandSide
    params: Mapping[str, Any]
    """Numbers, arrays and tables."""
    scheme: Scheme
    double: bool
    states: Float[np.ndarray, "segment field *space"]
    """The state at the start of each trajectory or time window."""
    times: Float[np.ndarray, " segment"]
    trajectories: Int[np.ndarray, " segment"]
    observed: Mapping[str, sympy.Expr] = field(default_factory=dict)
    """What was measured, where that is no field."""

    @property
    def grid(self) -> Grid:
        assert self.rhs.grid is not None
        return self.rhs.grid

    @property
    def points(self) -> Int[np.ndarray, " point"]:
        """The flat indices of the grid's points within its region."""
        region = self.grid.region
        return np.flatnonzero(np.ones(self.grid.shape) if region is None else region)

    def start_of(self, trajectory: int) -> float:
        """The time of its first known state."""
        return self.times[self.trajectories == trajectory][0]

    def driven_by(self, inputs: Mapping[str, Any], trajectory: int, until: float) -> "Model":
        """With these in place of the stored functions. It warns of any that ends early."""
        tables = sorted(name for name, value in self.params.items() if isinstance(value, Table))
        if unknown := [name for name in inputs if name not in tables]:
            listed = ", ".join(tables) or "none"
            raise InputError(f"No input or edge is named {unknown[0]!r}. There are: {listed}.")
        params = dict(self.params)
        for name in tables:
            old = params[name].of_trajectory(trajectory)
            new = (
                Table.of(*as_input(name, inputs[name])).of_trajectory(trajectory)
                if name in inputs
                else old
            )
            params[name] = new
            if new is not old and old.times:
                params[name] = Spliced(old, new, new.times[0] if new.times else old.times[1])
            if new.times and until > new.times[1] + 0.01 * (new.times[1] - new.times[0]):
                warnings.warn(
                    f"{name} is known only up to t = {new.times[1]:.6g}, so it keeps its last "
                    f"value from then on. To say otherwise, give it, as in --inputs {name}=FILE.",
                    stacklevel=3,
                )
        return replace(self, params=params)

    def with_inputs(self, tables: Mapping[str, Table]) -> "Model":
        return replace(self, params={**self.params, **tables})

    def equations(self) -> list[sympy.Expr]:
        """Each field's right-hand side with the numbers filled in, bar a user's own function."""
        totals = [sympy.Integer(0)] * len(self.rhs.fields)
        for part in summands(self.rhs):
            if isinstance(part, PDE):
                terms = list(filled_in(part, self.params).equations.values())
            elif isinstance(part, Product):
                terms = list(expressions(part, self.params).values())
            else:
                continue
            totals = [total + term for total, term in zip(totals, terms)]
        return totals

    def observe(self, frames: Frames, times: Times, trajectory: int) -> Frames:
        """What is `observed`, in place of the fields."""
        evaluator, terms = Evaluator(self.grid, self.rhs.fields), (*self.observed.values(),)
        with precision(self.double, needed=self.double):
            params = jax.device_put(for_trajectory(self.params, trajectory))
            return np.asarray(_columns(evaluator, terms, frames, times, params))

    def trajectory(self, times: Times, index: int) -> Frames:
        """The frames at ascending `times`, each from the latest known state before it."""
        segments = np.flatnonzero(self.trajectories == index)
        source = segments[np.maximum(np.searchsorted(self.times[segments], times, "right") - 1, 0)]
        runs = [
            self.run(self.states[s], self.times[s], times[source == s], index)
            for s in np.unique(source)
        ]
        return np.concatenate(runs)

    def run(self, state: State, start: float, times: Times, trajectory: int = 0) -> Frames:
        """The frames at ascending `times`, from `state` at `start`, or from each of a batch."""
        frames = self.attempt(state, start, times, trajectory)
        axes = state.ndim - self._rank
        lost = np.isnan(frames).reshape(*frames.shape[: axes + 1], -1).any(axis=-1)
        if lost.any():
            *which, reached = np.argwhere(lost)[0]
            if self.rhs._steady:
                raise FitError(f"{NO_STEADY_STATE} Or the first guess is too far from one.")
            raise FitError(
                f"The prediction{f' from start {which[0]}' if which else ''} diverges before "
                f"t = {times[reached]:.6g}, also with a shorter time step. The equation holds only "
                "near the states that were measured: predict less far, or learn a simpler one with "
                "discover or identify."
            )
        return frames

    def attempt(self, state: State, start: float, times: Times, trajectory: int = 0) -> Frames:
        """As `run`, but with NaN in the frames after a blow-up."""
        scheme, batched = self.scheme, state.ndim > self._rank
        check_steps(times[-1] - start, scheme.step)

        def solved(scheme: Scheme) -> Float[np.ndarray, "start time field *space"]:
            reached = np.array(list(solution(self.rhs, params, scheme, state, start, times)))
            frames = np.full((len(times), *state.shape), np.nan, reached.dtype)
            frames[: len(reached)] = reached.reshape(-1, *state.shape)
            frames = frames.swapaxes(0, 1) if batched else frames[None]
            return np.where(np.isfinite(frames), frames, np.nan)

        with precision(self.double, needed=self.double):
            params = for_trajectory(self.params, trajectory)
            # Another state may be stiffer than those that were fitted.
            fitted = scheme.radius > 0 and any(np.array_equal(state, u) for u in self.states)
            if scheme.method == "rkc" and not fitted:
                states = state if batched else state[None]
                radius = float(spectral_radius(self.rhs, params, states, start, False))
                scheme = replace(scheme, radius=max(scheme.radius, 2 * radius))
            frames = solved(scheme)
            if (lost := np.isnan(frames).reshape(len(frames), -1).any(axis=1)).any():
                frames[lost] = solved(replace(scheme.finer(4), radius=4 * scheme.radius))[lost]
        return frames if batched else frames[0]

    @property
    def _rank(self) -> int:
        """The number of a state's axes."""
        return self.states.ndim - 1


def model_at(fit: Estimate, z: Latent) -> Model:
    problem, record = fit.problem, fit.record
    quantities = problem.setup.devices.get(problem.quantities(z))
    params, states = jax.tree.map(lambda array: np.asarray(array, float), quantities)
    observed = observed_in(problem.setup)
    starts = states, record.times[0], record.trajectories
    return Model(problem.ansatz.rhs, params, fit.plan.fine, in_double(), *starts, observed)


def observed_in(setup: Setup) -> dict[str, sympy.Expr]:
    """The expression for each measured name that is no field."""
    observed = setup.readings.observed
    hosts = zip(setup.readings.data.fields, setup.data.fields)
    return {name: observed[host].expression for name, host in hosts if host in observed}


def solution(
    rhs: RightHandSide,
    params: Mapping[str, Any],
    scheme: Scheme,
    state: Any,
    t: float,
    times: Times,
) -> Iterator[State]:
    """The state at each time, while that is finite, or while any state of a batch is.

    It goes in pieces, so that Ctrl-C is heard.
    """
    assert rhs.grid is not None
    state_axes = tuple(range(-1 - rhs.grid.ndim, 0))
    params, table = jax.device_put((dict(params), chebyshev(scheme.stages)))
    most = 1 + _PIECE // (state.size * scheme.stages)
    stops = np.sort(np.append(times, np.setdiff1d(t + scheme.lead_in(times[-1] - t), times)))
    wanted, spans = np.isin(stops, times), np.diff(stops, prepend=t)
    for start, span, steps, kept in zip(stops - spans, spans, scheme.steps(spans).tolist(), wanted):
        for done in range(0, steps, most):
            clock = np.array([[start + done * span / steps], [span / steps]])
            count = np.array([min(most, steps - done)])
            state = _advance(rhs, scheme.method, params, state, clock, count, table)
            if not np.isfinite(frame := np.asarray(state)).all(axis=state_axes).any():
                return
        if kept:
            yield frame


@partial(looping_program, static_argnums=(0, 1))
def _advance(
    rhs: RightHandSide,
    method: Method,
    params: Any,
    u: Any,
    clock: Any,
    steps: Any,
    table: Chebyshev,
) -> jax.Array:
    def advance(u: jax.Array) -> jax.Array:
        return march(rhs, params, u, clock[0], clock[1], steps, method, table)[1][-1]

    assert rhs.grid is not None
    return advance(u) if u.ndim == 1 + rhs.grid.ndim else jax.vmap(advance)(u)


@partial(jax.jit, static_argnums=(0, 1))
def _columns(
    evaluator: Evaluator, terms: tuple[sympy.Expr, ...], frames: Any, times: Any, params: Any
) -> jax.Array:
    return jax.vmap(partial(evaluator.columns, terms), (0, 0, None))(frames, times, params)


def filled_in(pde: PDE, params: Mapping[str, Any], but: Collection[str] = ()) -> PDE:
    """The equations with numbers in place of their coefficients."""
    names = (n for n in pde.coefficients if n in params and n not in but and not varies(params[n]))
    return pde._rebuilt({name: float(params[name]) for name in names})
