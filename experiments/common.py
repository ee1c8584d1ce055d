"""What every experiment shares: its arguments, its measurements and its output."""

import argparse
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import percnn_jax as pj
from percnn_jax._cache import keep_compiled_programs
from percnn_jax._systems import SYSTEMS, System, measure


def parser(description: str | None, systems: Sequence[str] = ()) -> argparse.ArgumentParser:
    keep_compiled_programs()
    arguments = argparse.ArgumentParser(description=description)
    if systems:
        arguments.add_argument("--system", choices=systems, default=systems[0])
    arguments.add_argument("--seeds", type=int, nargs="+", default=[0], help="one run for each")
    arguments.add_argument("--out", type=Path, default=Path("out"), help="the folder for results")
    arguments.add_argument("--quick", action="store_true", help="a tiny run, to check the code")
    return arguments


def system(name: str, quick: bool = False) -> System:
    """The paper's system, or with `quick` a small patch of it over a few snapshots."""
    full = SYSTEMS[name]
    if not quick:
        return full
    size = 24 if full.grid.ndim == 2 else 8
    patch = (..., *(slice(n // 2 - size // 2, n // 2 + size // 2) for n in full.grid.shape))
    return replace(
        full,
        grid=pj.Grid((size,) * full.grid.ndim, full.grid.spacing, "periodic"),
        steps=10 * full.save_every,
        measured_steps=6 * full.save_every,
        stride=2,
        warm_up=2 * full.save_every,
        seed_state=lambda _, unseen: (1 - unseen / 10) * full.seed_state(full.grid, False)[patch],
    )


def prediction_setup(name: str, quick: bool = False) -> System:
    """The paper extrapolates gs3d to step 1,000, and the next snapshot is at 1,005."""
    setup = system(name, quick)
    return replace(setup, steps=min(setup.steps, 1005)) if name == "gs3d" else setup


def measurements(
    setup: System,
    noise: float,
    seed: int,
    *,
    steps: int | None = None,
    every: int | None = None,
    stride: int | None = None,
) -> pj.Data:
    """Coarse, noisy snapshots of the reference: all that a learner gets to see."""
    times, frames = setup.reference(steps or setup.measured_steps, every)
    fields, stride = tuple(setup.equations), stride or setup.stride
    return measure(times, frames, setup.grid, fields, stride=stride, noise=noise, seed=seed)


def record(folder: Path, metrics: dict[str, Any]) -> None:
    """Print the metrics, and write them to `metrics.json`."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "metrics.json").write_text(json.dumps(metrics, indent=2, default=float) + "\n")
    for name, value in metrics.items():
        print(f"  {name}: {value:.4g}" if isinstance(value, float) else f"  {name}: {value}")
    print(f"Written to {folder}", flush=True)
