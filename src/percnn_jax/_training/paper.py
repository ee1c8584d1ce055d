"""The paper's own recipe: a generator for the initial state, Adam, and forward Euler."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from percnn_jax._errors import FitError
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._training.calibrate import Estimate
from percnn_jax._training.loop import Iterate, Objective, descend
from percnn_jax._training.monitor import Arrays, Monitor
from percnn_jax._training.problem import Problem
from percnn_jax._training.stepping import Plan

_ROUND = 200  # Iterations between checkpoints.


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
    problem: Problem,
    theta: np.ndarray,
    scale: np.ndarray,
    scheme: Scheme,
    recipe: PaperRecipe,
    monitor: Monitor,
) -> Estimate:
    """Minimise `MSE(data) + initial_weight * MSE(initial state)`, on fields divided by `scale`."""
    from flax import nnx

    from percnn_jax._models.modules import InitialStateGenerator

    record, grid, simulator = problem.record, problem.grid, problem.simulator
    unit = record.per_field(scale)
    coarse = jnp.asarray(record.filled[:, 0] / unit, jnp.float32)
    smooth = problem.sampler.refine(record.filled[:, 0], grid) / unit
    refine = max(math.ceil(n / m) for n, m in zip(grid.shape, coarse.shape[2:]))
    module = InitialStateGenerator(len(scale), grid.ndim, refine, rngs=nnx.Rngs(recipe.seed))
    graph, generator = nnx.split(module)

    @jax.jit
    def generate(state: Any) -> jax.Array:
        return jax.vmap(nnx.merge(graph, state))(coarse)[(..., *map(slice, grid.shape))]

    @jax.jit
    @jax.value_and_grad
    def regularise(state: Any, weight: float, pull: jax.Array) -> jax.Array:
        fine = generate(state)
        pulled = jnp.vdot(pull, fine)  # Adds the rollout's gradient, and nothing to the loss.
        return weight * jnp.mean((fine - smooth) ** 2) + pulled - jax.lax.stop_gradient(pulled)

    def point(params: Any) -> tuple[np.ndarray, np.ndarray]:
        states = np.asarray(generate(params[1])) * unit
        return problem.weights.values(np.asarray(params[0], float)), states.reshape(-1, *grid.shape)

    def objective(horizon: int) -> Objective:
        differentiate = simulator.differentiator(record.times, scheme, horizon)
        mask, target = record.until(horizon) & ~record.held_out, np.nan_to_num(record.values)
        weight = mask * math.sqrt(2 / mask.sum()) / unit

        def evaluate(params: Any) -> tuple[float, Any]:
            frames, (by_values, by_states) = differentiate(
                point(params), weight, target, 0 * weight
            )
            pull = by_states.reshape(smooth.shape) * unit
            penalty, by_generator = regularise(params[1], recipe.initial_weight, pull)
            monitor.gradients += 1
            with np.errstate(all="ignore"):
                residuals, held = frames - target, record.held_out & record.until(horizon)
                monitor.step(record.relative(residuals, mask), record.relative(residuals, held))
                by_theta = by_values @ problem.weights.jacobian(np.asarray(params[0], float))
                return np.sum((weight * residuals) ** 2) / 2 + penalty, (by_theta, by_generator)

        return evaluate

    def pretrain(state: Any) -> tuple[float, Any]:
        return regularise(state, 1.0, np.zeros_like(smooth))

    generator = _adam(pretrain, generator, optax.adam(0.02), recipe.pretraining, monitor)
    params = (jnp.asarray(theta, jnp.float32), generator)
    rate = optax.exponential_decay(recipe.learning_rate, *recipe.decay[::-1], staircase=True)
    for later, iterations in zip(reversed(range(len(recipe.iterations))), recipe.iterations):
        horizon = math.ceil(record.intervals / 2**later)
        params = _adam(objective(horizon), params, optax.adam(rate), iterations, monitor)

    frames, _ = simulator.predict(point(params), record.times, scheme)
    x = problem.vector(np.asarray(params[0], float), simulator.unpack(point(params))[1])
    validation = record.relative(frames - record.values, record.held_out)
    return Estimate(
        problem, x, record.intervals, Plan(scheme, scheme, frames), 0 * scale, validation
    )


def _adam(
    objective: Objective, params: Any, optimizer: Any, iterations: int, monitor: Monitor
) -> Any:
    carry = (params, optimizer.init(params))

    def advance(count: int) -> Arrays:
        steps = descend(objective, carry[0], optimizer, state=carry[1])
        last: Iterate | None = next(itertools.islice(steps, count, None), None)
        if last is None:
            raise FitError(
                "Training diverged. Lower the learning rate or the time step, or use the "
                "default recipe."
            )
        leaves = jax.tree.leaves((last.params, last.state))
        return {str(i): np.asarray(leaf) for i, leaf in enumerate(leaves)}

    for done in range(0, iterations, _ROUND):
        arrays = monitor.once(f"Adam from {done}", partial(advance, min(_ROUND, iterations - done)))
        leaves, structure = jax.tree.flatten(carry)
        carry = jax.tree.unflatten(structure, [arrays[str(i)] for i in range(len(leaves))])
    return carry[0]
