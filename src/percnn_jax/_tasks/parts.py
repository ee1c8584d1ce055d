"""The summands of a model: known terms, diffusion and networks, each with its weights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy

from percnn_jax._errors import InputError
from percnn_jax._numerics.rhs import RightHandSide, Sum
from percnn_jax._symbolic import library
from percnn_jax._symbolic.parse import Equations, parse_equations
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks import dense
from percnn_jax._tasks.guess import Guesser
from percnn_jax._tasks.job import Job
from percnn_jax._training.calibrate import Estimate
from percnn_jax._training.weights import Weights

if TYPE_CHECKING:
    from percnn_jax._models.modules import PiBlock


class Part(NamedTuple):
    """One summand of a model, with its weights and their start."""

    rhs: RightHandSide
    weights: Weights
    theta: np.ndarray


def joined(parts: Sequence[Part]) -> Part:
    rhs = parts[0].rhs if len(parts) == 1 else Sum([part.rhs for part in parts])
    weights = Weights.joined([part.weights for part in parts])
    if len(set(weights.names)) < len(weights.names):
        raise InputError(
            f"Two parts of the model share a coefficient's name, among {weights.names}. Rename one."
        )
    return Part(rhs, weights, np.concatenate([part.theta for part in parts]))


def follow_parts(job: Job, parts: Sequence[Part], like: Estimate | None = None) -> Estimate:
    """`like` lends the ceilings that it found for the initial state."""
    rhs, weights, theta = joined(parts)
    record = like.problem.record if like and like.problem.record.ceilings else None
    problem = job.problem(rhs, weights, record=record)
    return job.follow(problem, [problem.start(theta)])


def from_text(job: Job, text: Equations) -> Part:
    given = parse_equations(text, job.fields)
    pde = PDE({field: given.get(field, sympy.Integer(0)) for field in job.fields}, job.grid)
    if not pde.coefficients:
        return Part(pde, Weights.scalars({}, {}, 1.0), np.zeros(0))
    weights, (theta, *_) = Guesser(job, pde).starts({}, {})
    return Part(pde, weights, theta)


def bounded_diffusion(job: Job, bound: float) -> Part:
    names = [dense.coefficient(f, 0) for f in range(len(job.fields))]
    sizes = dict.fromkeys(names, dense.diffusivity(job))
    weights = Weights.scalars(sizes, dict.fromkeys(names, (0.0, bound)), 3.0)
    terms = [library.laplacians([field]) for field in job.fields]
    pde, _ = dense.linear_pde(job.fields, job.grid, terms)
    return Part(pde, weights, np.zeros(len(names)))


def from_block(job: Job, block: "PiBlock", *, spread: bool = False) -> Part:
    if len(block.rhs.fields) != len(job.fields) or block.rhs.grid.ndim != job.grid.ndim:
        raise InputError(
            f"The block has {len(block.rhs.fields)} field(s) in {block.rhs.grid.ndim}D, and the "
            f"data {len(job.fields)} in {job.grid.ndim}D. Build it to match."
        )
    params = {name: np.array(value, float) for name, value in block.params.items()}
    if spread and not params["bias"].any():
        # An untrained block sits at a saddle, where L-BFGS leaves most channels dead. Distinct
        # factors with no output compute the same nothing, but every channel has a gradient.
        size = np.linalg.norm(params["kernel"]) / params["bias"].size ** 0.5
        params["kernel"] *= 0.5 / (size or 1)
        params["bias"] = np.random.default_rng(0).uniform(-0.4, 0.4, params["bias"].shape)
        params["out_weight"] *= 0.0
    theta = np.concatenate([value.ravel() for value in params.values()])
    weights = Weights.linear(tuple(block.rhs.shapes.items()), np.eye(len(theta)), 10.0)
    return Part(replace(block.rhs, grid=job.grid, fields=job.fields), weights, theta)
