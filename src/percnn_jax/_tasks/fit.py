"""Learning the dynamics."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Literal

import sympy
from jax.sharding import Mesh

from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._guess import block as blocks
from percnn_jax._guess.ansatz import Ansatz
from percnn_jax._guess.coefficients import Guesser
from percnn_jax._guess.polynomial import MAX_DEGREE, Polynomial, check_degree, regress
from percnn_jax._numerics.rhs import Function, lift
from percnn_jax._posterior.priors import Start
from percnn_jax._posterior.setup import Setup
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.problem import Problem
from percnn_jax._search.rounds import Guess, polish
from percnn_jax._search.rules.fronts import blow_up, ceiling
from percnn_jax._search.rules.polynomial import advection, lower_degree, no_source, tensor_diffusion
from percnn_jax._search.search import Rule, search
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.parse import Equations, parse_equations
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks.outcome import outcome
from percnn_jax._tasks.paper import PaperRecipe, train_as_published
from percnn_jax._tasks.result import Result
from percnn_jax._tasks.run import (
    Callback,
    Folder,
    Settings,
    digest,
    measured_fields,
    running,
    set_up,
)

if TYPE_CHECKING:
    from percnn_jax._models.modules import PiBlock

_MAX_TERMS = 30  # Of the polynomial that stands in for a block with activations.


def fit(
    data: Data,
    *,
    refine: int = 1,
    degree: int = 3,
    known: Equations | Function | Sequence[Equations | Function] | None = "diffusion",
    block: "PiBlock | None" = None,
    recipe: Literal["default", "paper"] | PaperRecipe = "default",
    order: int = 4,
    mesh: Mesh | None = None,
    checkpoint: Folder | None = None,
    progress: Callback | None = None,
) -> Result:
    """Learn a model of the dynamics: known terms plus a Π-block, and the fine initial state.

    Args:
        data: The measurements.
        refine: The model's grid is this many times finer than the data's.
        degree: Of the default block, a full polynomial. It gains advection, cross-diffusion or
            anisotropy if the data call for them, and drops to a lower degree if that fits as well
            and this one soon blows up.
        known: The terms beside the block: `"diffusion"`, with a positive coefficient for each
            field; equation text, whose free coefficients are learned too; a function
            `rhs(params, u, t)`; a list of these; or `None`.
        block: A `PiBlock` to train in place of the polynomial. It is moved to the model's grid.
        recipe: `"default"` derives all its settings from the data. `"paper"`, or a `PaperRecipe`,
            trains as the paper does, which takes far longer.
        order: The stencils' order of accuracy, 2 or 4.
        mesh: Devices to spread the grid or the trajectories over.
        checkpoint: A folder for checkpoints. Repeating an interrupted call resumes from it.
        progress: Called with a `Progress` after each step of training.
    """
    check_degree(degree)
    recipe = PaperRecipe() if recipe == "paper" else recipe
    items: list[Any] = list(known) if isinstance(known, list | tuple) else [known]
    diffusion, functions = "diffusion" in items, [item for item in items if callable(item)]
    setup = set_up("fit", data, measured_fields(data), refine, order, mesh)
    settings = {"refine": int(refine), "order": int(order)} | fit_settings(
        degree, items, recipe, block
    )
    with running("fit", setup, settings, checkpoint, progress, functions) as monitor:
        parts = [_known(setup, item) for item in items if item not in (None, "diffusion")]
        if isinstance(recipe, PaperRecipe):
            best = train_as_published(setup, parts, block, degree, diffusion, recipe, monitor)
        elif block is None:
            rules = [ceiling, advection, no_source, tensor_diffusion, lower_degree]
            best = fit_polynomial(Polynomial(setup, degree, diffusion, parts), rules, monitor)
        else:
            best = search(
                _block_guesses(setup, parts, block, diffusion, monitor), [ceiling], monitor
            )
        if recipe == "default":
            best = polish(best, monitor, tolerance=4e-5 * data.values.size + 0.01, rounds=2)
        end, named = blow_up(best), [name for part in parts for name in part.weights.names]
        warnings = (
            [] if end is None else [f"The model blows up before t = {end:.4g}. Predict less far."]
        )
        coefficients = {name: best.values[name] for name in named}
        return outcome("fit", best, settings, monitor, coefficients=coefficients, warnings=warnings)


def fit_settings(
    degree: int, known: Sequence[Any], recipe: Any, block: "PiBlock | None" = None
) -> Settings:
    if recipe not in ("default", "paper") and not isinstance(recipe, PaperRecipe):
        raise InputError(
            f"Expected the recipe 'default', 'paper' or a PaperRecipe, got {recipe!r}."
        )

    def spelled(item: Any) -> str:
        opaque = callable(item) and not isinstance(item, PDE)
        return getattr(item, "__name__", type(item).__name__) if opaque else str(item)

    layout = {k: v for k, v in asdict(block.rhs).items() if k != "grid"} if block else {}
    return {
        "degree": degree,
        "known": [spelled(item) for item in known if item is not None],
        "block": layout | {"weights": digest([*block.params.values()])} if block else None,
        "recipe": recipe
        if recipe == "default"
        else asdict(PaperRecipe() if recipe == "paper" else recipe),
    }


def fit_polynomial(model: Polynomial, rules: Sequence[Rule], monitor: Monitor) -> Estimate:
    problem = Problem(model.guessed(), Start(model.setup))
    return search([(problem, problem.guess())], rules, monitor)


def _known(setup: Setup, item: Equations | Function) -> Ansatz:
    if callable(item):
        return Ansatz.known(lift(item))
    given = parse_equations(item, setup.fields)
    pde = PDE({field: given.get(field, sympy.Integer(0)) for field in setup.fields}, setup.grid)
    return next(Guesser(setup, pde).guesses({}, {})) if pde.coefficients else Ansatz.known(pde)


def _block_guesses(
    setup: Setup, known: Sequence[Ansatz], block: "PiBlock", diffusion: bool, monitor: Monitor
) -> list[Guess]:
    """What a polynomial has learned, where one can stand for the block; then its own weights."""
    parts = [*known, blocks.from_block(setup, block), *[blocks.diffusion(setup)] * diffusion]
    problem = Problem(Ansatz.sum(parts), Start(setup))
    own, weights = (problem, problem.guess()), problem.ansatz.weights
    if known or max(block.rhs.kernels) > 1:
        return [own]
    if set(block.rhs.activations) == {"identity"}:
        model = Polynomial(setup, min(len(block.rhs.kernels), MAX_DEGREE), diffusion, derivatives=0)
        fit = fit_polynomial(model, [ceiling, no_source], monitor)
        guess = weights.latent(blocks.distil(block.rhs, fit.problem.ansatz.origin, fit.values))
        trained = fit.z._replace(weights=setup.devices.put(guess))
        return [(replace(problem, start=fit.problem.start), trained), own]
    # A polynomial that is flexible enough would blow up, so it comes from regression alone.
    degrees = (d for d in range(2, 10) if math.comb(len(setup.fields) + d, d) <= _MAX_TERMS)
    model = Polynomial(setup, max(degrees, default=1), diffusion)
    values = {name: float(v) for name, v in model.weights(regress([model])[0][1]).items()}
    return [(problem, problem.guess(weights.latent(blocks.distil(block.rhs, model, values)))), own]
