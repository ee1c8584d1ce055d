"""Training a user's Π-block. One with 1×1 kernels first learns its reaction from a polynomial.

The loss of a factored block has many local minima. Without a rollout, dozens of starts are cheap.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from percnn_jax._models.pi_block import Product
from percnn_jax._numerics.grid import Grid
from percnn_jax._tasks import dense
from percnn_jax._tasks.job import Job
from percnn_jax._tasks.parts import Part, bounded_diffusion, from_block, joined
from percnn_jax._tasks.reconstruct import MAX_DEGREE, fit_dense, polished
from percnn_jax._training.calibrate import Estimate, begin
from percnn_jax._training.weights import by_name

if TYPE_CHECKING:
    from percnn_jax._models.modules import PiBlock

_STATES = 512
_MAX_TERMS = 30
_GAINS = np.geomspace(0.5, 8.0, 16)  # Of the random filters. They set a sine's frequency.
_RIDGE = 1e-2  # Keeps the factors from growing against each other.


def fit_block(job: Job, known: Sequence[Part], block: "PiBlock", diffusion: bool) -> Estimate:
    spreading = [bounded_diffusion(job, math.inf)] if diffusion else []
    rhs, weights, theta = joined([*known, from_block(job, block, spread=True), *spreading])
    problem, count = job.problem(rhs, weights), len(job.fields)
    starts = [problem.start(theta)]
    if known or max(block.rhs.kernels) > 1:  # No polynomial stands for such a block.
        return polished(job, job.follow(problem, starts))

    if set(block.rhs.activations) == {"identity"}:
        degree = min(len(block.rhs.kernels), MAX_DEGREE)
        trained, teacher = fit_dense(job, [], degree=degree, diffusion=diffusion, derivatives=0)
        theta = weights.theta(_taught(job, block.rhs, teacher, trained.values, diffusion))
        windowed = replace(problem, record=trained.problem.record)
        x = np.append(theta, trained.problem.parts(trained.x)[1])
        if (student := begin(windowed, x, trained.horizon, trained)).complete:
            return polished(job, replace(student, validation=trained.validation))
    else:  # A polynomial that is flexible enough would blow up, so it comes from regression alone.
        degree = max(d for d in range(1, 10) if d == 1 or math.comb(count + d, d) <= _MAX_TERMS)
        teacher = dense.Dense.of(job, degree=degree, diffusion=diffusion, advection=False)
        ((_, regressed),) = dense.regress(job, [teacher])
        values = dict(zip(teacher.weights.names, teacher.weights.values(regressed)))
        theta = weights.theta(_taught(job, block.rhs, teacher, values, diffusion))
    return polished(job, job.follow(problem, [*starts, problem.start(theta)]))


def _taught(
    job: Job, block: Product, teacher: dense.Dense, values: dict[str, float], diffusion: bool
) -> np.ndarray:
    """The block's flat weights that best match the teacher's reaction, then its diffusivities."""
    fields, random = job.fields, np.random.default_rng(0)
    diffusive = [dense.coefficient(f, 0) for f in range(len(fields)) if diffusion]

    # With no diffusion and 1×1 kernels, any states can stand side by side on a grid.
    grid = Grid((round(_STATES ** (1 / job.grid.ndim)),) * job.grid.ndim, 1.0, "periodic")
    states = _varied_states(job, math.prod(grid.shape), random).reshape(-1, *grid.shape)
    reaction, _ = dense.linear_pde(fields, grid, teacher.terms)
    student, layout = replace(block, grid=grid), tuple(block.shapes.items())
    unit = job.record.per_field(job.record.rate * job.record.scale)

    def errors(flat: jax.Array) -> jax.Array:
        target = reaction(values | dict.fromkeys(diffusive, 0.0), states)
        misses = (student(by_name(layout, flat), states) - target) / unit
        return jnp.append(jnp.nan_to_num(misses, nan=1e6).clip(-1e6, 1e6), _RIDGE * flat)

    def draw(gain: float) -> np.ndarray:
        sizes = {"kernel": gain, "bias": 0.4, "out_weight": 0.01, "out_bias": 0.0}
        return np.concatenate([sizes[n] * random.uniform(-1, 1, s).ravel() for n, s in layout])

    with jax.enable_x64(True):
        function, jacobian = jax.jit(errors), jax.jit(jax.jacfwd(errors))
        fits = [optimize.least_squares(function, draw(g), jacobian, max_nfev=40) for g in _GAINS]
    best = min(fits, key=lambda fit: fit.cost)
    return np.append(best.x, [values[name] for name in diffusive])


def _varied_states(job: Job, count: int, random: np.random.Generator) -> np.ndarray:
    """`(field, count)` measured states, in which a flat background is not the bulk."""
    record = job.record
    states = np.moveaxis(record.filled, 2, 0).reshape(len(job.fields), -1)
    distance = np.abs(states.T - np.median(states, axis=1)) / record.scale
    chance = 0.1 + np.minimum(distance.max(axis=1), 1.0)
    return states[:, random.choice(len(chance), count, p=chance / chance.sum())]
