"""What every experiment shares: its arguments, its measurements and its output."""

import argparse
import json
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.ndimage import fourier_gaussian

import percnn_jax as pj


def parser(description: str | None, systems: Sequence[str] = ()) -> argparse.ArgumentParser:
    if not jax.config.values["jax_compilation_cache_dir"]:  # Later runs then compile far less.
        cache = Path(os.environ.get("PERCNN_CACHE") or "~/.cache/percnn_jax").expanduser()
        jax.config.update("jax_compilation_cache_dir", str(cache / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    arguments = argparse.ArgumentParser(description=description)
    if systems:
        arguments.add_argument("--system", choices=systems, default=systems[0])
    arguments.add_argument("--seeds", type=int, nargs="+", default=[0], help="one run for each")
    arguments.add_argument("--out", type=Path, default=Path("out"), help="the folder for results")
    arguments.add_argument("--quick", action="store_true", help="a tiny run, to check the code")
    return arguments


def system(name: str, quick: bool = False) -> pj.System:
    """The paper's system, or with `quick` a small patch of it over a few snapshots."""
    full = pj.System.named(name)
    if not quick:
        return full
    size = 24 if full.grid.ndim == 2 else 8
    middle = (slice(n // 2 - size // 2, n // 2 + size // 2) for n in full.grid.shape)
    patch = full.seed_state(full.grid, False)[(..., *middle)]
    if np.ptp(patch[0]) == 0:  # It would stay uniform, and show nothing.
        patch = patch + (1 + np.cos(2 * np.pi * np.indices(patch.shape[1:]) / size).mean(0)) / 10
    return replace(
        full,
        grid=pj.Grid((size,) * full.grid.ndim, full.grid.spacing, "periodic"),
        steps=10 * full.save_every,
        measured_steps=6 * full.save_every,
        stride=2,
        warm_up=2 * full.save_every,
        seed_state=lambda _, unseen: (1 - unseen / 10) * patch,
    )


def prediction_setup(name: str, quick: bool = False) -> pj.System:
    """The paper extrapolates gs3d to step 1,000, and the next snapshot is at 1,005."""
    setup = system(name, quick)
    return replace(setup, steps=min(setup.steps, 1005)) if name == "gs3d" else setup


def measurements(
    setup: pj.System,
    noise: float,
    seed: int,
    *,
    steps: int | None = None,
    every: int | None = None,
    stride: int | None = None,
) -> pj.Data:
    """Coarse, noisy snapshots of the reference: all that a learner gets to see."""
    sampled = replace(setup, save_every=every or setup.save_every, stride=stride or setup.stride)
    return sampled.measure(noise, seed, steps=steps)


def noisy(frames: np.ndarray, level: float, seed: int) -> np.ndarray:
    """Frames `(time, field, x, y)` with Gaussian noise, as a share of each field's deviation."""
    deviation = frames.std((0, 2, 3), keepdims=True)
    return frames + level * deviation * np.random.default_rng(seed).standard_normal(frames.shape)


def random_waves(deviation: float, waves: float) -> Callable[[pj.Grid, bool], np.ndarray]:
    """A `seed_state` of two blurred random fields, with about so many `waves` along an axis."""

    def state(grid: pj.Grid, unseen: bool) -> np.ndarray:
        widths = np.divide(grid.shape, 2 * np.pi * waves)
        spectra = map(np.fft.fftn, np.random.default_rng(int(unseen)).normal(size=(2, *grid.shape)))
        fields = (np.fft.ifftn(fourier_gaussian(spectrum, widths)).real for spectrum in spectra)
        return np.array([deviation * (u - u.mean()) / u.std() for u in fields])

    return state


def periodic_grid(data: pj.Data, refine: int = 1) -> pj.Grid:
    """The grid of periodic measurements, or one that is `refine` times finer."""
    shape, spacing = [refine * n for n in data.shape], [h / refine for h in data.spacing]
    return pj.Grid(shape, spacing, "periodic", origin=[x[0] for x in data.coordinates])


def record(folder: Path, metrics: dict[str, Any]) -> None:
    """Print the metrics, and write them to `metrics.json`."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "metrics.json").write_text(json.dumps(metrics, indent=2, default=float) + "\n")
    for name, value in metrics.items():
        print(f"  {name}: {value:.4g}" if isinstance(value, float) else f"  {name}: {value}")
    print(f"Written to {folder}", flush=True)
