"""Sparse regression on reconstructed frames: PDE-FIND, and its variants on a network's fit."""

import itertools
from collections.abc import Sequence

import jax
import numpy as np
import sympy
from scipy.signal import savgol_filter

import percnn_jax as pj
from experiments.baselines import coordinate_net, recurrent
from experiments.baselines.pde_net import PDENet
from experiments.baselines.training import Budget
from experiments.metrics import Terms
from percnn_jax._posterior.domain import model_grid
from percnn_jax._symbolic import library
from percnn_jax._symbolic.evaluate import Evaluator
from percnn_jax._symbolic.printing import to_text
from percnn_jax._symbolic.stridge import knee, pareto_front

_ROWS = 50_000


def candidates(fields: Sequence[str], ndim: int) -> list[sympy.Expr]:
    """Diffusion first, then cubic reactions and advection."""
    advection = library.products(library.slopes(fields, ndim), library.monomials(fields, 1))
    return [*library.laplacians(fields), *library.monomials(fields, 3), *advection]


def regress(
    times: np.ndarray, frames: np.ndarray, grid: pj.Grid, fields: Sequence[str]
) -> list[Terms]:
    """STRidge on finite differences: the Pareto fronts, knees first. Diffusion is always kept."""
    if not np.isfinite(frames).all():
        raise pj.FitError("The reconstruction diverged.")
    terms, evaluator = candidates(fields, grid.ndim), Evaluator(grid, tuple(fields))
    evaluate = jax.jit(jax.vmap(lambda u: evaluator.columns(terms, u, 0.0), out_axes=1))
    columns = np.reshape(evaluate(frames[1:-1]), (len(terms), -1))
    rates = np.gradient(frames, times, axis=0)[1:-1].swapaxes(0, 1).reshape(len(fields), -1)
    rows = np.random.default_rng(0).permutation(rates.shape[1])[:_ROWS]
    names, options = list(map(to_text, terms)), []
    for f in range(len(fields)):
        front = pareto_front(np.asarray(columns[:, rows], float), rates[f, rows], known=(f,))
        options.append(
            [{names[j]: float(c.coefficients[j]) for j in c.support} for c in (knee(front), *front)]
        )
    return [dict(zip(fields, each)) for each in itertools.product(*options)]


def pde_find(data: pj.Data) -> list[Terms]:
    """Rudy, Brunton, Proctor and Kutz (2017), who tame the noise with local polynomials."""
    frames = savgol_filter(data.values[0], min(9, len(data.t)), 3, axis=0)
    for axis in range(2, frames.ndim):
        frames = savgol_filter(frames, 7, 4, axis=axis, mode="wrap")
    return regress(data.t, frames, model_grid(data, 1), data.fields)


def on_network(data: pj.Data, refine: int, budget: Budget, seed: int = 0) -> list[Terms]:
    network, _ = coordinate_net.fit(data, budget, seed)
    grid = model_grid(data, refine)
    return regress(data.t, network.predict(data.t, grid), grid, data.fields)


def on_pde_net(data: pj.Data, budget: Budget, seed: int = 0) -> list[Terms]:
    network, _ = recurrent.fit(PDENet, data, budget, seed)
    frames = network.predict(data.values[0, 0], len(data.t) - 1)
    settled = len(frames) // 8  # The first frames still carry the first snapshot's noise.
    return regress(data.t[settled:], frames[settled:], model_grid(data, 1), data.fields)
