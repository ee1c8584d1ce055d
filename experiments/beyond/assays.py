"""The scratch assays of Jin et al. (2016): discovery and flexible models against Fisher–KPP."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline

import percnn_jax as pj
from experiments.scoreboard.simulated import FISHER
from experiments.support import common
from experiments.support.metrics import rmse

MODELS: dict[str, Callable[[pj.Data], pj.Result]] = {
    "fisher": lambda data: pj.identify(data, FISHER),
    # As it is usually fitted: by least squares, from the first snapshot as it was measured.
    "pinned": lambda data: pj.identify(
        data, FISHER, errors="white", initial={"u": data.values[0, 0, 0]}
    ),
    "discover": pj.discover,
    # The model of Lagergren et al. (2020): diffusion and growth, both delayed.
    "delay": lambda data: pj.identify(
        data,
        "u_t = T*(div(D*grad(u)) + G*u)",
        varying=["D(u)", "G(u)", "T(t)"],
        bounds={"D": (0, np.inf), "T": (0, np.inf)},
        errors="white",
    ),
}


def published_error(model: np.ndarray, measured: np.ndarray) -> float:
    """That of Lagergren et al.: in cells/mm², weighted by the model, without the first column."""
    model, measured = 1e6 * model[..., 1:], 1e6 * measured[..., 1:]
    return float(np.mean(((model - measured) / np.maximum(np.abs(model), 1e-9) ** 0.2) ** 2))


def at_columns(result: pj.Result, times: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The prediction where cells were counted. The model's grid may be finer."""
    return make_interp_spline(result.grid.coordinates[0], result.predict(times), axis=2)(x)


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=[*MODELS])
    parser.add_argument("--cells", type=int, nargs="+", default=[10, 14, 16, 20])
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    options = parser.parse_args(argv)
    for name in options.models:
        for cells in options.cells:
            path = options.data / f"scratch_assay/CellDensity_{cells}.csv"
            read = pj.load_data(path, boundary="neumann", fields=["AvgDens"])
            values, x, started = read.values[0], read.coordinates[0], time.process_time()
            whole, early = (
                MODELS[name](pj.Data(values[:end], t=read.t[:end], x=x, boundary="neumann"))
                for end in (None, -1)
            )
            metrics = {
                "all_snapshots": str(whole),
                "published_error": published_error(at_columns(whole, read.t, x), values),
                "without_the_last": str(early),
                "forecast_rmse_per_mm2": 1e6 * rmse(at_columns(early, read.t[-1:], x), values[-1:]),
                "cpu_seconds": time.process_time() - started,
            }
            common.record(options.out / f"assays/{name}-{cells}", metrics)


if __name__ == "__main__":
    main()
