"""A trained model: enough to predict with."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import sympy
from jaxtyping import Float, Int

from percnn_jax._errors import FitError
from percnn_jax._models.pi_block import Product
from percnn_jax._numerics.integrators import Chebyshev, chebyshev
from percnn_jax._numerics.rhs import RightHandSide, summands
from percnn_jax._numerics.rollout import Method, march
from percnn_jax._numerics.scheme import Scheme, check_steps
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.dynamics import spectral_radius
from percnn_jax._symbolic.interpret import expressions
from percnn_jax._symbolic.pde import PDE

State = Float[np.ndarray, "field *space"]
Frames = Float[np.ndarray, "time field *space"]
Times = Float[np.ndarray, " time"]

_PIECE = 2 * 10**7  # Points times evaluations: well under a second.


@dataclass(frozen=True, eq=False)
class Model:
    rhs: RightHandSide
    params: Mapping[str, np.ndarray]
    scheme: Scheme
    double: bool
    states: Float[np.ndarray, "segment field *space"]
    """The state at the start of each trajectory or time window."""
    times: Float[np.ndarray, " segment"]
    trajectories: Int[np.ndarray, " segment"]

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

    def trajectory(self, times: Times, index: int) -> Frames:
        """The frames at ascending `times`, each from the latest known state before it."""
        own = np.flatnonzero(self.trajectories == index)
        source = own[np.maximum(np.searchsorted(self.times[own], times, "right") - 1, 0)]
        runs = [
            self.run(self.states[s], self.times[s], times[source == s]) for s in np.unique(source)
        ]
        return np.concatenate(runs)

    def run(self, state: State, start: float, times: Times) -> Frames:
        """The frames at ascending `times`, from `state` at `start`."""
        scheme = self.scheme
        check_steps(times[-1] - start, scheme.step)
        with precision(self.double):
            # Another state may be stiffer than those that were fitted.
            fitted = scheme.radius > 0 and any(np.array_equal(state, own) for own in self.states)
            if scheme.method == "rkc" and not fitted:
                radius = float(
                    spectral_radius(self.rhs, dict(self.params), state[None], start, False)
                )
                scheme = replace(scheme, radius=max(scheme.radius, 2 * radius))
            for attempt in (scheme, replace(scheme.finer(4), radius=4 * scheme.radius)):
                frames = list(solution(self.rhs, self.params, attempt, state, start, times))
                if (reached := len(frames)) == len(times):
                    return np.array(frames)
        raise FitError(
            f"The prediction diverges before t = {times[reached]:.6g}, also with a shorter "
            "time step. The equation holds only near the states that were measured: predict less "
            "far, or learn a simpler one with discover or identify."
        )


def solution(
    rhs: RightHandSide,
    params: Mapping[str, Any],
    scheme: Scheme,
    state: Any,
    t: float,
    times: Times,
) -> Iterator[State]:
    """The state at each time, while that is finite. It goes in pieces, so that Ctrl-C is heard."""
    params, table = jax.device_put((dict(params), chebyshev(scheme.stages)))
    most, spans = 1 + _PIECE // (state.size * scheme.stages), np.diff(times, prepend=t)
    for start, span, steps in zip(times - spans, spans, scheme.steps(spans).tolist()):
        for done in range(0, steps, most):
            clock = np.array([[start + done * span / steps], [span / steps]])
            count = np.array([min(most, steps - done)])
            state = _advance(rhs, scheme.method, params, state, clock, count, table)
            if not np.isfinite(frame := np.asarray(state)).all():
                return
        yield frame


@partial(jax.jit, static_argnums=(0, 1))
def _advance(
    rhs: RightHandSide,
    method: Method,
    params: Any,
    u: Any,
    clock: Any,
    steps: Any,
    table: Chebyshev,
) -> jax.Array:
    return march(rhs, params, u, clock[0], clock[1], steps, method, table)[1][-1]


def filled_in(pde: PDE, params: Mapping[str, Any], but: Collection[str] = ()) -> PDE:
    """The equations with numbers in place of their coefficients."""
    names = (name for name in pde.coefficients if name not in but and not np.ndim(params[name]))
    return pde._rebuilt({name: float(params[name]) for name in names})
