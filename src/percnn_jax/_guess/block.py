"""A user's Π-block. One with 1×1 kernels can start from the reaction of a polynomial.

The loss of a factored block has many local minima. Without a rollout, dozens of starts are cheap.
Row: fit/sine-block.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import optimize

from percnn_jax._errors import InputError
from percnn_jax._guess.ansatz import Ansatz, coefficient, linear_pde
from percnn_jax._guess.polynomial import LOG_SPREAD, Polynomial, diffusivity
from percnn_jax._networks.pi_block import Product
from percnn_jax._numerics.grid import Grid
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.record import Record
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Vector, Weights, by_name
from percnn_jax._symbolic.library import laplacians

if TYPE_CHECKING:
    from percnn_jax._networks.modules import PiBlock

_SPREAD = 10.0
_STATES = 512
_GAINS = np.geomspace(0.5, 8.0, 16)  # Of the random filters. They set a sine's frequency.
_RIDGE = 1e-2  # Keeps the factors from growing against each other.


def from_block(setup: Setup, block: "PiBlock", *, off_saddle: bool = True) -> Ansatz:
    if len(block.rhs.fields) != len(setup.fields) or block.rhs.grid.ndim != setup.grid.ndim:
        raise InputError(
            f"The block has {len(block.rhs.fields)} field(s) in {block.rhs.grid.ndim}D, and the "
            f"data {len(setup.fields)} in {setup.grid.ndim}D. Build it to match."
        )
    params = {name: np.array(value, float) for name, value in block.params.items()}
    if off_saddle and not params["bias"].any():
        # An untrained block sits at a saddle, where a solver leaves most channels dead. Distinct
        # factors with no output compute the same nothing, but every channel has a gradient.
        size = np.linalg.norm(params["kernel"]) / params["bias"].size ** 0.5
        params["kernel"] *= 0.5 / (size or 1)
        params["bias"] = np.random.default_rng(0).uniform(-0.4, 0.4, params["bias"].shape)
        params["out_weight"] *= 0.0
    flat = np.concatenate([value.ravel() for value in params.values()])
    weights = Weights.of(tuple(block.rhs.shapes.items()), np.ones(len(flat)), _SPREAD)
    rhs = replace(block.rhs, grid=setup.grid, fields=setup.fields)
    return Ansatz(rhs, weights, weights.latent(flat))


def diffusion(setup: Setup) -> Ansatz:
    pde, names = linear_pde(setup.fields, setup.grid, [laplacians([f]) for f in setup.fields])
    sizes = np.full(len(names), diffusivity(setup))
    weights = Weights.of(tuple((name, ()) for name in names), sizes, LOG_SPREAD, logarithmic=True)
    return Ansatz(pde, weights, np.zeros(len(names)))


def distil(block: Product, polynomial: Polynomial, values: dict[str, float]) -> Vector:
    """The block's weights that best match the polynomial's reaction, then its diffusivities."""
    setup, record, random = polynomial.setup, polynomial.setup.record, np.random.default_rng(0)
    diffusive = [coefficient(f, 0) for f in range(len(setup.fields)) if polynomial.diffusion]

    # With no diffusion and 1×1 kernels, any states can stand side by side on a grid.
    grid = Grid((round(_STATES ** (1 / setup.grid.ndim)),) * setup.grid.ndim, 1.0, "periodic")
    states = _varied_states(record, math.prod(grid.shape), random).reshape(-1, *grid.shape)
    reaction, _ = linear_pde(setup.fields, grid, polynomial.terms)
    network, layout = replace(block, grid=grid), tuple(block.shapes.items())

    def errors(flat: Vector) -> jax.Array:
        target = reaction(values | dict.fromkeys(diffusive, 0.0), states)
        misses = network(by_name(layout, flat), states) - target
        misses /= record.per_field(record.rate * record.scale)
        return jnp.append(jnp.nan_to_num(misses, nan=1e6).clip(-1e6, 1e6), _RIDGE * flat)

    def draw(gain: float) -> Vector:
        sizes = {"kernel": gain, "bias": 0.4, "out_weight": 0.01, "out_bias": 0.0}
        return np.concatenate([sizes[n] * random.uniform(-1, 1, s).ravel() for n, s in layout])

    with precision(double=True):
        function, jacobian = jax.jit(errors), jax.jit(jax.jacfwd(errors))
        fits = [optimize.least_squares(function, draw(g), jacobian, max_nfev=40) for g in _GAINS]
    return np.append(min(fits, key=lambda fit: fit.cost).x, [values[n] for n in diffusive])


def _varied_states(
    record: Record, count: int, random: np.random.Generator
) -> Float[np.ndarray, "field count"]:
    """Measured states, in which a flat background is not the bulk."""
    states = np.moveaxis(record.filled, 2, 0).reshape(len(record.scale), -1)
    distance = np.abs(states.T - np.median(states, axis=1)) / record.scale
    chance = 0.1 + np.minimum(distance.max(axis=1), 1.0)
    return states[:, random.choice(len(chance), count, p=chance / chance.sum())]
