"""A user's Π-block. A small one can start from what a polynomial has learned.

The loss of a factored block has many local minima. Without a rollout, dozens of starts are cheap.
A large block has channels to spare, and so needs none of this. Row: fit/sine-block.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int
from scipy import optimize

from percnn_jax._errors import InputError
from percnn_jax._guess.ansatz import Ansatz, coefficient, linear_pde
from percnn_jax._guess.polynomial import LOG_SPREAD, Polynomial, diffusivity
from percnn_jax._networks.pi_block import Product
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.signature import ripple
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.programs import brief_program
from percnn_jax._posterior.record import Record
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Vector, Weights, by_name
from percnn_jax._symbolic.library import laplacians

if TYPE_CHECKING:
    from percnn_jax._networks.modules import PiBlock

_SPREAD = 10.0  # The prior width of each weight.
_STATES = 512  # At which the block is matched to the polynomial.
_MOST_WEIGHTS = 200  # Of a block with wide filters that is distilled.
_GAINS = np.geomspace(0.5, 8.0, 16)  # Of the random filters. They set a sine's frequency.
_RIDGE = 1e-2  # Keeps the factors from growing against each other.


def from_block(setup: Setup, block: "PiBlock", *, off_saddle: bool = True) -> Ansatz:
    """The block on the set-up's grid, with its own weights for a first guess."""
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
    """A positive diffusivity for each field."""
    pde, names = linear_pde(setup.fields, setup.grid, [laplacians([f]) for f in setup.fields])
    sizes = np.full(len(names), diffusivity(setup))
    weights = Weights.of(tuple((name, ()) for name in names), sizes, LOG_SPREAD, logarithmic=True)
    return Ansatz(pde, weights, np.zeros(len(names)))


def is_distillable(block: Product) -> bool:
    return not block.flux and (max(block.kernels) == 1 or _live(block).sum() <= _MOST_WEIGHTS)


def distil(
    block: Product, polynomial: Polynomial, values: dict[str, float], diffusion: bool
) -> Vector:
    """The block's weights that best match the polynomial.

    With `diffusion`, the block leaves that out, and the diffusivities follow its weights.
    """
    setup, record, random = polynomial.setup, polynomial.setup.record, np.random.default_rng(0)
    diffusive = [coefficient(f, 0) for f in range(len(setup.fields)) if diffusion]
    layout, live = tuple(block.shapes.items()), np.flatnonzero(_live(block))
    flat = np.zeros(sum(map(math.prod, block.shapes.values())))

    points: Any
    if max(block.kernels) == 1:  # Any states can then stand side by side on a grid.
        grid = Grid((round(_STATES ** (1 / setup.grid.ndim)),) * setup.grid.ndim, 1.0, "periodic")
        measured = np.moveaxis(record.filled, 2, 0).reshape(len(record.scale), -1)
        chosen = _varied(measured, record, math.prod(grid.shape), random)
        states, points = measured[:, chosen].reshape(1, -1, *grid.shape), slice(None)
    else:
        frames = record.filled[:: math.ceil(record.intervals / 2), 0]
        grid, states = setup.grid, setup.refined(frames)
        points = _varied(
            states.swapaxes(0, 1).reshape(len(record.scale), -1), record, _STATES, random
        )
    rest, _ = linear_pde(setup.fields, grid, polynomial.terms)
    network = replace(block, grid=grid, fields=setup.fields)

    def examples(states: jax.Array) -> list[jax.Array]:
        patches = jax.vmap(lambda u: network.patches(tuple(u)))(states)
        rates = jax.vmap(lambda u: rest(values | dict.fromkeys(diffusive, 0.0), u))(states)
        rows = (a.reshape(len(states), -1, math.prod(grid.shape)) for a in (patches, rates))
        return [jnp.concatenate(list(array), axis=1)[:, points] for array in rows]

    def errors(free: Vector) -> jax.Array:
        params = by_name(layout, jnp.zeros(len(flat)).at[live].set(free))
        misses = (network.of_patches(params)(patches) - target) / unit
        return jnp.append(jnp.nan_to_num(misses, nan=1e6).clip(-1e6, 1e6), _RIDGE * free)

    def draw(gain: float) -> Vector:
        sizes = {"kernel": gain, "bias": 0.4, "out_weight": 0.01, "out_bias": 0.0}
        drawn = [sizes[name] * random.uniform(-1, 1, shape).ravel() for name, shape in layout]
        return np.concatenate(drawn)[live]

    with precision(double=True):
        patches, target = brief_program(examples)(states)
        unit = record.rate * record.scale[:, None]
        function, jacobian = jax.jit(errors), jax.jit(jax.jacfwd(errors))
        fits = [optimize.least_squares(function, draw(g), jacobian, max_nfev=40) for g in _GAINS]
    flat[live] = min(fits, key=lambda fit: fit.cost).x
    return np.append(flat, [values[n] for n in diffusive])


def _live(block: Product) -> Bool[np.ndarray, " weight"]:
    """Frozen filters, and narrow ones among wide ones, leave most weights without effect."""
    layout = tuple(block.shapes.items())

    def probe(flat: Vector) -> jax.Array:
        used = ravel_pytree(block.weights(by_name(layout, flat)))[0]
        return used @ (2 + ripple(used.shape))

    ones = np.ones(sum(map(math.prod, block.shapes.values())))
    return np.asarray(brief_program(jax.grad(probe))(ones)) != 0


def _varied(
    states: Float[np.ndarray, "field point"],
    record: Record,
    count: int,
    random: np.random.Generator,
) -> Int[np.ndarray, " count"]:
    """Some of the points, among which a flat background is not the bulk."""
    distance = np.abs(states.T - np.median(states, axis=1)) / record.scale
    chance = 0.1 + np.minimum(distance.max(axis=1), 1.0)
    return random.choice(len(chance), count, p=chance / chance.sum())
