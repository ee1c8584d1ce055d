"""The whole command on a camera's movie, with flicker and a fixed pattern, at several sizes."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

D, K, WIDTH, DURATION = 4.0, 0.02, 128.0, 20.0
SIZES = {  # Pixels along an axis, frames and trajectories.
    "base": (162, 10, 1),
    "pixels": (512, 10, 1),
    "frames": (162, 100, 1),
    "trajectories": (162, 10, 10),
    "camera": (512, 100, 1),
}


def film(path: Path, pixels: int, frames: int, seed: int) -> None:
    """Spots that spread and decay between closed walls, exactly, as a 16-bit camera sees them."""
    random, x = np.random.default_rng(seed), (np.arange(pixels) + 0.5) * WIDTH / pixels
    spots, gains = random.uniform(25, WIDTH - 25, (5, 2, 1)), random.normal(1, 0.05, (pixels,) * 2)
    movie = np.empty((frames, pixels, pixels), np.uint16)
    for frame, t in zip(movie, np.linspace(0, DURATION, frames)):
        variance = 36 + 2 * D * t
        images = (spots, -spots, 2 * WIDTH - spots)
        along = sum(np.exp(-((x - image) ** 2) / (2 * variance)) for image in images)
        u = np.exp(-K * t) * (0.2 + 36 / variance * along[:, 0].T @ along[:, 1])
        frame[:] = 2000 * u * gains * random.normal(1, 0.03) + random.normal(0, 40, u.shape)
    tifffile.imwrite(path, movie)


def identify(pixels: int, frames: int, trajectories: int) -> tuple[float, float, float, dict]:
    """Seconds, CPU seconds and peak gigabytes with an empty cache, and the result."""
    with tempfile.TemporaryDirectory() as name:
        files = [Path(name, f"movie{seed}.tif") for seed in range(trajectories)]
        for seed, path in enumerate(files):
            film(path, pixels, frames, seed)
        flags = ["--dx", WIDTH / pixels, "--dt", DURATION / (frames - 1), "--axes", "t,y,x"]
        flags += ["--boundary", "neumann", "--wall", "face", "--out", Path(name, "run")]
        command = [sys.executable, "-m", "percnn_jax", "identify", *files, *flags]
        command += ["--equation", "u_t = D*lap(u) - k*u"]
        started, environment = time.perf_counter(), os.environ | {"PERCNN_CACHE": f"{name}/cache"}
        child = subprocess.Popen(list(map(str, command)), env=environment, stdout=sys.stderr)
        usage = os.wait4(child.pid, 0)[2]
        result = json.loads(Path(name, "run", "result.json").read_text())
        seconds = time.perf_counter() - started, usage.ru_utime + usage.ru_stime
        return *seconds, usage.ru_maxrss / 1e6, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=list(SIZES), help=" ".join(SIZES))
    header = "Seconds | Ratio | CPU seconds | Ratio | GB | Ratio"
    print(f"| Pixels, frames, trajectories | {header} | D ({D}) | Found |")
    first = None
    for size in map(SIZES.__getitem__, parser.parse_args().sizes):
        *costs, result = identify(*size)
        first = first or costs
        cells = [f"{cost:.3g} | {cost / base:.2g}" for cost, base in zip(costs, first)]
        cells += ["{:.4g} to {:.4g}".format(*result["intervals"]["D"]), ", ".join(result["errors"])]
        print("| {}², {}, {} |".format(*size), " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
