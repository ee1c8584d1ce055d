"""A right-hand side with unknown weights, and ways to put one together."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy

from percnn_jax._errors import InputError
from percnn_jax._networks.pi_block import Product
from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.rhs import Network, RightHandSide, Sum, total
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Vector, Weights
from percnn_jax._symbolic.functions import div, grad
from percnn_jax._symbolic.names import lap
from percnn_jax._symbolic.pde import PDE

Terms = Sequence[Sequence[sympy.Expr]]
"""The terms of each field's equation."""

VAGUE = 1e3  # A prior so wide that it matters only where the data say nothing.


class Ansatz(NamedTuple):
    rhs: RightHandSide
    weights: Weights
    guess: Vector
    """The latent of the weights."""
    origin: Any = None
    """What it was built from, for rules that build it differently."""

    @classmethod
    def known(cls, rhs: RightHandSide) -> "Ansatz":
        return cls(rhs, Weights.scalars({}, {}, 1.0), np.zeros(0))

    @classmethod
    def sum(cls, parts: Sequence["Ansatz"], origin: Any = None) -> "Ansatz":
        rhs = total([part.rhs for part in parts])
        weights = Weights.joined([part.weights for part in parts])
        if len(set(weights.names)) < len(weights.names):
            raise InputError(
                f"Two parts of the model share a coefficient's name, among {weights.names}. "
                "Rename one."
            )
        return cls(rhs, weights, np.concatenate([part.guess for part in parts]), origin)

    def with_weights(self, weights: Weights, guess: Vector) -> "Ansatz":
        joined = Weights.joined([self.weights, weights])
        return self._replace(weights=joined, guess=np.append(self.guess, guess))

    def on(self, setup: Setup) -> "Ansatz":
        """The same on the grid of another set-up."""
        origin = self.origin and replace(self.origin, setup=setup)
        return self._replace(rhs=on_grid(self.rhs, setup.grid), origin=origin)


def on_grid(part: RightHandSide, grid: Grid) -> RightHandSide:
    if isinstance(part, Sum):
        return total([on_grid(summand, grid) for summand in part.parts])
    if isinstance(part, PDE):
        return part._rebuilt({}, grid)
    if isinstance(part, Network):
        return part.on(grid)
    return replace(part, grid=grid) if isinstance(part, Product) else part


def coefficient(field: int, term: int) -> str:
    """The name of the factor on one term in one field's equation."""
    return f"θ{field}θ{term}"


def linear_pde(fields: Sequence[str], grid: Grid, terms: Terms) -> tuple[PDE, list[str]]:
    """The sum of the terms, each with a coefficient of its own, and those coefficients' names."""
    names = [[coefficient(f, j) for j in range(len(row))] for f, row in enumerate(terms)]
    equations = (sympy.Add(*map(sympy.Mul, map(sympy.Symbol, n), t)) for n, t in zip(names, terms))
    return system(fields, grid, equations), [name for row in names for name in row]


def system(fields: Sequence[str], grid: Grid, rates: Iterable[sympy.Expr] = ()) -> PDE:
    """The rates are zero by default. A field whose rate is a field too gets that one instead."""
    equations = dict.fromkeys(fields, sympy.S.Zero) | dict(zip(fields, rates))
    return PDE(equations | {f: sympy.Symbol(f"{f}_t") for f in fields if f"{f}_t" in fields}, grid)


def well_posed(pde: PDE) -> dict[str, tuple[float, float]]:
    """Bounds within which the highest even derivative along each axis damps the finest waves.

    A coefficient has one only where it alone decides that: beside `D*lap(u)`, the a of `a*u_xx`
    may be negative, and so may a diffusivity where two fields drive each other's fluxes.
    """
    bounds = {}
    for field, axis in itertools.product(pde.fields, AXES[: pde.grid.ndim]):
        others = (other for other in pde.fields if other != field)
        if any(_damping(pde, field, f, axis) * _damping(pde, f, field, axis) != 0 for f in others):
            continue
        damping = _damping(pde, field, field, axis)
        symbols = [*damping.free_symbols]
        if len(symbols) == 1 and (name := symbols[0].name) in pde.coefficients:
            constant, term = damping.as_coeff_Add()
            slope, rest = term.as_coeff_Mul()
            if rest == symbols[0]:
                zero = float(-constant / slope) + 0.0
                # Either side of a steady equation may hold its diffusion.
                bounds[name] = (zero, math.inf) if slope > 0 or pde._steady else (-math.inf, zero)
    return bounds


def _damping(pde: PDE, field: str, of: str, axis: str) -> sympy.Expr:
    """The factor on the highest even derivative `of` a field, in this field's equation."""
    u = sympy.Symbol(of)
    rate = sympy.expand_mul(pde.equations[field].replace(div, lambda q: q.replace(grad, lap)))
    second, fourth = (sympy.Symbol(f"{of}_{order * axis}") for order in (2, 4))
    highest = -rate.coeff(lap(lap(u))) - rate.coeff(fourth)
    return highest if highest != 0 else rate.coeff(lap(u)) + rate.coeff(second)
