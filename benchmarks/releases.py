"""Whole commands, against an earlier release from the git history. It reads `../shared`.

Each runs from start-up to the report, on one core and with an empty cache of compiled programs.
"""

import argparse
import io
import math
import os
import resource
import shlex
import subprocess
import sys
import tarfile
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

import percnn_jax as pj
from benchmarks.timing import percnn, table

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
RELEASES = {"0.1": "e58284f", "0.2": "1abbb1a"}
FISHER = "--equation 'u_t = D*lap(u) + r*u - c*u**2'"
_PATIENCE = 400  # Seconds.


class Work(NamedTuple):
    command: str
    source: str | Callable[[Path], None]
    """The shared folder in which it runs, or what writes its `data.npz` into a folder."""
    release: str = "0.2"


def write(folder: Path, frames: np.ndarray, noise: float, **axes: np.ndarray) -> None:
    errors = noise * frames.std() * np.random.default_rng(0).standard_normal(frames.shape)
    np.savez(folder / "data.npz", u=frames + errors, **axes)


def colony(folder: Path) -> None:
    x, grid = np.arange(50) + 0.5, pj.Grid((50, 50), 1.0, "neumann")
    start = np.exp(-np.add.outer((x - 25) ** 2, (x - 25) ** 2) / 8) / 2
    pde = pj.PDE("u_t = 0.5*lap(u) + u - u**2", grid)
    frames = pj.rollout(pde, {}, start[None], dt=0.05, steps=4 * 76, save_every=4)
    write(folder, np.asarray(frames)[:, 0], 0.05, t=0.2 * np.arange(77), x=x, y=x)


def solitons(folder: Path) -> None:
    """Hirota's solution for two of them, on the points and times of Rudy et al. (2017)."""
    x, t = np.linspace(-30, 30, 512, endpoint=False), np.linspace(0, 20, 201)
    k = np.array([1.0, 0.7, 1.7, 0.0])
    fast, slow = (k[i] * (x - x0 - k[i] ** 2 * t[:, None]) for i, x0 in enumerate((-20, -10)))
    waves = np.exp([fast, slow, fast + slow + 2 * math.log(0.3 / 1.7), 0 * fast])
    mean, square = (np.tensordot(k**n, waves, 1) / waves.sum(axis=0) for n in (1, 2))
    write(folder, 2 * (square - mean**2), 0.1, t=t, x=x)


def clean(system: str, stride: int) -> Work:
    def simulate(folder: Path) -> None:
        percnn(folder, "simulate", system, f"--stride={stride}", "--noise=0", "--out", "data.npz")

    return Work(f"discover data.npz --boundary periodic --refine {stride}", simulate, "0.1")


WORKS = {
    "sand_column": Work(
        "identify breakthrough.csv --space 'depth (cm)' --fields c --domain 0:35 "
        "--start c=0 --start-time 0 "
        "--boundary 'x- = robin(v, D, v), x+ = neumann' --equation 'c_t = D*lap(c) - v*c_x'",
        "data/sand_column",
    ),
    "streambed": Work(
        "identify processed_temperatures.csv --time-unit h --positions 0.1 0.2 0.3 0.4 "
        "--domain 0:0.4 --fields 'T=Température 1,Température 2,Température 3,Température 4' "
        "--inputs river=processed_pressures.csv:Temperature "
        "--boundary 'x- = dirichlet(river), x+ = open' --equation 'T_t = D*lap(T) - w*T_x'",
        "data/streambed",
    ),
    "frap": Work(
        "identify frap --dx 0.3185 --bin 8 --boundary open --equation 'u_t = D*lap(u)'", "data"
    ),
    "window": Work(f"identify window.npz --boundary open {FISHER}", "cases/setups"),
    "colony": Work(f"identify data.npz --boundary neumann {FISHER}", colony),
    "gs2d": clean("gs2d", 4),
    "gs3d": clean("gs3d", 2),
    "kdv": Work("discover data.npz --boundary periodic", solitons),
}


def checked_out(release: str, folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", RELEASES[release], "src"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder / "src"


def cpu_seconds(work: Work, source: Path, inputs: Path) -> float:
    """Infinite if it does not finish in time."""
    with TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "percnn_jax", *shlex.split(work.command)]
        variables = {"PYTHONPATH": str(source), "PERCNN_CACHE": folder, "OPENBLAS_NUM_THREADS": "1"}
        settings: Any = {"cwd": inputs, "env": os.environ | variables, "timeout": _PATIENCE}
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        try:
            subprocess.run([*command, "--out", f"{folder}/run"], check=True, stdout=2, **settings)
        except subprocess.TimeoutExpired:
            return math.inf
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def row(name: str) -> tuple[Any, ...]:
    work = WORKS[name]
    with TemporaryDirectory() as temporary:
        inputs = folder = Path(temporary)
        if isinstance(work.source, str):
            inputs = SHARED / work.source
        else:
            work.source(folder)
        then = cpu_seconds(work, checked_out(work.release, folder), inputs)
        now = cpu_seconds(work, ROOT / "src", inputs)
    return name, work.release, then, now, then / now


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--works", nargs="+", choices=WORKS, default=[*WORKS])
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    header = ["Work", "Release", "Its CPU s", "CPU s now", "Times as fast"]
    table(header, map(row, parser.parse_args().works))


if __name__ == "__main__":
    main()
