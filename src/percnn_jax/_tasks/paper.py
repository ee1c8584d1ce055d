"""The recipe of Rao et al. (2023): a generator for the initial state, Adam, and forward Euler."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from percnn_jax._errors import FitError
from percnn_jax._guess import block as blocks
from percnn_jax._guess.ansatz import Ansatz
from percnn_jax._guess.polynomial import diffusivity
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.devices import Devices
from percnn_jax._posterior.dynamics import Dynamics, simulate
from percnn_jax._posterior.measurements import Measurements
from percnn_jax._posterior.priors import Start
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import START, Latent, States, Vector
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.problem import Problem
from percnn_jax._search.residuals import summarise
from percnn_jax._search.stepping import Plan, laplacian_radius
from percnn_jax._solver.monitor import Monitor
from percnn_jax._training import loop

if TYPE_CHECKING:
    from percnn_jax._networks.modules import PiBlock

_ROUND, _SAVED = 10, 200  # Iterations between reports of progress, and between checkpoints.


@dataclass(frozen=True, kw_only=True)
class PaperRecipe:
    """The settings of `fit(recipe="paper")`. The defaults are the authors' for 2D Gray–Scott.

    Attributes:
        iterations: Adam steps for each horizon. Each horizon is twice the last, up to all data.
        learning_rate: Adam's rate at the start of each horizon.
        decay: The rate shrinks by this factor after every so many steps.
        initial_weight: The weight of the initial state's distance from interpolation.
        pretraining: Adam steps that fit the generator to interpolation beforehand.
        dt: The Euler step. By default it is stable for any diffusivity within the bound.
        max_diffusivity: The bound on diffusion. By default it is estimated from the data.
        seed: For the initial weights.
    """

    iterations: Sequence[int] = (10_000, 5_000, 5_000)
    learning_rate: float = 1e-3
    decay: tuple[float, int] = (0.985, 200)
    initial_weight: float = 0.25 / 40
    pretraining: int = 1000
    dt: float | None = None
    max_diffusivity: float | None = None
    seed: int = 0


def train_as_published(
    setup: Setup,
    known: Sequence[Ansatz],
    block: "PiBlock | None",
    degree: int,
    diffusion: bool,
    recipe: PaperRecipe,
    monitor: Monitor,
) -> Estimate:
    """Minimise `MSE(data) + initial_weight * MSE(initial state)`, in the block's own scales."""
    from flax import nnx

    from percnn_jax._networks.modules import InitialStateGenerator, PiBlock

    record, grid, put = setup.record, setup.grid, setup.devices.put
    with jax.enable_x64(False):  # So that a seed gives the same weights on any grid.
        sizes = (np.abs(record.mean) + 2 * record.scale).tolist()
        rngs = nnx.Rngs(recipe.seed)
        block = block or PiBlock(
            grid, setup.fields, layers=degree, scale=sizes, rate=20 * record.rate, rngs=rngs
        )
        refine = max(math.ceil(n / m) for n, m in zip(grid.shape, setup.data.shape))
        module = InitialStateGenerator(len(sizes), grid.ndim, refine, rngs=nnx.Rngs(recipe.seed))
    graph, generator = nnx.split(module)
    parts = [
        *known,
        blocks.from_block(setup, block, off_saddle=False),
        *[blocks.diffusion(setup)] * diffusion,
    ]
    problem = Problem(Ansatz.sum(parts), Start(setup), known=setup.inputs)
    size = diffusivity(setup)
    weights = problem.ansatz.weights
    bound = recipe.max_diffusivity or 4 * size
    radius = bound * laplacian_radius(grid)
    scheme = Scheme("euler", recipe.dt or min(1.8 / radius, 0.02 / record.rate), 0.0)
    unit = record.per_field(np.array(block.rhs.scale))
    coarse = (record.filled[0] / unit).astype(np.float32)
    smooth = setup.refined(record.filled[0]) / unit

    def generate(generator: Any) -> States:
        return jax.vmap(nnx.merge(graph, generator))(coarse)[(..., *map(slice, grid.shape))]

    def distance(generator: Any) -> Array:
        return jnp.mean((generate(generator) - smooth) ** 2)

    def latent(theta: Vector) -> Vector:
        """A diffusivity is `bound * sigmoid(theta)`."""
        logs = math.log(bound / size) + jax.nn.log_sigmoid(theta)
        return jnp.where(weights.logarithmic, logs, theta) / weights.spread

    def loss(params: Any, data: tuple[Dynamics, Measurements], _: None) -> tuple[Array, Array]:
        dynamics, measured = data
        start = generate(params[1]) * unit
        signal, _last = dynamics.rollout(
            weights(latent(params[0])) | setup.inputs, start, setup.sensors
        )
        error = jnp.mean(((signal - measured.values) / unit) ** 2, where=measured.fitted)
        return error + recipe.initial_weight * distance(params[1]), measured.misfits(signal)

    def pretraining(generator: Any, *_: None) -> tuple[Array, Array]:
        return distance(generator), jnp.zeros(0)

    adam = partial(_adam, devices=setup.devices, monitor=monitor)
    generator = adam(pretraining, None, generator, optax.adam(0.02), recipe.pretraining)
    params = ((problem.ansatz.guess * weights.spread).astype(np.float32), generator)
    rate = optax.exponential_decay(recipe.learning_rate, *recipe.decay[::-1], staircase=True)
    for later, iterations in zip(reversed(range(len(recipe.iterations))), recipe.iterations):
        horizon = math.ceil(record.intervals / 2**later)
        measured = put(replace(setup.measurements, horizon=horizon, validating=True))
        data = (problem.dynamics(scheme, horizon, reversible=True), measured)
        params = adam(loss, data, params, optax.adam(rate), iterations)

    state = problem.start.latent(np.asarray(generate(params[1])) * unit)
    z = put(Latent(np.asarray(latent(params[0])), {START: state}))
    signal, _ = simulate(
        problem.dynamics(scheme, record.intervals), *problem.quantities(z), setup.sensors
    )
    summary, defect = summarise(setup.measurements, signal, signal)
    if summary.finite < record.intervals:
        raise FitError("The trained model diverges. Check the boundary, or refine the grid.")
    plan = Plan(scheme, scheme, signal, defect, jax.device_get(summary))
    return Estimate(problem, z, record.intervals, plan, validation=float(summary.validation))


def _adam(
    loss: loop.Loss,
    data: Any,
    params: Any,
    optimizer: optax.GradientTransformation,
    iterations: int,
    devices: Devices,
    monitor: Monitor,
) -> Any:
    """The loss's figures, if it has any, are the misfits that the monitor shows."""
    advance = loop.Loop(loss, optimizer, _ROUND, devices.whole)
    state = loop.init(optimizer, params, devices)
    for first in range(0, iterations, _SAVED):
        if (stored := monitor.recall(label := f"Adam from {first}", state)) is not None:
            state = stored
            continue
        for done in range(first, min(first + _SAVED, iterations), _ROUND):
            state, seen = advance(state, data, count=min(_ROUND, iterations - done))
            if not seen.finite.any():
                raise FitError(
                    "Training diverged. Lower the learning rate or the time step, or use the "
                    "default recipe."
                )
            if seen.figures.size:
                monitor.steps(seen.figures)
        monitor.record(label, state)
    return devices.get(state.safe)
