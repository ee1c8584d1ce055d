"""From what the user states of the terms to a library."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import sympy

from percnn_jax._discovery.library import Library
from percnn_jax._discovery.origins import about, origins_of
from percnn_jax._errors import InputError
from percnn_jax._guess.ansatz import Terms, linear_pde
from percnn_jax._guess.polynomial import Polynomial, check_degree
from percnn_jax._posterior.setup import Setup
from percnn_jax._symbolic import library as terms_of
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.families import Term
from percnn_jax._symbolic.printing import to_text
from percnn_jax._tasks.discovery import regress

_DEGREE, _DERIVATIVES = 3, 2


@dataclass(frozen=True)
class Request:
    """The arguments of `discover` that choose the library."""

    degree: int | None
    derivatives: int | None
    functions: Sequence[str]
    library: Sequence[str] | None
    known: regress.Known | None
    diffusion: bool
    grow: bool

    def __post_init__(self) -> None:
        check_degree(self.options["degree"])
        if self.derivatives not in (None, *range(5)):
            raise InputError(f"Expected derivatives from 0 to 4, got {self.derivatives!r}.")

    @property
    def options(self) -> dict[str, Any]:
        derivatives = _DERIVATIVES if self.derivatives is None else self.derivatives
        return {
            "degree": _DEGREE if self.degree is None else self.degree,
            "derivatives": derivatives,
            "diffusion": self.diffusion and derivatives >= 2,
        }

    @property
    def grows(self) -> bool:
        return self.grow and not self.library

    def settings(self, setup: Setup) -> dict[str, Any]:
        known = zip(setup.fields, self._known(setup))
        return {
            "degree": self.degree,
            "derivatives": self.derivatives,
            "functions": list(self.functions),
            "library": self.library and list(map(str, self.library)),
            "known": {field: sorted(map(to_text, own)) for field, own in known if own},
            "diffusion": self.diffusion,
            "grow": self.grow,
        }

    def polynomial(self, setup: Setup) -> Polynomial:
        """The dense model. It refuses bad terms before any training."""
        terms, options = self._standard(setup), self.options
        linear_pde(setup.fields, setup.grid, terms)
        highest = max(derivative_order(term, setup.fields) for own in terms for term in own)
        return Polynomial(setup, options["degree"], options["diffusion"], derivatives=highest)

    def library_for(self, setup: Setup) -> Library:
        symbols = sympy.symbols(setup.ordinary)

        def admits(term: Term) -> bool:
            order = derivative_order(term.expression, setup.fields)
            power = not order and term.expression.is_polynomial(*symbols)
            degree = sympy.total_degree(term.expression, *symbols) if power else 0
            within = degree <= (self.degree or degree) and self.derivatives not in range(order)
            return self.grows and within and (self.diffusion or order != 2)

        return Library.of(setup, self._standard(setup), self._known(setup), _drivers(setup), admits)

    def _known(self, setup: Setup) -> Terms:
        return regress.known_terms(self.known, setup.ordinary, setup.inputs)

    def _standard(self, setup: Setup) -> Terms:
        fields, inputs, origins = setup.ordinary, setup.inputs, origins_of(setup)
        extra = terms_of.applied(self.functions, fields, inputs)

        def basic(field: str) -> list[sympy.Expr]:
            if self.library:
                return terms_of.listed(self.library, fields, inputs)
            usual = terms_of.standard(field, fields, setup.grid.ndim, **self.options)
            usual += terms_of.driven(_drivers(setup), fields)
            return [about(term, origins) for term in usual]

        known = self._known(setup)
        return [[*dict.fromkeys(chain(basic(f), extra, own))] for f, own in zip(fields, known)]


def _drivers(setup: Setup) -> list[str]:
    return Polynomial(setup, 1, False).drivers
