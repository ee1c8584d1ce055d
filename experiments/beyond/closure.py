"""Learn what a coarse grid leaves out of Burgers' equation, as a flux beside the true terms.

A spectral solver gives u_t = nu*lap(u) - div(u**2/2) on a fine grid, in 1D or along the diagonal
in 2D. The learner sees its means over coarse cells. They hide the shocks' width, so the true
equation is a poor model of them.
"""

import argparse
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from matplotlib.figure import Figure

import percnn_jax as pj
from experiments.support import common, scoring

INTERVAL = 0.05  # Between snapshots.


class Case(NamedTuple):
    ndim: int
    fine: int
    cells: int
    viscosity: float
    trajectories: int
    intervals: int
    steps: int
    batch: int
    kernel: int


CASES = {
    "burgers1d": Case(1, 160, 32, 0.03, 40, 40, 1500, 20, 5),
    "burgers2d": Case(2, 96, 24, 0.05, 16, 30, 1000, 4, 3),
}


class FluxNet(nnx.Module):
    """A flux through each face, from the cells around it. Its divergence conserves the total."""

    def __init__(self, grid: pj.Grid, width: int = 16, *, rngs: nnx.Rngs) -> None:
        self.spacing = grid.spacing
        self.hidden = nnx.Linear(4 * grid.ndim, width, rngs=rngs)
        self.out = nnx.Linear(width, 1, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, u: jax.Array) -> jax.Array:
        rate, axes = jnp.zeros_like(u), range(1, u.ndim)
        for axis, step in zip(axes, self.spacing):
            cells = [jnp.roll(u, shift, axis) for shift in (1, 0, -1, -2)]
            beside = (other for other in axes if other != axis)
            cells += [
                jnp.roll(v, s, other) for other in beside for v in cells[1:3] for s in (1, -1)
            ]
            flux = self.out(jnp.tanh(self.hidden(jnp.stack(cells, axis=-1))))[..., 0]
            rate -= (flux - jnp.roll(flux, 1, axis)) / step
        return rate


def simulate(case: Case, count: int, seed: Sequence[int]) -> pj.Data:
    """Cell means of pseudo-spectral solutions, from random sums of the three longest waves."""
    space, shape = tuple(range(-case.ndim, 0)), (case.fine,) * case.ndim
    whole, half = np.fft.fftfreq(case.fine, 1 / case.fine), np.arange(case.fine // 2 + 1)
    waves = np.array(np.meshgrid(*[whole] * (case.ndim - 1), half, indexing="ij"))
    kept, squares = np.abs(waves).max(axis=0) < case.fine / 3, (waves**2).sum(axis=0)
    to_points = partial(np.fft.irfftn, s=shape, axes=space)

    def advection(spectrum: np.ndarray) -> np.ndarray:
        return -0.5j * waves.sum(axis=0) * kept * np.fft.rfftn(to_points(spectrum) ** 2, axes=space)

    random = np.random.default_rng(seed).normal(size=(2, count, *squares.shape))
    spectrum = (random[0] + 1j * random[1]) * ((squares > 0) & (squares <= 9))
    start = to_points(spectrum)
    spectrum = np.fft.rfftn(start / np.abs(start).max(space, keepdims=True), axes=space)
    frames, dt = [to_points(spectrum)], INTERVAL / 5
    decay = np.exp(-case.viscosity * squares * dt / 2)
    for step in range(1, 5 * case.intervals + 1):  # Runge–Kutta, with an integrating factor.
        a = advection(spectrum)
        b = advection(decay * (spectrum + dt / 2 * a))
        c = advection(decay * spectrum + dt / 2 * b)
        d = advection(decay**2 * spectrum + dt * decay * c)
        spectrum = decay**2 * (spectrum + dt / 6 * a) + dt / 6 * (2 * decay * (b + c) + d)
        frames += [to_points(spectrum)] * (step % 5 == 0)

    blocks = (count, len(frames), *(case.cells, case.fine // case.cells) * case.ndim)
    means = np.stack(frames, axis=1).reshape(blocks).mean(axis=tuple(range(3, len(blocks), 2)))
    axes = dict.fromkeys("xy"[: case.ndim], 2 * np.pi * np.arange(case.cells) / case.cells)
    return pj.Data({"u": means}, t=INTERVAL * np.arange(len(frames)), **axes, boundary="periodic")


def equation(case: Case, grid: pj.Grid) -> pj.PDE:
    """In flux form, since u*u_x does not conserve the total on a grid."""
    fluxes = "".join(f" - diff(u**2/2, {axis})" for axis in "xy"[: case.ndim])
    return pj.PDE(f"u_t = {case.viscosity}*lap(u){fluxes}", grid)


def error_of(pde: pj.PDE, data: pj.Data) -> tuple[np.ndarray, np.ndarray]:
    """What `Result.score` gives, for an equation that is not trained, and its first rollout."""
    run = partial(pj.rollout, pde, {}, dt=INTERVAL / 4, steps=4 * (len(data.t) - 1), save_every=4)
    frames = np.asarray(jax.jit(jax.vmap(run))(data.values[:, 0]))
    misses, truth = (a.reshape(*a.shape[:2], -1) for a in (frames - data.values, data.values))
    return (np.linalg.norm(misses, axis=2) / np.linalg.norm(truth, axis=2)).mean(axis=0), frames[0]


def plot(
    path: Path, data: pj.Data, errors: dict[str, np.ndarray], last: dict[str, np.ndarray]
) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    growth, profile = figure.subplots(1, 2)
    for name, state in (last | {"cell means": data.values[0, -1]}).items():
        if name in errors:
            growth.plot(data.t, errors[name], label=name)
        line = state[0].reshape(data.shape[0], -1)[:, 0]
        profile.plot(data.coordinates[0], line, "-" if name in errors else "k.", label=name)
    growth.set(xlabel="t", ylabel="normalised RMSE on unseen starts")
    profile.set(xlabel="x", ylabel=f"u at t = {data.t[-1]:g}")
    figure.legend(*profile.get_legend_handles_labels(), frameon=False, loc="outside right upper")
    figure.savefig(path, dpi=100)


def run(options: argparse.Namespace, seed: int) -> None:
    case, folder = CASES[options.system], options.out / f"closure/{options.system}-{seed}"
    case = case._replace(trajectories=8, steps=300) if options.quick else case
    data, unseen = simulate(case, case.trajectories, [seed, 0]), simulate(case, 20, [seed, 1])
    grid, rngs = common.periodic_grid(data), nnx.Rngs(seed)
    pde = equation(case, grid)
    closures = {
        "flux network": FluxNet(grid, rngs=rngs),
        "flux Π-block": pj.PiBlock(
            grid, ["u"], kernel=case.kernel, channels=4, flux=True, rngs=rngs
        ),
    }
    alone, frames = error_of(pde, unseen)
    errors, last = {"equation alone": alone}, {"equation alone": frames[-1]}
    rows: dict[str, scoring.Scores] = {"equation alone": {"error": float(alone[1:].mean())}}
    for name, closure in closures.items():
        started = time.process_time()
        result = pj.train(data, pde + closure, steps=case.steps, batch=case.batch, seed=seed)
        seconds = time.process_time() - started
        result.save(folder / type(closure).__name__, overwrite=True)
        errors[name] = result.score(unseen)
        last[name] = scoring.forecast(result, unseen.t, unseen.values[0, 0])[-1]
        rows[name] = {
            "error": float(errors[name][1:].mean()),
            "share of the equation's": float(errors[name][1:].mean() / alone[1:].mean()),
            "weights": sum(map(np.size, result.params.values())),
            "CPU s": seconds,
            "warnings": len(result.warnings),
        }
    common.record(folder, rows)
    scoring.write_table(folder / "table.md", rows, "The error is the mean of `score` over time.")
    plot(folder / "closure.png", unseen, errors, last)


def main(argv: Sequence[str] | None = None) -> None:
    options = common.parser(__doc__, list(CASES)).parse_args(argv)
    for seed in options.seeds:
        run(options, seed)


if __name__ == "__main__":
    main()
