"""What is known from elsewhere, what differs between trajectories, and what is to be derived."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import sympy

from percnn_jax._data.conditions import labels_of
from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._search.rounds import Guess
from percnn_jax._symbolic import functions, names
from percnn_jax._symbolic.parse import parse
from percnn_jax._symbolic.printing import to_text
from percnn_jax._tasks.stated.apparatus import read_varying
from percnn_jax._tasks.stated.run import Settings

Priors = Mapping[str, tuple[float, float]]
"""A mean and a standard deviation."""
Texts = str | Sequence[str]

_MOST_VALUES = 120  # Each is one more derivative of every step.
_NO_NUMBERS = (names.lap, functions.invlap, *functions.OPERATORS, *functions.TOTALS)


@dataclass(frozen=True)
class Study:
    priors: Priors
    columns: Mapping[str, str]
    """For each coefficient that differs between groups, the condition that names them."""
    labels: Mapping[str, Sequence[str]]
    """For those and the random ones, each trajectory's group."""
    random: Sequence[str]
    derived: Mapping[str, sympy.Expr]

    @classmethod
    def of(
        cls, data: Data | None, varying: Texts, random: Texts, priors: Priors, derive: Texts
    ) -> "Study":
        conditions, count = (data.conditions, len(data.values)) if data else ({}, 1)
        columns: dict[str, str] = {}
        for name, arguments in map(read_varying, as_list(varying)):
            own = [a for a in arguments if data and a in conditions and a not in data.fields]
            if own and len(arguments) > 1:
                raise InputError(
                    f"{name} may differ by one condition alone. Make a column that holds each "
                    "combination, or write the rest into the equation."
                )
            columns |= {name: own[0]} if own else {}
        random = list(dict.fromkeys(as_list(random)))
        labels = {name: [""] * count for name in random}
        labels |= {name: labels_of(conditions, column) for name, column in columns.items()}
        study = cls(_checked(priors), columns, labels, random, _derived(derive))
        study._check_counts(count)
        return study

    @property
    def settings(self) -> Settings:
        return {
            "prior": {name: list(pair) for name, pair in self.priors.items()},
            "groups": dict(self.columns),
            "random": list(self.random),
            "derive": {name: to_text(own) for name, own in self.derived.items()},
        }

    @property
    def names(self) -> list[str]:
        """Of the coefficients that it says something about."""
        return [*self.priors, *self.labels]

    def members(self, name: str) -> list[str]:
        """For each trajectory, the weight that stands for this coefficient there."""
        own = range(len(self.labels[name])) if name in self.random else self.labels[name]
        return [f"{name}[{key}]" for key in own]

    def freedom(self, name: str) -> int:
        """The degrees of freedom that are left for a random coefficient's scatter."""
        return len(self.labels[name]) - len(set(self.labels[name]))

    def applied(self, guess: Guess) -> Guess:
        """With the priors, and a weight for each group or replicate. They all start alike."""
        problem, z = guess
        if not self.names:
            return guess
        devices, weights = problem.setup.devices, problem.ansatz.weights
        values = weights.pooled(devices.get(z.weights))
        # The prior of a random coefficient is the population's, and no replicate's.
        weights = weights.informed({n: p for n, p in self.priors.items() if n not in self.random})
        weights = weights.split({name: self.members(name) for name in self.labels})
        latent = weights.latent(np.array([values[name] for name in weights.owners]))
        ansatz = problem.ansatz._replace(weights=weights, guess=latent)
        return replace(problem, ansatz=ansatz), z._replace(weights=devices.put(latent))

    def check_derived(self, coefficients: Collection[str]) -> None:
        known = {*coefficients}
        for name, expression in self.derived.items():
            if name in known:
                raise InputError(f"{name} is a coefficient, so it cannot be derived. Rename one.")
            unknown = sorted({symbol.name for symbol in expression.free_symbols} - known - {"pi"})
            if unknown or expression.has(*_NO_NUMBERS):
                raise InputError(
                    f"{name} can be derived only from coefficients that are numbers, which "
                    f"{(unknown or [to_text(expression)])[0]} is not. There are: "
                    f"{', '.join(sorted(coefficients))}."
                )
            known.add(name)

    def _check_counts(self, trajectories: int) -> None:
        for name in self.random:
            if not self.freedom(name):
                which = f"each {self.columns[name]}" if name in self.columns else "the experiment"
                raise InputError(
                    f"There are too few replicates to estimate the scatter of {name}: {which} has "
                    "only one trajectory. Add replicates, or leave out --random."
                )
        if (count := sum(len(set(self.members(name))) for name in self.labels)) > _MOST_VALUES:
            raise InputError(
                f"These {trajectories} trajectories would need {count} values of "
                f"{', '.join(self.labels)}, and the limit is {_MOST_VALUES}. Let fewer differ, or "
                "fit the groups apart."
            )


def as_list(texts: Texts | None) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts or ())


def _checked(priors: Mapping[str, Any]) -> Priors:
    for name, pair in priors.items():
        numbers = np.shape(pair) == (2,) and all(isinstance(own, Real) for own in pair)
        if not (numbers and math.isfinite(pair[0]) and 0 < pair[1] < math.inf):
            raise InputError(
                f"Expected the prior of {name} as a mean and a positive standard deviation, as in "
                f"(0.3, 0.05); got {pair!r}."
            )
    return {name: (float(mean), float(deviation)) for name, (mean, deviation) in priors.items()}


def _derived(texts: Texts) -> dict[str, sympy.Expr]:
    derived = {}
    for line in (line for text in as_list(texts) for line in str(text).split(";") if line.strip()):
        name, _, text = (part.strip() for part in line.partition("="))
        if not (names.NAME.fullmatch(name) and text) or name in derived:
            raise InputError(
                "Expected a new name and an expression to derive, as in "
                f'"speed = 2*sqrt(D*r)"; got {line[:80]!r}.'
            )
        derived[name] = parse(text, ())
    return derived
