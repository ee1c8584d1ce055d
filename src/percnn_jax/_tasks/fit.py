"""Learning the dynamics."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, Literal

import numpy as np
from jax.sharding import Mesh

from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._guess.polynomial import Polynomial, check_degree
from percnn_jax._model.wanted import WHITE
from percnn_jax._numerics.rhs import Fixed, Function, Network, Opaque, Sum
from percnn_jax._numerics.weights import is_module
from percnn_jax._results.result import Result
from percnn_jax._results.signatures import stirred
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import polish
from percnn_jax._search.rules.fronts import blow_up
from percnn_jax._search.rules.polynomial import (
    advection,
    least_degree,
    lower_degree,
    no_source,
    tensor_diffusion,
)
from percnn_jax._search.rules.ripples import ON_THE_START
from percnn_jax._search.search import revise, search
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.parse import Equations
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks.findings.outcome import outcome
from percnn_jax._tasks.growth import Growth
from percnn_jax._tasks.paper import PaperRecipe, train_as_published
from percnn_jax._tasks.settle import examined, settle
from percnn_jax._tasks.starts import (
    block_guesses,
    fit_polynomial,
    is_pi_block,
    known_summands,
    known_terms,
)
from percnn_jax._tasks.stated.apparatus import Apparatus, Initial, Refine
from percnn_jax._tasks.stated.instrument import Observe, Parts, Sampling, Sigma
from percnn_jax._tasks.stated.run import Callback, Folder, Settings, digest, running

_WIDENING = advection, no_source, tensor_diffusion


def fit(
    data: Data,
    *,
    refine: Refine = 1,
    degree: int = 3,
    known: Equations | Function | Sequence[Equations | Function] | None = "diffusion",
    block: Any = None,
    recipe: Literal["default", "paper"] | PaperRecipe = "default",
    order: int = 4,
    points: int | Sequence[int] | None = None,
    varying: Sequence[str] = (),
    initial: Initial | None = None,
    start_time: float | None = None,
    errors: Parts = "auto",
    sigma: Sigma | None = None,
    sampling: Sampling | None = None,
    observe: Observe | None = None,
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
            and this one soon blows up. A few terms of `discover`'s library take its place where
            they explain far more, or where they explain clean data exactly.
        known: The terms beside the block: `"diffusion"`, with a positive coefficient for each
            field; equation text or a `PDE`, whose free coefficients are learned too; a function
            `rhs(params, u, t)`; an NNX module, which keeps its weights; a list of these; or `None`.
        block: What to train in place of the polynomial: a `PiBlock`, which is moved to the model's
            grid, or any small Flax module that maps a state `(field, *space)` to its rate.
        recipe: `"default"` derives all its settings from the data. `"paper"`, or a `PaperRecipe`,
            trains as the paper does, which takes far longer.
        order: The stencils' order of accuracy, 2 or 4.
        points: The model's points along each axis, in place of the data's.
        varying, initial, start_time: As for `identify`. What varies may stand in `known`, in the
            walls or in the start.
        errors: What spoils the measurements. `"auto"` takes the parts that the data show, and
            `"white"` none. Or name some of outliers, counts, flicker, pattern, correlated,
            clipped and process. See `result.errors`.
        sigma: Known error bars: a number, an array shaped like a field, the name of a field of
            `data` that holds them, or one of these for each field. `load_data` takes it too.
        sampling: `"mean"` if each value is the mean over its pixel. By default, as the data say.
        observe: What is measured, as an expression in one field, such as `"I = exp(-2*u)"`.
        mesh: Devices to spread the grid or the trajectories over.
        checkpoint: A folder for checkpoints. Repeating an interrupted call resumes from it.
        progress: Called with a `Progress` after each step of training.

    With the `data` of `Data`'s example:

    >>> pj.fit(data, degree=1).predict([3.0, 4.0]).shape
    (2, 1, 16)
    """
    check_degree(degree)
    recipe = PaperRecipe() if recipe == "paper" else recipe
    items: list[Any] = list(known) if isinstance(known, list | tuple) else [known]
    diffusion = "diffusion" in items
    instrument = (errors, sigma, sampling, observe)
    apparatus = Apparatus(refine, order, points, varying, initial, start_time, *instrument)
    setup = apparatus.set_up("fit", data, mesh, text=str(known))
    settings = apparatus.settings | fit_settings(degree, items, recipe, block)
    terms = known_summands([item for item in items if item not in (None, "diffusion")], setup.grid)
    code = [term for term in terms if isinstance(term, Opaque)]
    if not (block is None or is_pi_block(block)):
        state = np.zeros((len(setup.fields), *setup.grid.shape))
        code.append(Fixed(Network(block), stirred(Network(block).first_weights(state, seed=0))))
    with running("fit", setup, settings, checkpoint, progress, code) as monitor:
        parts = [known_terms(setup, apparatus, term) for term in terms]
        if isinstance(recipe, PaperRecipe):
            apparatus.check_plain(setup)
            best = train_as_published(setup, parts, block, degree, diffusion, recipe, monitor)
        else:
            if block is None:
                best = _by_default(Polynomial(setup, degree, diffusion, parts), apparatus, monitor)
            else:
                guesses = block_guesses(setup, apparatus, parts, block, diffusion, monitor)
                best = _finished(search(guesses, ON_THE_START, monitor), monitor)
                best = apparatus.settle(best, monitor).fit
        warnings = []
        if (end := blow_up(best)) is not None:
            warnings.append(f"The model blows up before t = {end:.4g}. Predict less far.")
        coefficients = {name: best.values[name] for part in parts for name in part.weights.names}
        settled = examined(best, apparatus.instrument.wanted, monitor)
        return outcome(
            "fit",
            settled,
            settings,
            monitor,
            warnings=warnings,
            validated=not isinstance(recipe, PaperRecipe),
            coefficients=coefficients,
        )


def _by_default(model: Polynomial, apparatus: Apparatus, monitor: Monitor) -> Estimate:
    growth = Growth(model, apparatus, monitor)
    polynomial = partial(_polynomial, model, apparatus, monitor)
    plain = growth.best(polynomial) if growth.applies else polynomial()
    if growth.applies and growth.is_exact and not apparatus.instrument.wanted.required:
        # A fault would have spoiled that regression, so any misfit is the model's own.
        refine = apparatus.refines(plain.problem)
        return settle(plain, WHITE, monitor, refine=refine, law=False).fit
    best = apparatus.settle(plain, monitor).fit
    hidden = plain.misfit > 1.2 * best.misfit and not best.white  # The errors hid a term.
    if hidden and isinstance(best.problem.ansatz.origin, Polynomial):
        best = revise(best, _WIDENING, monitor, partial(_finished, monitor=monitor))
        best = apparatus.settle(best, monitor).fit
    return best


def _polynomial(model: Polynomial, apparatus: Apparatus, monitor: Monitor) -> Estimate:
    finish = partial(_finished, monitor=monitor)
    best = finish(fit_polynomial(model, apparatus, [*ON_THE_START, *_WIDENING], monitor))
    return revise(best, [least_degree, lower_degree], monitor, finish)


def _finished(fit: Estimate, monitor: Monitor) -> Estimate:
    return polish(fit, monitor, tolerance=4e-5 * fit.record.counts.sum() + 0.01, rounds=2)


def fit_settings(degree: int, known: Sequence[Any], recipe: Any, block: Any = None) -> Settings:
    if recipe not in ("default", "paper") and not isinstance(recipe, PaperRecipe):
        raise InputError(
            f"Expected the recipe 'default', 'paper' or a PaperRecipe, got {recipe!r}."
        )
    if not (block is None or is_module(block)):
        raise InputError(
            f"Expected block= as a PiBlock or another Flax module, got {type(block).__name__}. "
            "For a function with parameters, use train or posterior."
        )
    if recipe != "default" and not (block is None or is_pi_block(block)):
        raise InputError("The paper's recipe is for a PiBlock. For other modules, use train.")

    def spelled(item: Any) -> str:
        if isinstance(item, Sum):
            return " + ".join(map(spelled, item.parts))
        if isinstance(item, Opaque):
            return item.name
        opaque = callable(item) and not isinstance(item, PDE)
        return getattr(item, "__name__", type(item).__name__) if opaque else str(item)

    recipe = PaperRecipe() if recipe == "paper" else recipe
    return {
        "degree": degree,
        "known": [spelled(item) for item in known if item is not None],
        "block": None if block is None else _layout(block),
        "recipe": asdict(recipe) if isinstance(recipe, PaperRecipe) else recipe,
    }


def _layout(block: Any) -> Settings:
    if not is_pi_block(block):
        return {"module": type(block).__name__}
    layout = {name: value for name, value in asdict(block.rhs).items() if name != "grid"}
    return layout | {"weights": digest([*block.params.values()])}
