"""Candidate terms for an equation."""

import itertools
from collections.abc import Collection, Sequence

import sympy

from percnn_jax._errors import InputError
from percnn_jax._networks.polynomial import exponents
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._symbolic.names import (
    FUNCTIONS,
    coefficient_names,
    constant_names,
    derivative_symbol,
    lap,
)
from percnn_jax._symbolic.parse import parse


def monomials(fields: Sequence[str], degree: int) -> list[sympy.Expr]:
    symbols = [sympy.Symbol(field) for field in fields]
    return [sympy.Mul(*map(pow, symbols, p)) for p in exponents(len(fields), degree)]


def laplacians(fields: Sequence[str]) -> list[sympy.Expr]:
    return [lap(sympy.Symbol(field)) for field in fields]


def slopes(fields: Sequence[str], ndim: int) -> list[sympy.Expr]:
    return [derivative_symbol(field, axis) for field in fields for axis in AXES[:ndim]]


def curvatures(field: str, ndim: int) -> list[sympy.Expr]:
    """The Laplacian, taken apart by axis."""
    if ndim == 1:
        return laplacians([field])
    return [derivative_symbol(field, 2 * axis) for axis in AXES[:ndim]]


def mixed(field: str, ndim: int) -> list[sympy.Expr]:
    """With these, diffusion may be fastest along a diagonal."""
    return [derivative_symbol(field, a + b) for a, b in itertools.combinations(AXES[:ndim], 2)]


def higher_derivatives(field: str, ndim: int, order: int) -> list[sympy.Expr]:
    """Third derivatives along each axis, and at fourth order the Laplacian applied twice."""
    third = [derivative_symbol(field, 3 * axis) for axis in AXES[:ndim]]
    fourth = derivative_symbol(field, "xxxx") if ndim == 1 else lap(lap(sympy.Symbol(field)))
    return third * (order >= 3) + [fourth] * (order >= 4)


def products(*factors: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    return [sympy.Mul(*choice) for choice in itertools.product(*factors)]


def applied(
    functions: Sequence[str], fields: Sequence[str], inputs: Collection[str] = ()
) -> list[sympy.Expr]:
    """`sin` stands for the sine of each field. Anything else is a term, such as `u/(1 + u)`."""
    texts = ([f"{f}({field})" for field in fields] if f in FUNCTIONS else [f] for f in functions)
    return listed([text for group in texts for text in group], fields, inputs)


def listed(
    texts: Sequence[str | sympy.Expr], fields: Sequence[str], inputs: Collection[str] = ()
) -> list[sympy.Expr]:
    """A user's terms, without their numerical factors. In a list of them, each counts once."""
    terms = [parse(text, fields) for text in ([texts] if isinstance(texts, str) else texts)]
    unknown = [
        name
        for term in terms
        for name in coefficient_names([term], fields)
        if name not in (*inputs, *constant_names([term]))
    ]
    if unknown:
        raise InputError(
            f"A library term uses {unknown[0]!r}, which is none of the fields "
            f"({', '.join(fields)}). Write each term without a coefficient."
        )
    return list(dict.fromkeys(term.as_coeff_Mul()[1] for term in terms))


def standard(
    field: str, fields: Sequence[str], ndim: int, *, degree: int, derivatives: int, diffusion: bool
) -> list[sympy.Expr]:
    """Reactions, advection, diffusion and higher derivatives, for the equation of one field."""
    advection = products(slopes(fields, ndim), monomials(fields, 1))
    return [
        *monomials(fields, degree),
        *advection * (derivatives >= 1),
        *laplacians(fields) * (diffusion and derivatives >= 2),
        *higher_derivatives(field, ndim, derivatives),
    ]


def driven(inputs: Sequence[str], fields: Sequence[str]) -> list[sympy.Expr]:
    """Each measured input as a source, and as the rate of each field."""
    return products([sympy.Symbol(name) for name in inputs], monomials(fields, 1))
