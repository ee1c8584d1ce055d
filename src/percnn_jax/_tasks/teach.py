"""A start for a user's 1×1 Π-block: teach it a reaction that regression found.

The loss of a factored block has many local minima. Without a rollout, dozens of starts are cheap.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from percnn_jax._models.pi_block import Product
from percnn_jax._numerics.grid import Grid
from percnn_jax._tasks import dense
from percnn_jax._tasks.job import Job
from percnn_jax._training.weights import by_name

_STATES = 512
_GAINS = np.geomspace(0.5, 8.0, 16)  # Of the random filters. They set a sine's frequency.
_RIDGE = 1e-2  # Keeps the factors from growing against each other.


def taught(job: Job, block: Product, diffusion: bool) -> tuple[np.ndarray, np.ndarray]:
    """The block's flat weights, and the diffusivities that go with them."""
    fields, random = job.fields, np.random.default_rng(0)
    degree = len(block.kernels)
    if set(block.activations) != {"identity"}:  # As flexible as some thirty terms allow.
        degree = max(d for d in range(1, 10) if d == 1 or math.comb(len(fields) + d, d) <= 30)
    teacher = dense.Dense.of(job, degree=degree, diffusion=diffusion, advection=False)
    ((_, theta),) = dense.regress(job, [teacher])
    values = dict(zip(teacher.weights.names, teacher.weights.values(theta)))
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
    return best.x, np.array([values[name] for name in diffusive])


def _varied_states(job: Job, count: int, random: np.random.Generator) -> np.ndarray:
    """`(field, count)` measured states, in which a flat background is not the bulk."""
    record = job.record
    states = np.moveaxis(record.filled, 2, 0).reshape(len(job.fields), -1)
    distance = np.abs(states.T - np.median(states, axis=1)) / record.scale
    chance = 0.1 + np.minimum(distance.max(axis=1), 1.0)
    return states[:, random.choice(len(chance), count, p=chance / chance.sum())]
