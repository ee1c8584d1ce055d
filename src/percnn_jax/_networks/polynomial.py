"""Polynomials as mappings from exponents to coefficients."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from percnn_jax._numerics.promotion import standard_promotion
from percnn_jax._numerics.sums import spread

Exponents = tuple[int, ...]

_FEWEST_POINTS = 1000  # On fewer, tracing the derivatives' rule takes longer than it saves.


def exponents(variables: int, degree: int) -> list[Exponents]:
    """Every monomial up to `degree`, lowest first."""
    return [
        tuple(factors.count(i) for i in range(variables))
        for size in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(variables), size)
    ]


def on_grid(polynomial: Mapping[Exponents, Any], variables: Sequence[Any], like: Array) -> Any:
    """`horner`, with faster derivatives on a large grid, whose fields are shaped `like`."""
    if like.size < _FEWEST_POINTS or not variables:
        return horner(polynomial, variables)
    return _evaluate(tuple(polynomial), list(polynomial.values()), list(variables), like)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluate(
    powers: Sequence[Exponents], coefficients: list[Array], variables: list[Array], like: Array
) -> Array:
    value = horner(dict(zip(powers, coefficients)), variables)
    return jnp.broadcast_to(value, like.shape).astype(like.dtype)


@partial(_evaluate.defjvp, symbolic_zeros=True)
@standard_promotion()
def _evaluate_jvp(powers: Sequence[Exponents], primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Each partial derivative is a shorter polynomial: a third of the work that autodiff would do.
    (coefficients, variables, like), (changes, moves, _) = primals, tangents
    polynomial = dict(zip(powers, coefficients))
    changed = {p: change for p, change in zip(powers, changes) if type(change) is not SymbolicZero}
    numbers = [p for p, change in changed.items() if not change.ndim]
    changed |= zip(numbers, spread([changed[p] for p in numbers], like))
    terms = [horner(changed, variables)] if changed else []
    for i, move in enumerate(moves):
        if type(move) is not SymbolicZero:
            slope = {_lowered(p, i): p[i] * value for p, value in polynomial.items() if p[i]}
            terms.append(horner(slope, variables) * move)
    change = jnp.broadcast_to(reduce(add, terms or [0.0]), like.shape).astype(like.dtype)
    return _evaluate(powers, *primals), change


def _lowered(powers: Exponents, i: int) -> Exponents:
    return (*powers[:i], powers[i] - 1, *powers[i + 1 :])


def horner(polynomial: Mapping[Exponents, Any], variables: Sequence[Any]) -> Any:
    """Evaluate with about one multiplication and one addition for each term."""
    used = [i for powers in polynomial for i, power in enumerate(powers) if power]
    if not used:
        return next(iter(polynomial.values()), 0.0)
    total: Any = None
    remaining = dict(polynomial)
    for i in sorted(set(used)):
        inner = {_lowered(p, i): remaining.pop(p) for p in list(remaining) if p[i]}
        if inner:
            term = variables[i] * horner(inner, variables)
            total = term if total is None else total + term
    return sum(remaining.values(), total)


def times_affine(
    polynomial: Mapping[Exponents, Any], slopes: Sequence[Any], constant: Any
) -> dict[Exponents, Any]:
    """The product of a polynomial and `constant + sum(slopes * variables)`."""
    product = {powers: value * constant for powers, value in polynomial.items()}
    for (powers, value), (i, slope) in itertools.product(polynomial.items(), enumerate(slopes)):
        raised = (*powers[:i], powers[i] + 1, *powers[i + 1 :])
        product[raised] = product.get(raised, 0.0) + value * slope
    return product
