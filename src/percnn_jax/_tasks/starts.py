"""Where `fit` and `discover` begin: the default model, known terms, or a user's block."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from percnn_jax._errors import InputError
from percnn_jax._guess import block as blocks
from percnn_jax._guess.ansatz import Ansatz
from percnn_jax._guess.coefficients import Guesser
from percnn_jax._guess.function import from_function
from percnn_jax._guess.polynomial import MAX_DEGREE, Polynomial, regress
from percnn_jax._networks.pi_block import Product
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.rhs import Fixed, Network, Opaque, lift, summands
from percnn_jax._numerics.weights import is_linen
from percnn_jax._posterior.setup import Setup
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import Guess
from percnn_jax._search.rules.polynomial import no_source
from percnn_jax._search.rules.ripples import ON_THE_START
from percnn_jax._search.search import Rule, search
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.parse import Equations, parse_equations
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks.stated.apparatus import Apparatus
from percnn_jax._tasks.stated.problems import posed

_MAX_TERMS = 30  # Of the polynomial that stands in for a block with activations.


def fit_polynomial(
    model: Polynomial, apparatus: Apparatus, rules: Sequence[Rule], monitor: Monitor
) -> Estimate:
    return search(posed(apparatus, model.setup, _with_plain(model.guessed())), rules, monitor)


def _with_plain(guessed: Ansatz) -> list[tuple[Ansatz, None]]:
    """Then the same with no reaction: regression can fit a transient and be wild beyond it."""
    plain = guessed.origin.ansatz()
    if np.any(plain.guess != guessed.guess):
        return [(guessed, None), (plain, None)]
    return [(guessed, None)]


def known_summands(items: Sequence[Any], grid: Grid) -> list[Equations | Opaque]:
    """Equations, and the user's own code. A module is held at the weights that it has."""
    terms: list[Any] = []
    for item in items:
        for part in summands(lift(item)) if callable(item) else [item]:
            if isinstance(part, Product) or (isinstance(part, Network) and is_linen(part.module)):
                raise InputError(
                    "A known term needs its weights. Pass an NNX module, or a function such as "
                    "lambda _, u, t: module.apply(variables, u). To train it, use block= or train."
                )
            if isinstance(part, Network):
                part = Fixed(part.on(grid))
            terms.append(part.equations if isinstance(part, PDE) else part)
    return terms


def known_terms(setup: Setup, apparatus: Apparatus, item: Equations | Opaque) -> Ansatz:
    if isinstance(item, Opaque):
        return Ansatz.known(item)
    given = parse_equations(item, setup.fields)
    pde = apparatus.pde(
        setup, {field: given.get(field, sympy.Integer(0)) for field in setup.fields}
    )
    return next(
        Guesser(setup, pde, None, tuple(apparatus.arguments(setup).items())).guesses({}, {})
    )


def is_pi_block(module: Any) -> bool:
    return isinstance(getattr(module, "rhs", None), Product)


def block_guesses(
    setup: Setup,
    apparatus: Apparatus,
    known: Sequence[Ansatz],
    block: Any,
    diffusion: bool,
    monitor: Monitor,
) -> list[Guess]:
    """What a polynomial has learned, where one can stand for the block; then its own weights."""
    trained = (blocks.from_block if is_pi_block(block) else from_function)(setup, block)
    parts = [*known, trained, *[blocks.diffusion(setup)] * diffusion]
    own = next(posed(apparatus, setup, [(Ansatz.sum(parts), None)]))
    problem, weights = own[0], own[0].ansatz.weights
    if known or not is_pi_block(block) or not blocks.is_distillable(block.rhs):
        return [own]
    if set(block.rhs.activations) == {"identity"}:
        degree, wide = min(len(block.rhs.kernels), MAX_DEGREE), max(block.rhs.kernels) > 1
        model = Polynomial(setup, degree, diffusion or wide, derivatives=int(wide), advection=wide)
        fit = fit_polynomial(model, apparatus, [*ON_THE_START, no_source], monitor)
        guess = weights.latent(
            blocks.distil(block.rhs, fit.problem.ansatz.origin, fit.values, diffusion)
        )
        z = fit.z._replace(weights=setup.devices.put(guess))
        return [(replace(problem, start=fit.problem.start), z), own]
    # A polynomial that is flexible enough would blow up, so it comes from regression alone.
    degrees = (d for d in range(2, 10) if math.comb(len(setup.fields) + d, d) <= _MAX_TERMS)
    model = Polynomial(setup, max(degrees, default=1), diffusion)
    values = {name: float(v) for name, v in model.weights(regress([model])[0][1]).items()}
    guess = weights.latent(blocks.distil(block.rhs, model, values, diffusion))
    return [(problem, problem.guess(guess)), own]
