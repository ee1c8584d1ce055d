"""How the time and memory of reading grow with the rows of a table or the frames of a movie."""

import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import tifffile
from PIL import Image

from benchmarks.timing import options, table
from percnn_jax import load_data

Flags = dict[str, Any]
BINNED: Flags = {"dx": 1, "dt": 1, "bin": 8}


def long_table(path: Path, rows: int, **spelling: str) -> Flags:
    """Two fields on 50 × 50 points, with the rows shuffled."""
    t, x, y = np.indices((rows // 2500, 50, 50)).reshape(3, -1) / 50
    u, v = np.random.default_rng(0).random((2, t.size)).round(8)
    frame = pd.DataFrame({"t": t, "x": x, "y": y, "u": u, "v": v})
    frame.sample(frac=1, random_state=0).to_csv(path, index=False, **spelling)
    return {}


def logger(path: Path, rows: int) -> Flags:
    """A date and eight sensors in each row."""
    dates = pd.date_range("2024-01-01", periods=rows, freq="min", name="date")
    values = np.random.default_rng(0).random((rows, 8)).round(4)
    pd.DataFrame(values, dates, [f"{x} cm" for x in range(8)]).to_csv(
        path, date_format="%d/%m/%y %R"
    )
    return {}


def images(frames: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 256, (frames, 256, 256), "u1")


def stack(path: Path, frames: int) -> Flags:
    tifffile.imwrite(path, images(frames), compression="lzw")
    return BINNED


def folder(path: Path, frames: int) -> Flags:
    path.mkdir()
    for number, image in enumerate(images(frames)):
        Image.fromarray(image).save(path / f"frame{number}.png", compress_level=1)
    return BINNED


def groups(path: Path, frames: int) -> Flags:
    with h5py.File(path, "w") as file:
        file.update({f"step{number}/u": image for number, image in enumerate(images(frames))})
    return BINNED | {"axes": "y,x"}


CASES = {
    "Long CSV": (long_table, 100_000),
    "With decimal commas": (lambda *a: long_table(*a, sep=";", decimal=","), 100_000),
    "Logger with dates": (logger, 10_000),
    "LZW stack, binned": (stack, 100),
    "Folder of PNG, binned": (folder, 100),
    "HDF5 group for each step, binned": (groups, 100),
}


def measure(path: Path, flags: Flags) -> np.ndarray:
    """CPU seconds and peak MB, from separate runs because tracing slows Python down."""
    load_data(path, boundary="neumann", **flags)  # Imports the reader.
    start = time.process_time()
    load_data(path, boundary="neumann", **flags)
    seconds = time.process_time() - start
    tracemalloc.start()
    load_data(path, boundary="neumann", **flags)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


def rows(share: float) -> Iterator[tuple[object, ...]]:
    for name, (write, size) in CASES.items():
        counts, costs = [int(k * share * size) for k in (1, 10)], []
        with tempfile.TemporaryDirectory() as place:
            for count in counts:
                path = Path(place) / f"data{count}"
                costs.append(measure(path, write(path, count)))
        yield name, f"{counts[1]:,}", *costs[1], *(costs[1] / costs[0])


def main() -> None:
    header = [
        "File",
        "Rows or frames",
        "CPU, s",
        "Peak, MB",
        "Time / a tenth's",
        "Memory / a tenth's",
    ]
    table(header, rows(0.05 if options(__doc__).quick else 1))


if __name__ == "__main__":
    main()
