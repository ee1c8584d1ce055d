"""An equation, and what the user knows of its coefficients and its initial state."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from percnn_jax._data.arrays import as_real
from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._guess.coefficients import Guesser, stand_ins
from percnn_jax._posterior.priors import Start
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Bounds
from percnn_jax._search.problem import Problem
from percnn_jax._search.rounds import Guess
from percnn_jax._symbolic.parse import Equations, parse_equations
from percnn_jax._symbolic.pde import PDE
from percnn_jax._symbolic.printing import to_text
from percnn_jax._tasks.run import Settings, digest, measured_fields


class Statement:
    """The arguments of `identify`, checked."""

    def __init__(
        self,
        equations: Equations,
        guess: Mapping[str, float] | None = None,
        bounds: Bounds | None = None,
        fixed: Mapping[str, float] | None = None,
        varying: Sequence[str] = (),
        initial: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.equations, self.bounds = parse_equations(equations), dict(bounds or {})
        self.guess, self.fixed = _numbers(guess or {}), _numbers(fixed or {})
        self.varying = (varying,) if isinstance(varying, str) else tuple(varying)
        self.initial = {n: as_real(v, f"the initial {n}") for n, v in (initial or {}).items()}
        for name in self.fixed:
            if name in self.guess or name in self.varying:
                raise InputError(
                    f"{name} is fixed, so it cannot also be guessed or vary. Choose one."
                )
        for name, pair in self.bounds.items():
            numbers = np.shape(pair) == (2,) and all(isinstance(end, Real) for end in pair)
            if not (numbers and pair[0] < pair[1]):
                raise InputError(f"Expected the bounds of {name} as (lower, upper), got {pair!r}.")
            if not pair[0] <= self.guess.get(name, pair[0]) <= pair[1]:
                raise InputError(
                    f"The guess for {name} lies outside its bounds, {pair}. Change either."
                )

    @property
    def settings(self) -> Settings:
        arrays = {name: digest([state]) for name, state in self.initial.items() if state.ndim}
        return {
            "equations": {field: to_text(each) for field, each in self.equations.items()},
            "guess": self.guess,
            "bounds": {
                name: [float(end) if math.isfinite(end) else None for end in pair]
                for name, pair in self.bounds.items()
            },
            "fixed": self.fixed,
            "varying": list(self.varying),
            "initial": {name: float(state.mean()) for name, state in self.initial.items()},
            "initial_digests": arrays or None,
        }

    def fields(self, data: Data) -> list[str]:
        """Those that were measured come first."""
        measured = measured_fields(data)
        if missing := [name for name in measured if name not in self.equations]:
            raise InputError(
                f"The data have the field {missing[0]}, but the equations are for "
                f"{', '.join(self.equations)}. Write one as '{missing[0]}_t = ...', or leave that "
                "field out with --fields."
            )
        return list(dict.fromkeys([*measured, *self.equations]))

    def guesses(self, setup: Setup) -> Iterator[Guess]:
        """From regression, with each stand-in for the fields that were not measured."""
        named = (*self.guess, *self.bounds, *self.fixed, *self.varying)
        equations = {field: self.equations[field] for field in setup.fields}
        pde = PDE(equations, setup.grid, free=named, varying=self.varying)
        if unknown := [name for name in named if name not in pde.coefficients]:
            raise InputError(
                f"The equations have no coefficient {unknown[0]!r}. They have: "
                f"{', '.join(pde.coefficients)}."
            )
        pde = pde._rebuilt(self.fixed)
        if not pde.coefficients:
            raise InputError(
                "The equations have no free coefficient. Replace a number with a name."
            )
        for name, state in self.initial.items():
            usable = state.shape in ((), setup.grid.shape) and np.isfinite(state).all()
            if name not in setup.fields or not usable:
                raise InputError(
                    f"Expected the initial state of one of {', '.join(setup.fields)}, as a finite "
                    f"number or array of shape {setup.grid.shape}; got {name!r} with shape "
                    f"{state.shape}."
                )
        start = Start(setup, {setup.fields.index(n): state for n, state in self.initial.items()})
        for values in stand_ins(setup.record):
            for ansatz in Guesser(setup, pde, values).guesses(self.guess, self.bounds):
                problem = Problem(ansatz, start, self.varying)
                yield problem, problem.guess(snapshots=values[0])


def _numbers(given: Mapping[str, float]) -> dict[str, float]:
    for name, value in given.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"Expected a finite number for {name}, got {value!r}.")
    return {name: float(value) for name, value in given.items()}
