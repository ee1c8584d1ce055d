"""Kolmogorov flow at Re = 1000, with its advection stated through `invlap`.

The vorticity obeys w_t = -(velocity · ∇)w + lap(w)/Re - 4 cos(4y) - w/10 on [0, 2π)². Advection
needs a Poisson solve, which no local filter can learn, so it is given. So is the forcing's shape.
The viscosity, the forcing's strength and the drag are learned. A reference that is finer than the
model advects spectrally. On the model's own grid it has the model's stencils too.
"""

import argparse
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import percnn_jax as pj
from experiments.support import common, figures, scoring

LOCAL_TERMS = {"w": "lap(w)/1000 - 4*cos(4*y) - w/10"}
# Half in flux form, which keeps the enstrophy that central differences would otherwise pile up.
ADVECTION = (
    "(diff(invlap(w), y)*w_x - diff(invlap(w), x)*w_y"
    " + diff(w*diff(invlap(w), y), x) - diff(w*diff(invlap(w), x), y))/2"
)
INTERVAL = 0.1  # Between snapshots.


def advection(params: Any, w: Array, t: Any) -> Array:
    """-(velocity · ∇)w, with the stream function from an FFT and the two-thirds rule."""
    n = w.shape[-1]
    kx, ky = np.meshgrid(np.fft.fftfreq(n, 1 / n), np.fft.rfftfreq(n, 1 / n), indexing="ij")
    kept = np.maximum(abs(kx), ky) < n / 3
    poisson = 1 / np.maximum(kx**2 + ky**2, 1)
    operators = 1j * kept * np.stack([ky * poisson, -kx * poisson, kx, ky])
    u, v, w_x, w_y = jnp.fft.irfft2(operators * jnp.fft.rfft2(w))
    return -jnp.fft.irfft2(kept * jnp.fft.rfft2(u * w_x + v * w_y))[None]


def torus(size: int) -> pj.Grid:
    return pj.Grid((size, size), 2 * np.pi / size, "periodic")


def simulate(w: np.ndarray, intervals: int, *, spectral: bool = False) -> np.ndarray:
    """The true equation, on the grid of `w`."""
    grid, every = torus(w.shape[-1]), max(4, w.shape[-1] // 8)
    rhs = pj.PDE(LOCAL_TERMS, grid) + (advection if spectral else pj.PDE({"w": ADVECTION}, grid))
    run = partial(
        pj.rollout, rhs, {}, dt=INTERVAL / every, steps=intervals * every, save_every=every
    )
    return np.asarray(jax.jit(run)(w))


def turbulence(size: int, spin_up: int, intervals: int, seed: int, spectral: bool) -> np.ndarray:
    """The reference, once the flow has forgotten the large random eddies that it starts from."""
    spectrum = np.zeros((size, size // 2 + 1), complex)
    spectrum[1:5, 1:5] = np.exp(2j * np.pi * np.random.default_rng(seed).random((4, 4)))
    w = np.fft.irfft2(spectrum)[None]
    return simulate(3 * w / w.std(), spin_up + intervals, spectral=spectral)[spin_up:]


def correlation(frames: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return np.array([np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in zip(frames, reference)])


def plot(
    path: Path, times: np.ndarray, curves: dict[str, np.ndarray], trained_until: float
) -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, curve in curves.items():
        axes.plot(times, curve, label=label)
    axes.axvline(trained_until, color="gray", linestyle="--", label="end of training")
    axes.set(xlabel="t", ylabel="correlation with the reference")
    axes.legend(frameon=False, loc="upper right")
    figure.savefig(path, dpi=100)


def run(options: argparse.Namespace, seed: int) -> None:
    size, fine, spin_up, count, intervals = (
        (24, 24, 10, 7, 12) if options.quick else (options.size, 256, 100, 16, 120)
    )
    stride, folder = fine // size, options.out / f"kolmogorov/{size}-{seed}"
    reference = turbulence(fine, spin_up, intervals, seed, stride > 1)[..., ::stride, ::stride]
    times, refine = INTERVAL * np.arange(len(reference)), max(1, size // 64)
    values = common.noisy(reference[:count, :, ::refine, ::refine], 0.1, seed)
    x = torus(size).coordinates[0][::refine]
    data = pj.Data(values, t=times[:count], x=x, y=x, fields=["w"], boundary="periodic")
    started = time.process_time()
    with pj.ProgressBar() as bar:
        known = ["diffusion", {"w": f"{ADVECTION} + F*cos(4*y)"}]
        result = pj.fit(data, refine=refine, known=known, degree=1, progress=bar)
    seconds = time.process_time() - started
    print(result)
    result.save(folder / "run", overwrite=True)

    frames = scoring.forecast(result, times)
    curves = {
        "learned": correlation(frames, reference),
        "true equation on this grid": correlation(simulate(reference[0], intervals), reference),
        "no change": correlation(reference[[0] * len(times)], reference),
    }
    lasts = {
        f"correlation above {level} until": {
            name: round(float(times[np.cumprod(curve > level) > 0].max(initial=0.0)), 6)
            for name, curve in curves.items()
        }
        for level in (0.95, 0.8)
    }
    window = {"trained until": data.t[-1], "predicted until": times[-1]}
    common.record(folder, {"terms": result.terms["w"], **window, **lasts, "CPU s": seconds})
    shown = [0, count - 1, (count + len(times)) // 2, len(times) - 1]
    rows = {"prediction": frames[shown, 0], "reference": reference[shown, 0]}
    figures.snapshots(folder / "snapshots.png", rows, [f"t = {times[i]:.3g}" for i in shown])
    plot(folder / "correlation.png", times, curves, data.t[-1])


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    sizes = "the model's grid; the reference is on 256², and 64² points are measured"
    parser.add_argument("--size", type=int, choices=[64, 128, 256], default=128, help=sizes)
    options = parser.parse_args(argv)
    for seed in options.seeds:
        run(options, seed)


if __name__ == "__main__":
    main()
