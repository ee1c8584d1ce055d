"""An equation, and what the user knows of its coefficients."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import sympy
from jax.sharding import Mesh

from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._guess.ansatz import VAGUE, Ansatz, well_posed
from percnn_jax._guess.coefficients import Guesser, linear_coefficients, stand_ins
from percnn_jax._guess.laws import Laws
from percnn_jax._guess.scales import Scales
from percnn_jax._numerics.grid import conditions
from percnn_jax._posterior.priors import Snapshots
from percnn_jax._posterior.setup import Setup, measured_fields
from percnn_jax._posterior.unknowns import Bounds, Weights
from percnn_jax._search.minima import Beginning
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.parse import Equations, as_written, is_steady, parse_equations, reusable
from percnn_jax._symbolic.pde import PDE
from percnn_jax._symbolic.printing import to_text
from percnn_jax._tasks.stated.apparatus import Apparatus, read_varying
from percnn_jax._tasks.stated.problems import posed
from percnn_jax._tasks.stated.run import Settings
from percnn_jax._tasks.stated.sizes import natural_coefficients, with_sizes
from percnn_jax._tasks.stated.study import Priors, Study, Texts, as_list

_LIKELY = 3.0  # In a prior's deviations.


class Statement:
    def __init__(
        self,
        equations: Equations,
        guess: Mapping[str, float] | None = None,
        bounds: Bounds | None = None,
        fixed: Mapping[str, float] | None = None,
        *,
        data: Data | None = None,
        prior: Priors | None = None,
        random: Texts = (),
        derive: Texts = (),
        varying: Texts = (),
        steady: bool = False,
        **apparatus: Any,
    ) -> None:
        """The arguments of `identify`."""
        equations, measured = reusable(equations), measured_fields(data) if data is not None else ()
        self.equations = parse_equations(equations, second_order=True, measured=measured)
        self.written = tuple(as_written(equations))
        self.study = Study.of(data, varying, random, prior or {}, derive)
        functions = [f for f in as_list(varying) if read_varying(f)[0] not in self.study.columns]
        steady = bool(steady) or is_steady(equations, measured)
        self.bounds = dict(bounds or {})
        self.guess, self.fixed = _numbers(guess or {}), _numbers(fixed or {})
        self.apparatus = Apparatus(varying=functions, steady=steady, **apparatus)
        for name in self.fixed:
            if name in (*self.guess, *self.apparatus.varying, *self.study.names):
                raise InputError(
                    f"{name} is fixed, so it cannot also be guessed or vary, or have a prior. "
                    "Choose one."
                )
        if twice := [name for name in self.apparatus.varying if name in self.study.labels]:
            raise InputError(f"{twice[0]} is a function, so it cannot also scatter. Choose one.")
        for name, pair in self.bounds.items():
            numbers = np.shape(pair) == (2,) and all(isinstance(end, Real) for end in pair)
            if not (numbers and pair[0] < pair[1]):
                raise InputError(f"Expected the bounds of {name} as (lower, upper), got {pair!r}.")
            if not pair[0] <= self.guess.get(name, pair[0]) <= pair[1]:
                raise InputError(
                    f"The guess for {name} lies outside its bounds, {pair}. Change either."
                )
            if not pair[0] <= self.study.priors.get(name, pair)[0] <= pair[1]:
                raise InputError(f"The prior of {name} lies outside its bounds. Change either.")

    @property
    def given(self) -> dict[str, float]:
        """All values that the user has named, however sure."""
        return (
            {name: mean for name, (mean, _) in self.study.priors.items()} | self.guess | self.fixed
        )

    @property
    def settings(self) -> Settings:
        return (
            self.apparatus.settings
            | self.study.settings
            | {
                "equations": {field: to_text(each) for field, each in self.equations.items()},
                "guess": self.guess,
                "bounds": {
                    name: [float(end) if math.isfinite(end) else None for end in pair]
                    for name, pair in self.bounds.items()
                },
                "fixed": self.fixed,
            }
        )

    def set_up(self, data: Data, mesh: Mesh | None, *, pool: bool = False) -> Setup:
        setup = self.apparatus.set_up("identify", data, mesh, self.equations, self.given, pool=pool)
        if (setup.record.measured & ~setup.placeless).any() or setup.steady:
            return setup
        natural = natural_coefficients(setup, self.equations, self.given)
        setup = self.apparatus.set_up("identify", data, mesh, self.equations, natural, pool=pool)
        return with_sizes(setup, self.equations, self.apparatus.initial, natural)

    def beginning(self, setup: Setup) -> Beginning:
        """Regression runs with each stand-in for the fields that were not measured."""
        apparatus = self.apparatus
        named = (*self.guess, *self.bounds, *self.fixed, *self.study.names)
        guess = {name: value for name, value in self.given.items() if name not in self.fixed}
        equations = {field: self.equations.get(field, sympy.S.Zero) for field in setup.fields}
        _check_clamps(setup, equations)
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
        self.study.check_derived([name for name in names if name not in apparatus.varying])
        pde = pde._rebuilt(self.fixed)
        functions = tuple(apparatus.arguments(setup).items())
        models: Iterator[tuple[Ansatz, Snapshots | None]] = (
            (ansatz, values[0])
            for values in stand_ins(setup.record)
            for ansatz in Guesser(setup, pde, values, functions).guesses(guess, self.bounds)
        )
        if setup.steady:
            inner = [name for name in pde.coefficients if name not in (*given, *self.fixed)]
            models = iter([(self._drawn(setup, pde, inner, guess), None)])
        terms = (term for each in equations.values() for term in sympy.Add.make_args(each))
        orders = {derivative_order(term, setup.fields) for term in terms}
        undamped = not (orders & {2, 4} or setup.steady) or bool(setup.record.rates)
        guesses = posed(
            apparatus,
            setup,
            models,
            guess=guess,
            bounds=self.bounds,
            fixed=self.fixed,
            undamped=undamped,
        )
        first = next(guesses)
        weights = first[0].ansatz.weights
        laws = Laws.of(setup, pde.equations, apparatus.initial, self.fixed, weights.names)
        bounds = well_posed(pde) | self.bounds
        for name, (mean, deviation) in self.study.priors.items():  # The race knows of no prior.
            low, high = bounds.get(name, (-math.inf, math.inf))
            near = max(low, mean - _LIKELY * deviation), min(high, mean + _LIKELY * deviation)
            bounds[name] = near if near[0] < near[1] else (low, high)
        seen = {symbol.name for rate in pde.equations.values() for symbol in rate.free_symbols}
        return Beginning(
            first,
            guesses,
            Scales(laws, weights.names, bounds, guess),
            [name for name in weights.names if name not in seen],
            linear_coefficients(pde, weights.names) == weights.names and not undamped,
            self.study.applied,
        )

    def _drawn(
        self, setup: Setup, pde: PDE, names: list[str], guess: Mapping[str, float]
    ) -> Ansatz:
        """A steady state shows no rates to regress on, and any start will do for the race."""
        laws = Laws.of(setup, pde.equations, {}, self.fixed, names)
        bounds = well_posed(pde) | self.bounds
        scales = Scales(laws, names, bounds, guess)
        weights = Weights.scalars(dict(zip(names, scales.typical)), bounds, VAGUE)
        return Ansatz(pde, weights, weights.latent(scales.draw(1)[0]))


def _check_clamps(setup: Setup, equations: Mapping[str, sympy.Expr]) -> None:
    if max(derivative_order(rate, setup.fields) for rate in equations.values()) < 3:
        walls = (wall for f in setup.ordinary for wall in conditions(setup.grid).walls(f))
        if any(wall.clamps for wall in walls):
            raise InputError(
                "A wall has two conditions, which only an equation of third or fourth order in "
                "space can meet. Keep one."
            )


def _numbers(given: Mapping[str, float]) -> dict[str, float]:
    for name, value in given.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"Expected a finite number for {name}, got {value!r}.")
    return {name: float(value) for name, value in given.items()}
