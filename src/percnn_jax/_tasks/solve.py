"""The paper's forward analysis: training a Π-block on an equation's residual, with no data."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from percnn_jax._data.arrays import as_real
from percnn_jax._errors import FitError, InputError
from percnn_jax._guess.ansatz import linear_pde
from percnn_jax._numerics.integrators import recomputed
from percnn_jax._numerics.rollout import Method, rollout
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.devices import Devices, precision
from percnn_jax._results.model import Model, filled_in, solution
from percnn_jax._results.result import Result
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic import library
from percnn_jax._symbolic.evaluate import Evaluator
from percnn_jax._symbolic.pde import PDE
from percnn_jax._symbolic.printing import to_terms
from percnn_jax._tasks.stated.run import Callback
from percnn_jax._training import loop

_SAMPLES = 8  # States of the rollout at which the residual is taken.
_HORIZONS = (0.0, 0.125, 0.5, 1.0)
_ROUND, _MOST_ROUNDS = 2, 15
# The coefficients are whitened, so the first step is Newton's, and needs no scaling.
_LBFGS = optax.lbfgs(
    memory_size=30,
    scale_init_precond=False,
    linesearch=optax.scale_by_backtracking_linesearch(8, decrease_factor=0.3, increase_factor=1e9),
)


class _Stage(NamedTuple):
    """What is trained is z, in `values + whiten @ z`."""

    values: Float[np.ndarray, " term"]
    whiten: Float[np.ndarray, "term term"]
    weight: Float[np.ndarray, " field"]
    states: Float[np.ndarray, "sample field *space"]
    times: Float[np.ndarray, " sample"]
    shares: Float[np.ndarray, " sample"]
    """Of the loss. Samples that only fill the arrays up have none."""


def solve(
    pde: PDE,
    params: Mapping[str, float],
    initial: Float[ArrayLike, "field *space"],
    *,
    dt: float,
    steps: int,
    method: Method = "rk4",
    progress: Callback | None = None,
) -> Result:
    """Train a Π-block from zero until its own rollout satisfies the equation.

    `rollout` is the quicker way to solve a known equation. The block is a full cubic with
    diffusion, plus a channel for any other kind of term that the equation has. The equation's
    numbers enter only the loss: the finite-difference residual, by Simpson's rule over two steps,
    at states along the block's rollout.

    Args:
        pde: The equation, with its grid.
        params: A value for each of its coefficients.
        initial: The state at t = 0.
        dt: The time step.
        steps: How many steps the training covers.
        method: The integrator, as for `rollout`.
        progress: Called with a `Progress` after each step of training.

    >>> import numpy as np, percnn_jax as pj
    >>> pde = pj.PDE("u_t = -k*u", pj.Grid(8, 1.0, "periodic"))
    >>> result = pj.solve(pde, {"k": 1.0}, np.sin(np.arange(8.0))[None], dt=0.1, steps=5)
    >>> round(result.terms["u"]["u"], 2)
    -1.0
    """
    monitor = Monitor(progress)
    state = _checked(pde, params, initial, dt, steps, method)
    fields, truth = pde.fields, filled_in(pde, params)
    terms = [
        library.listed(
            [*library.laplacians([f]), *library.monomials(fields, 3), *to_terms(e)], fields
        )
        for f, e in truth.equations.items()
    ]
    block, names = linear_pde(fields, pde.grid, terms)
    scheme, values = Scheme(method, dt, 0.0), np.zeros(len(names))

    def residual(values: Array, weight: Any, u: Array, t: Array) -> Array:
        frames = rollout(block, dict(zip(names, values)), u, dt=dt, steps=2, method=method, t0=t)
        first, middle, last = (truth({}, frames[i], t + i * dt) for i in range(3))
        error = (frames[2] - frames[0]) / (2 * dt) - (first + 4 * middle + last) / 6
        return jnp.mean((error.T * weight) ** 2) / 2

    def loss(z: Array, stage: _Stage, _: None) -> tuple[Array, Array]:
        at = partial(residual, stage.values + stage.whiten @ z, stage.weight)

        @recomputed
        def term(sample: tuple[Array, Array, Array]) -> Array:
            share, u, t = sample
            return share * lax.cond(share > 0, at, lambda *_: jnp.zeros_like(share), u, t)

        total = lax.map(term, (stage.shares, stage.states, stage.times)).sum()
        return total, jnp.sqrt(2 * total)[None]

    advance = loop.Loop(loss, _LBFGS, _ROUND)

    @jax.jit
    def statistics(u: Array, t: Array) -> tuple[list[Array], Array]:
        evaluator = Evaluator(pde.grid, fields)
        rates = truth({}, u, t).reshape(len(u), -1)
        columns = (evaluator.columns(own, u, t).reshape(len(own), -1) for own in terms)
        return [c @ c.T / u.size for c in columns], jnp.mean(rates**2, axis=1)

    with precision(double=True):
        for share in (*_HORIZONS, *[1.0] * 4):
            times = dt * np.unique(np.linspace(0, share * steps, _SAMPLES).round())
            frames = solution(block, dict(zip(names, values)), scheme, state, 0.0, times)
            limit = 1e6 * (1 + np.abs(state).max())
            samples = [(u, t) for u, t in zip(frames, times) if np.abs(u).max() < limit]
            monitor.stage = f"training to t = {times[-1]:.4g}"
            values, before, misfit = _train(advance, _stage(values, samples, statistics), monitor)
            if share == 1 and len(samples) == len(times) and before < 2 * misfit + 1e-7:
                break
    if len(samples) < len(times) or not np.isfinite(misfit):
        raise FitError(
            "The rollout diverges. Shorten dt, or check that the equation is well posed."
        )

    rhs = filled_in(block, dict(zip(names, values)))
    doubt = f"The residual is still {misfit:.1%} of the rate of change. Shorten dt."
    return Result(
        task="solve",
        fields=fields,
        data=None,
        metrics={"misfit": misfit, "gradients": monitor.gradients, "seconds": monitor.seconds},
        settings={"dt": float(dt), "steps": int(steps), "method": method},
        warnings=(doubt,) if misfit > 0.01 else (),
        history=monitor.history,
        _model=Model(rhs, {}, scheme, True, state[None], np.zeros(1), np.zeros(1, int)),
    )


def _stage(
    values: np.ndarray, samples: list[tuple[np.ndarray, float]], statistics: Callable[..., Any]
) -> _Stage:
    """The terms' Gram matrix whitens the coefficients."""
    each = (statistics(u, t) for u, t in samples)
    grams, squares = jax.tree.map(lambda *arrays: np.mean(arrays, axis=0), *each)
    weight = 1 / np.sqrt(np.where(squares > 0, squares, squares.max() or 1.0))
    hessian = block_diag(*(gram * w**2 for gram, w in zip(grams, weight)))
    norms = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1.0))
    spectrum, vectors = np.linalg.eigh(hessian / np.outer(norms, norms))
    whiten = vectors / np.sqrt(np.maximum(spectrum, 0) + 1e-10) / norms[:, None]
    states, times = zip(*(samples + samples[:1] * (_SAMPLES - len(samples))))
    shares = (np.arange(_SAMPLES) < len(samples)) / len(samples)
    return _Stage(values, whiten, weight, np.array(states), np.array(times), shares)


def _train(advance: loop.Loop, stage: _Stage, monitor: Monitor) -> tuple[np.ndarray, float, float]:
    """New values, and the relative residual before and after."""
    data, misfits = jax.device_put(stage), []
    state = loop.init(_LBFGS, np.zeros(len(stage.values)), Devices())
    for _ in range(_MOST_ROUNDS):
        state, seen = advance(state, data)
        misfits += seen.figures[seen.finite, 0].tolist()
        monitor.steps(np.c_[seen.figures, np.full(_ROUND, np.nan)][seen.finite])
        slowed = len(misfits) > 2 and misfits[-1] > 0.97 * misfits[-3]
        if not seen.finite.any() or misfits[-1] < 1e-7 or slowed:
            break
    misfits = misfits or [np.inf]
    return stage.values + stage.whiten @ np.asarray(state.safe), misfits[0], misfits[-1]


def _checked(
    pde: PDE, params: Mapping[str, float], initial: ArrayLike, dt: float, steps: int, method: str
) -> np.ndarray:
    if not isinstance(pde, PDE):
        raise InputError(
            f"Expected a PDE, got {type(pde).__name__}. Make one with PDE(equations, grid)."
        )
    if 2 in pde.time_orders.values():
        raise InputError("solve takes equations of first order in time. Use rollout for this one.")
    state = as_real(initial, "the initial state")
    if not np.isfinite(state).all():
        raise InputError("The initial state has missing or infinite values. Fill them in.")
    if method == "rkc" or any(np.ndim(value) for value in params.values()):
        raise InputError(
            "solve takes numbers as coefficients, and any method but rkc. Write a coefficient that "
            "varies as a function of x, y and z, or use rollout."
        )
    jax.eval_shape(partial(rollout, pde, params, dt=dt, steps=steps, method=method), state)  # type: ignore[arg-type]
    return state
