"""Where `fit` and `discover` begin: the default model, known terms, or a user's block."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import sympy

from percnn_jax._guess import block as blocks
from percnn_jax._guess.ansatz import Ansatz
from percnn_jax._guess.coefficients import Guesser
from percnn_jax._guess.polynomial import MAX_DEGREE, Polynomial, regress
from percnn_jax._numerics.rhs import Function, lift
from percnn_jax._posterior.setup import Setup
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import Guess
from percnn_jax._search.rules.fronts import ceiling
from percnn_jax._search.rules.polynomial import no_source
from percnn_jax._search.search import Rule, search
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.parse import Equations, parse_equations
from percnn_jax._tasks.stated.apparatus import Apparatus
from percnn_jax._tasks.stated.problems import posed

if TYPE_CHECKING:
    from percnn_jax._networks.modules import PiBlock

_MAX_TERMS = 30  # Of the polynomial that stands in for a block with activations.


def fit_polynomial(
    model: Polynomial, apparatus: Apparatus, rules: Sequence[Rule], monitor: Monitor
) -> Estimate:
    return search(posed(apparatus, model.setup, [(model.guessed(), None)]), rules, monitor)


def known_terms(setup: Setup, apparatus: Apparatus, item: Equations | Function) -> Ansatz:
    if callable(item):
        return Ansatz.known(lift(item))
    given = parse_equations(item, setup.fields)
    pde = apparatus.pde(
        setup, {field: given.get(field, sympy.Integer(0)) for field in setup.fields}
    )
    return next(
        Guesser(setup, pde, None, tuple(apparatus.arguments(setup).items())).guesses({}, {})
    )


def block_guesses(
    setup: Setup,
    apparatus: Apparatus,
    known: Sequence[Ansatz],
    block: "PiBlock",
    diffusion: bool,
    monitor: Monitor,
) -> list[Guess]:
    """What a polynomial has learned, where one can stand for the block; then its own weights."""
    parts = [*known, blocks.from_block(setup, block), *[blocks.diffusion(setup)] * diffusion]
    own = next(posed(apparatus, setup, [(Ansatz.sum(parts), None)]))
    problem, weights = own[0], own[0].ansatz.weights
    if known or max(block.rhs.kernels) > 1:
        return [own]
    if set(block.rhs.activations) == {"identity"}:
        model = Polynomial(setup, min(len(block.rhs.kernels), MAX_DEGREE), diffusion, derivatives=0)
        fit = fit_polynomial(model, apparatus, [ceiling, no_source], monitor)
        guess = weights.latent(blocks.distil(block.rhs, fit.problem.ansatz.origin, fit.values))
        trained = fit.z._replace(weights=setup.devices.put(guess))
        return [(replace(problem, start=fit.problem.start), trained), own]
    # A polynomial that is flexible enough would blow up, so it comes from regression alone.
    degrees = (d for d in range(2, 10) if math.comb(len(setup.fields) + d, d) <= _MAX_TERMS)
    model = Polynomial(setup, max(degrees, default=1), diffusion)
    values = {name: float(v) for name, v in model.weights(regress([model])[0][1]).items()}
    return [(problem, problem.guess(weights.latent(blocks.distil(block.rhs, model, values)))), own]
