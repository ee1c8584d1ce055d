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
from percnn_jax._posterior.setup import Setup
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import Guess, polish
from percnn_jax._search.rules.fronts import blow_up, ceiling
from percnn_jax._search.rules.polynomial import advection, lower_degree, no_source, tensor_diffusion
from percnn_jax._search.search import Rule, search
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.parse import Equations, parse_equations
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks.apparatus import Apparatus, Initial, Refine
from percnn_jax._tasks.outcome import outcome
from percnn_jax._tasks.paper import PaperRecipe, train_as_published
from percnn_jax._tasks.result import Result
from percnn_jax._tasks.run import Callback, Folder, Settings, digest, measured_fields, running

if TYPE_CHECKING:
    from percnn_jax._models.modules import PiBlock

_MAX_TERMS = 30  # Of the polynomial that stands in for a block with activations.


def fit(
    data: Data,
    *,
    refine: Refine = 1,
    degree: int = 3,
    known: Equations | Function | Sequence[Equations | Function] | None = "diffusion",
    block: "PiBlock | None" = None,
    recipe: Literal["default", "paper"] | PaperRecipe = "default",
    order: int = 4,
    points: int | Sequence[int] | None = None,
    varying: Sequence[str] = (),
    initial: Initial | None = None,
    start_time: float | None = None,
    mesh: Mesh | None = None,
    checkpoint: Folder | None = None,
    progress: Callback | None = None,
) -> Result:
    """Learn a model of the dynamics: known terms plus a Π-block, and the fine initial state.

    Args:
        data: The measurements.
        refine: The model's grid is this many times finer than the data's. With `"auto"` it is
            refined until the answer stops moving, as it is by default for uneven sensors.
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
        points: The model's points along each axis, in place of the data's.
        varying, initial, start_time: As for `identify`. What varies may stand in `known`, in the
            walls or in the start.
        mesh: Devices to spread the grid or the trajectories over.
        checkpoint: A folder for checkpoints. Repeating an interrupted call resumes from it.
        progress: Called with a `Progress` after each step of training.
    """
    check_degree(degree)
    recipe = PaperRecipe() if recipe == "paper" else recipe
    items: list[Any] = list(known) if isinstance(known, list | tuple) else [known]
    diffusion, functions = "diffusion" in items, [item for item in items if callable(item)]
    apparatus = Apparatus(refine, order, points, varying, initial, start_time)
    setup = apparatus.set_up("fit", data, measured_fields(data), mesh)
    settings = apparatus.settings | fit_settings(degree, items, recipe, block)
    with running("fit", setup, settings, checkpoint, progress, functions) as monitor:
        parts = [
            _known(setup, apparatus, item) for item in items if item not in (None, "diffusion")
        ]
        if isinstance(recipe, PaperRecipe):
            if (
                varying
                or initial
                or refine == "auto"
                or setup.edges
                or apparatus.outer(setup)
                or not data.fills_domain
            ):
                raise InputError(
                    "The paper's recipe needs known walls and a full grid. Use the default one."
                )
            best = train_as_published(setup, parts, block, degree, diffusion, recipe, monitor)
        else:
            if block is None:
                rules = [ceiling, advection, no_source, tensor_diffusion, lower_degree]
                best = fit_polynomial(
                    Polynomial(setup, degree, diffusion, parts), apparatus, rules, monitor
                )
            else:
                guesses = _block_guesses(setup, apparatus, parts, block, diffusion, monitor)
                best = search(guesses, [ceiling], monitor)
            tolerance = 4e-5 * setup.record.counts.sum() + 0.01
            best = apparatus.settle(polish(best, monitor, tolerance, rounds=2), monitor)
        end, named = blow_up(best), [name for part in parts for name in part.weights.names]
        warnings = (
            [f"The model blows up before t = {end:.4g}. Predict less far."]
            if end is not None
            else []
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


def fit_polynomial(
    model: Polynomial, apparatus: Apparatus, rules: Sequence[Rule], monitor: Monitor
) -> Estimate:
    return search(apparatus.guesses(model.setup, [(model.guessed(), None)]), rules, monitor)


def _known(setup: Setup, apparatus: Apparatus, item: Equations | Function) -> Ansatz:
    if callable(item):
        return Ansatz.known(lift(item))
    given = parse_equations(item, setup.fields)
    pde = apparatus.pde(
        setup, {field: given.get(field, sympy.Integer(0)) for field in setup.fields}
    )
    return next(
        Guesser(setup, pde, None, tuple(apparatus.arguments(setup).items())).guesses({}, {})
    )


def _block_guesses(
    setup: Setup,
    apparatus: Apparatus,
    known: Sequence[Ansatz],
    block: "PiBlock",
    diffusion: bool,
    monitor: Monitor,
) -> list[Guess]:
    """What a polynomial has learned, where one can stand for the block; then its own weights."""
    parts = [*known, blocks.from_block(setup, block), *[blocks.diffusion(setup)] * diffusion]
    own = next(apparatus.guesses(setup, [(Ansatz.sum(parts), None)]))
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
