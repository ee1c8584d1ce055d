"""The paper's forward analysis: training a Π-block on an equation's residual, with no data."""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from percnn_jax._data.arrays import as_real
from percnn_jax._errors import FitError, InputError
from percnn_jax._guess.ansatz import linear_pde
from percnn_jax._numerics.rollout import Method, rollout
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.devices import precision
from percnn_jax._solver.descent import LBFGS, descend
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic import library
from percnn_jax._symbolic.evaluate import Evaluator
from percnn_jax._symbolic.pde import PDE
from percnn_jax._symbolic.printing import to_terms
from percnn_jax._tasks.results.model import Model, filled_in, solution
from percnn_jax._tasks.results.result import Result
from percnn_jax._tasks.stated.run import Callback

_SAMPLES = 8  # States of the rollout at which the residual is taken.
_HORIZONS = (0.0, 0.125, 0.5, 1.0)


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

    @jax.jit
    @jax.value_and_grad
    def residual(values: jax.Array, u: jax.Array, t: jax.Array, weight: jax.Array) -> jax.Array:
        frames = rollout(block, dict(zip(names, values)), u, dt=dt, steps=2, method=method, t0=t)
        first, middle, last = (truth({}, frames[i], t + i * dt) for i in range(3))
        error = (frames[2] - frames[0]) / (2 * dt) - (first + 4 * middle + last) / 6
        return jnp.mean((error.T * weight) ** 2) / 2

    @jax.jit
    def statistics(u: jax.Array, t: jax.Array) -> tuple[list[jax.Array], jax.Array]:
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
            values, before, misfit = _train(values, samples, residual, statistics, monitor)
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
        metrics={"misfit": misfit, "gradients": len(monitor.curve), "seconds": monitor.seconds},
        settings={"dt": float(dt), "steps": int(steps), "method": method},
        warnings=(doubt,) if misfit > 0.01 else (),
        history=np.array(monitor.curve).reshape(-1, 3),
        _model=Model(rhs, {}, scheme, True, state[None], np.zeros(1), np.zeros(1, int)),
    )


def _train(
    values: np.ndarray,
    samples: list[tuple[np.ndarray, float]],
    residual: Any,
    statistics: Any,
    monitor: Monitor,
) -> tuple[np.ndarray, float, float]:
    """New values, and the relative residual before and after. The terms' Gram matrix whitens."""
    grams, squares = _mean(statistics, samples)
    weight = 1 / np.sqrt(np.where(squares > 0, squares, squares.max() or 1.0))
    hessian = block_diag(*(gram * w**2 for gram, w in zip(grams, weight)))
    norms = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1.0))
    spectrum, vectors = np.linalg.eigh(hessian / np.outer(norms, norms))
    whiten = vectors / np.sqrt(np.maximum(spectrum, 0) + 1e-10) / norms[:, None]

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = _mean(partial(residual, values + whiten @ z, weight=weight), samples)
        return loss, gradient @ whiten

    misfits, z = [], np.zeros(len(values))
    iterates = descend(objective, z, LBFGS, line_search=True)
    for iterate in itertools.islice(iterates, 30):
        z = iterate.params
        misfits.append(float(np.sqrt(2 * iterate.loss)))
        monitor.step(misfits[-1])
        if misfits[-1] < 1e-7 or (len(misfits) > 2 and misfits[-1] > 0.97 * misfits[-3]):
            break
    misfits = misfits or [np.inf]
    return values + whiten @ np.asarray(z), misfits[0], misfits[-1]


def _mean(function: Any, samples: list[tuple[np.ndarray, float]]) -> Any:
    return jax.tree.map(lambda *each: np.mean(each, axis=0), *(function(u, t) for u, t in samples))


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
