"""A trained model: enough to predict with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from percnn_jax._errors import FitError
from percnn_jax._models.pi_block import Product
from percnn_jax._numerics.rhs import RightHandSide, summands
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._symbolic.interpret import expressions
from percnn_jax._symbolic.pde import PDE
from percnn_jax._training.residuals import finite_frames
from percnn_jax._training.simulator import Simulator


@dataclass(frozen=True, eq=False)
class Model:
    rhs: RightHandSide
    params: Mapping[str, np.ndarray]
    scheme: Scheme
    double: bool
    states: np.ndarray
    """`(segment, field, *space)`: the state at the start of each trajectory or time window."""
    times: np.ndarray
    trajectories: np.ndarray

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

    def trajectory(self, times: np.ndarray, index: int) -> np.ndarray:
        """The frames at ascending `times`, each from the latest known state before it."""
        own = np.flatnonzero(self.trajectories == index)
        source = own[np.maximum(np.searchsorted(self.times[own], times, "right") - 1, 0)]
        runs = [
            self.run(self.states[s], self.times[s], times[source == s]) for s in np.unique(source)
        ]
        return np.concatenate(runs)

    def run(self, state: np.ndarray, start: float, times: np.ndarray) -> np.ndarray:
        """The frames at ascending `times`, from `state` at `start`."""
        layout = tuple((name, np.shape(value)) for name, value in self.params.items())
        simulator = Simulator(self.rhs, layout, (), None, self.double)
        point = (np.concatenate([[], *map(np.ravel, self.params.values())]), state)
        ticks, scheme = np.append(start, times)[None], self.scheme
        # Another state may be stiffer than those that were fitted.
        fitted = scheme.radius > 0 and any(np.array_equal(state, own) for own in self.states)
        if scheme.method == "rkc" and not fitted:
            radius = np.nan_to_num(simulator.radius(point, state[None], start), posinf=0.0)
            scheme = replace(scheme, radius=max(scheme.radius, 2 * radius))
        for attempt in (scheme, replace(scheme.finer(4), radius=4 * scheme.radius)):
            frames = simulator.predict(point, ticks, attempt)[0][:, 1:]
            if (reached := finite_frames(frames)) == len(times):
                return frames[0]
        raise FitError(
            f"The prediction diverges before t = {times[reached]:.6g}, also with a shorter "
            "time step. The equation holds only near the states that were measured: predict less "
            "far, or learn a simpler one with discover or identify."
        )


def filled_in(pde: PDE, params: Mapping[str, Any], but: Sequence[str] = ()) -> PDE:
    """The equations with numbers in place of their coefficients."""
    names = (name for name in pde.coefficients if name not in but and not np.ndim(params[name]))
    numbers = {sympy.Symbol(name): sympy.Float(float(params[name])) for name in names}
    return PDE({f: equation.xreplace(numbers) for f, equation in pde.equations.items()}, pde.grid)
