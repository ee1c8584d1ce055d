"""Sparse regression on reconstructed frames: PDE-FIND, and its variants on a network's fit."""

import itertools
from collections.abc import Sequence

import jax
import numpy as np
import sympy
from scipy.signal import savgol_filter

import percnn_jax as pj
from experiments.baselines import coordinate_net, recurrent, stridge
from experiments.baselines.pde_net import PDENet
from experiments.baselines.training import Budget
from experiments.support.common import periodic_grid
from experiments.support.metrics import Terms

_ROWS = 50_000


def candidates(fields: Sequence[str], ndim: int) -> list[str]:
    """Diffusion first, then cubic reactions and advection."""
    factors = [1, *map(sympy.Symbol, fields)]
    slopes = [sympy.Symbol(f"{field}_{axis}") for field in fields for axis in "xyz"[:ndim]]
    reactions = itertools.combinations_with_replacement(factors, 3)
    products = (*reactions, *itertools.product(slopes, factors))
    return [*(f"lap({field})" for field in fields), *(str(sympy.Mul(*p)) for p in products)]


def regress(
    times: np.ndarray, frames: np.ndarray, grid: pj.Grid, fields: Sequence[str]
) -> list[Terms]:
    """STRidge on finite differences: the Pareto fronts, knees first. Diffusion is always kept."""
    if not np.isfinite(frames).all():
        raise pj.FitError("The reconstruction diverged.")
    names = candidates(fields, grid.ndim)
    terms = [pj.PDE(dict.fromkeys(fields, name), grid) for name in names]
    evaluate = jax.jit(jax.vmap(lambda u: [term({}, u)[0] for term in terms]))
    columns = np.reshape(evaluate(frames[1:-1]), (len(terms), -1))
    rates = np.gradient(frames, times, axis=0)[1:-1].swapaxes(0, 1).reshape(len(fields), -1)
    rows, options = np.random.default_rng(0).permutation(rates.shape[1])[:_ROWS], []
    for f in range(len(fields)):
        front = stridge.sweep(np.asarray(columns[:, rows].T, float), rates[f, rows], kept=f)
        options.append([{n: float(w) for n, w in zip(names, weights) if w} for weights in front])
    return [dict(zip(fields, choice)) for choice in itertools.product(*options)]


def pde_find(data: pj.Data) -> list[Terms]:
    """Rudy, Brunton, Proctor and Kutz (2017), who tame the noise with local polynomials."""
    frames = savgol_filter(data.values[0], min(9, len(data.t)), 3, axis=0)
    for axis in range(2, frames.ndim):
        frames = savgol_filter(frames, 7, 4, axis=axis, mode="wrap")
    return regress(data.t, frames, periodic_grid(data), data.fields)


def on_network(data: pj.Data, refine: int, budget: Budget, seed: int = 0) -> list[Terms]:
    network, _ = coordinate_net.fit(data, budget, seed)
    grid = periodic_grid(data, refine)
    return regress(data.t, network.predict(data.t, grid), grid, data.fields)


def on_pde_net(data: pj.Data, budget: Budget, seed: int = 0) -> list[Terms]:
    network, _ = recurrent.fit(PDENet, data, budget, seed)
    frames = network.predict(data.values[0, 0], len(data.t) - 1)
    settled = len(frames) // 8  # The first frames still carry the first snapshot's noise.
    return regress(data.t[settled:], frames[settled:], periodic_grid(data), data.fields)
