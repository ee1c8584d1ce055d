"""Learning the dynamics."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jax.sharding import Mesh

from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._numerics.rhs import Function, lift
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._symbolic.parse import Equations
from percnn_jax._tasks import dense
from percnn_jax._tasks.job import Callback, Folder, Job
from percnn_jax._tasks.parts import Part, bounded_diffusion, from_block, from_text, joined
from percnn_jax._tasks.reconstruct import check_degree, fit_lasting
from percnn_jax._tasks.result import Result
from percnn_jax._tasks.teach import fit_block
from percnn_jax._training.calibrate import Estimate
from percnn_jax._training.paper import PaperRecipe, train_as_published
from percnn_jax._training.weights import Weights

if TYPE_CHECKING:
    from percnn_jax._models.modules import PiBlock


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
    paper = PaperRecipe() if recipe == "paper" else recipe
    if paper != "default" and not isinstance(paper, PaperRecipe):
        raise InputError(
            f"Expected the recipe 'default', 'paper' or a PaperRecipe, got {recipe!r}."
        )
    check_degree(degree)
    listed: Sequence[Any] = known if isinstance(known, list | tuple) else [known]
    items = [item for item in listed if item is not None]
    diffusion, functions = "diffusion" in items, [item for item in items if callable(item)]
    texts = [item for item in items if item != "diffusion" and not callable(item)]
    settings = {
        "refine": refine,
        "order": order,
        "degree": degree,
        "known": [getattr(item, "__name__", None) or str(item) for item in items],
        "block": block and {k: v for k, v in asdict(block.rhs).items() if k != "grid"},
        "recipe": paper if paper == "default" else asdict(paper),
    }
    job = Job("fit", data, settings, mesh=mesh, checkpoint=checkpoint, progress=progress)
    parts = [from_text(job, text) for text in texts]
    named = [name for part in parts for name in part.weights.names]
    parts += [Part(lift(f), Weights.scalars({}, {}, 1.0), np.zeros(0)) for f in functions]

    if isinstance(paper, PaperRecipe):
        estimate = _fit_as_published(job, parts, block, degree, diffusion, paper)
    elif block is None:
        estimate = fit_lasting(job, parts, degree, diffusion)
    else:
        estimate = fit_block(job, parts, block, diffusion)

    warnings = []
    if estimate.blow_up is not None:
        warnings.append(f"The model blows up before t = {estimate.blow_up:.4g}. Predict less far.")
    coefficients = {name: estimate.values[name] for name in named}
    return job.result(estimate, named=named, coefficients=coefficients, warnings=warnings)


def _fit_as_published(
    job: Job,
    known: Sequence[Part],
    block: "PiBlock | None",
    degree: int,
    diffusion: bool,
    recipe: PaperRecipe,
) -> Estimate:
    from flax import nnx

    from percnn_jax._models.modules import PiBlock

    record = job.record
    if block is None:
        sizes = (np.abs(record.mean) + 2 * record.scale).tolist()
        rate, rngs = 20 * record.rate, nnx.Rngs(recipe.seed)
        block = PiBlock(job.grid, job.fields, layers=degree, scale=sizes, rate=rate, rngs=rngs)
    bound = recipe.max_diffusivity or 4 * dense.diffusivity(job)
    radius = bound * sum(16 / 3 / step**2 for step in job.grid.spacing)
    scheme = Scheme("euler", recipe.dt or min(1.8 / radius, 0.02 / record.rate), 0.0)
    parts = [*known, from_block(job, block)]
    if diffusion:
        parts.append(bounded_diffusion(job, bound))
    rhs, weights, theta = joined(parts)
    problem, scale = job.problem(rhs, weights), np.array(block.rhs.scale)
    return train_as_published(problem, theta, scale, scheme, recipe, job.monitor)
