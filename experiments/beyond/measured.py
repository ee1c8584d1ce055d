"""Run the tasks on other people's data: a scratch assay, and the simulations of PDE-FIND."""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy import optimize
from scipy.integrate import solve_ivp

import percnn_jax as pj
from experiments.scoreboard.outside import pde_find_data
from experiments.support import common
from experiments.support.metrics import discovery_scores, mare, rmse

FISHER_KPP = "AvgDens_t = D*lap(AvgDens) + r*AvgDens - c*AvgDens**2"
SIMULATIONS = {  # The file, the equation to identify, and its true coefficients.
    "burgers": ("burgers.mat", "u_t = a*lap(u) + b*u*u_x", {"a": 0.1, "b": -1.0}),
    "ks": (
        "kuramoto_sivishinky.mat",
        "u_t = a*lap(u) + b*u*u_x + c*u_xxxx",
        dict.fromkeys("abc", -1.0),
    ),
}
TERMS = {"a": "lap(u)", "b": "u*u_x", "c": "u_xxxx"}


def scratch_assay(path: Path, task: str) -> tuple[pj.Result, dict[str, object]]:
    data = pj.load_data(path, boundary="neumann", fields=["AvgDens"])
    learn = partial(pj.identify, equations=FISHER_KPP) if task == "identify" else getattr(pj, task)
    values, t, x = data.values[0, :, 0], data.t, data.coordinates[0]
    result = learn(data)
    early = learn(pj.Data({"AvgDens": values[:-1]}, t=t[:-1], x=x, boundary="neumann"))
    before, forecast = early.predict(t[-2:])[:, 0]
    gains = early.fitted()[0, -1, 0] / before
    return result, {
        "later_rmse": rmse(result.fitted()[0, 1:, 0], values[1:]),
        "forecast_rmse": rmse(forecast, values[-1]),
        "forecast_rmse_with_gains": rmse(gains * forecast, values[-1]),
        "least_squares_forecast_rmse": rmse(least_squares(values[:-1], t, x)[-1], values[-1]),
    }


def least_squares(values: np.ndarray, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Fisher–KPP from the first snapshot, fitted to the others, and run on to all the times."""

    def run(logs: np.ndarray) -> np.ndarray:
        D, r, c = np.exp(logs)

        def rate(_: float, u: np.ndarray) -> np.ndarray:
            return D * np.diff(np.pad(u, 1, "edge"), 2) / (x[1] - x[0]) ** 2 + r * u - c * u**2

        return solve_ivp(rate, t[[0, -1]], values[0], t_eval=t, rtol=1e-8, atol=1e-12).y.T

    def residuals(logs: np.ndarray) -> np.ndarray:
        return np.ravel(run(logs)[: len(values)] - values) / values.std()

    return run(optimize.least_squares(residuals, np.log([500, 0.05, 30]), diff_step=1e-4).x)


def simulation(
    folder: Path, name: str, task: str, seed: int
) -> tuple[pj.Result, dict[str, object]]:
    file, equation, truth = SIMULATIONS[name]
    data = pde_find_data(folder / "pde_find" / file, seed)
    refine = 2 if name == "burgers" else 1  # Burgers' front is about one measured point wide.
    if task == "identify":
        result = pj.identify(data, equation, refine=refine)
        return result, {
            "mare": mare(result.coefficients, truth),
            "coefficients": result.coefficients,
        }
    result = pj.discover(data, refine=refine, derivatives=4 if name == "ks" else 2)
    return result, dict(
        discovery_scores(result.terms, {"u": {TERMS[n]: c for n, c in truth.items()}})
    )


def main(argv: Sequence[str] | None = None) -> None:
    assays = [f"assay{cells}" for cells in (10, 14, 16, 20)]
    parser = common.parser(__doc__)
    parser.add_argument("--task", choices=["fit", "identify", "discover"], default="identify")
    parser.add_argument("--sets", nargs="+", choices=[*assays, *SIMULATIONS], default=assays)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    options = parser.parse_args(argv)
    if options.task == "fit" and set(options.sets) & set(SIMULATIONS):
        parser.error("the simulations are for identify and discover")
    for name in options.sets[: 1 if options.quick else None]:
        for seed in options.seeds if name in SIMULATIONS else [0]:
            started = time.perf_counter()
            if name in SIMULATIONS:
                result, metrics = simulation(options.data, name, options.task, seed)
            else:
                path = options.data / f"scratch_assay/CellDensity_{name[-2:]}.csv"
                result, metrics = scratch_assay(path, options.task)
            metrics |= {"summary": str(result), "seconds": time.perf_counter() - started}
            common.record(options.out / f"measured/{options.task}-{name}-{seed}", metrics)


if __name__ == "__main__":
    main()
