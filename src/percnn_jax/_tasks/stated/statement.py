"""An equation, and what the user knows of its coefficients."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import sympy

from percnn_jax._errors import InputError
from percnn_jax._guess.ansatz import well_posed
from percnn_jax._guess.coefficients import Guesser, linear_coefficients, stand_ins
from percnn_jax._guess.laws import Laws
from percnn_jax._guess.scales import Scales
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Bounds
from percnn_jax._search.minima import Beginning
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.parse import Equations, parse_equations
from percnn_jax._symbolic.printing import to_text
from percnn_jax._tasks.stated.apparatus import Apparatus
from percnn_jax._tasks.stated.problems import posed
from percnn_jax._tasks.stated.run import Settings


class Statement:
    def __init__(
        self,
        equations: Equations,
        guess: Mapping[str, float] | None = None,
        bounds: Bounds | None = None,
        fixed: Mapping[str, float] | None = None,
        **apparatus: Any,
    ) -> None:
        """The arguments of `identify`."""
        self.equations = parse_equations(equations, second_order=True)
        self.bounds = dict(bounds or {})
        self.guess, self.fixed = _numbers(guess or {}), _numbers(fixed or {})
        self.apparatus = Apparatus(**apparatus)
        for name in self.fixed:
            if name in self.guess or name in self.apparatus.varying:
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
        return self.apparatus.settings | {
            "equations": {field: to_text(each) for field, each in self.equations.items()},
            "guess": self.guess,
            "bounds": {
                name: [float(end) if math.isfinite(end) else None for end in pair]
                for name, pair in self.bounds.items()
            },
            "fixed": self.fixed,
        }

    def beginning(self, setup: Setup) -> Beginning:
        """Regression runs with each stand-in for the fields that were not measured."""
        apparatus = self.apparatus
        named = (*self.guess, *self.bounds, *self.fixed)
        equations = {field: self.equations[field] for field in setup.fields}
        pde = apparatus.pde(setup, equations, free=named)
        given = {*setup.inputs, *(edge.name for edge in setup.edges)}
        names = sorted({*pde.coefficients, *apparatus.outer(setup, named)} - given)
        if unknown := [
            name for name in (*named, *apparatus.varying) if name not in {*names, *given - {*named}}
        ]:
            raise InputError(
                f"The equations have no coefficient {unknown[0]!r}. They have: {', '.join(names)}."
            )
        if not set(names) - set(self.fixed):
            raise InputError(
                "The equations have no free coefficient. Replace a number with a name."
            )
        pde = pde._rebuilt(self.fixed)
        functions = tuple(apparatus.arguments(setup).items())
        models = (
            (ansatz, values[0])
            for values in stand_ins(setup.record)
            for ansatz in Guesser(setup, pde, values, functions).guesses(self.guess, self.bounds)
        )
        terms = (term for each in equations.values() for term in sympy.Add.make_args(each))
        orders = {derivative_order(term, setup.fields) for term in terms}
        undamped = not orders & {2, 4} or bool(setup.record.rates)
        guesses = posed(
            apparatus,
            setup,
            models,
            guess=self.guess,
            bounds=self.bounds,
            fixed=self.fixed,
            undamped=undamped,
        )
        first = next(guesses)
        weights = first[0].ansatz.weights
        laws = Laws.of(setup, pde.equations, apparatus.initial, self.fixed, weights.names)
        bounds = well_posed(pde) | self.bounds
        seen = {symbol.name for rate in pde.equations.values() for symbol in rate.free_symbols}
        return Beginning(
            first,
            guesses,
            Scales(laws, weights.names, bounds, self.guess),
            [name for name in weights.names if name not in seen],
            linear_coefficients(pde, weights.names) == weights.names and not undamped,
        )


def _numbers(given: Mapping[str, float]) -> dict[str, float]:
    for name, value in given.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"Expected a finite number for {name}, got {value!r}.")
    return {name: float(value) for name, value in given.items()}
