"""Default settings on systems that the paper lacks, simulated by py-pde on a finer grid."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

import percnn_jax as pj
from experiments.support import common
from experiments.support.metrics import discovery_scores, rmse


class Case(NamedTuple):
    equations: dict[str, str]
    boundary: str
    lengths: tuple[float, ...]
    """The data have one point in each unit of length."""
    mean: tuple[float, ...]
    deviation: float
    measured_until: float


CASES = {
    "brusselator": Case(
        {"u": "0.5*lap(u) + 1 - 4*u + u**2*v", "v": "0.2*lap(v) + 3*u - u**2*v"},
        "neumann", (24, 16), (1.2, 2.6), 0.4, 8.0,
    ),
    "competition": Case(
        {
            "a": "0.3*lap(a) + a*(1 - a - 0.4*b - 1.8*c)",
            "b": "0.2*lap(b) + b*(1 - b - 0.4*c - 1.8*a)",
            "c": "0.4*lap(c) + c*(1 - c - 0.4*a - 1.8*b)",
        },
        "periodic", (24, 24), (0.4, 0.4, 0.4), 0.2, 16.0,
    ),
    "allen-cahn": Case({"u": "0.8*lap(u) + u - u**3"}, "dirichlet(1)", (32, 20), (0.0,), 0.3, 5.0),
    "predator-prey": Case(
        {"p": "0.3*lap(p) + p - p*q", "q": "0.15*lap(q) - 0.7*q + 0.6*p*q"},
        "neumann", (28, 20), (1.2, 1.0), 0.3, 10.0,
    ),
    "binding": Case(
        {
            "a": "0.5*lap(a) - a*b + 0.2*c",
            "b": "0.2*lap(b) - a*b + 0.2*c",
            "c": "0.1*lap(c) + a*b - 0.2*c",
        },
        "neumann", (24, 24), (1.0, 0.8, 0.6), 0.3, 4.0,
    ),
    "ginzburg-landau": Case(
        {
            "u": "0.5*lap(u) - 0.2*lap(v) + u - (u + 0.8*v)*(u**2 + v**2)",
            "v": "0.5*lap(v) + 0.2*lap(u) + v - (v - 0.8*u)*(u**2 + v**2)",
        },
        "periodic", (28, 28), (0.0, 0.0), 0.4, 6.0,
    ),
}  # fmt: skip
_FINER = 3  # Odd, so that every third cell centre of py-pde is the centre of a coarse cell.


def simulate(case: Case, times: np.ndarray, quick: bool) -> np.ndarray:
    """`(time, field, x, y)` at the coarse cell centres."""
    import pde

    lengths = [8 if quick else length for length in case.lengths]
    periodic = case.boundary == "periodic"
    grid = pde.CartesianGrid(
        [(0, n) for n in lengths], [int(n * _FINER) for n in lengths], periodic
    )
    random, fields = np.random.default_rng(0), []
    for mean in case.mean:
        bumps = ndimage.gaussian_filter(random.standard_normal(grid.shape), 2 * _FINER, mode="wrap")
        fields.append(
            pde.ScalarField(grid, mean + 2 * case.deviation * np.tanh(bumps / bumps.std() / 2))
        )
    walls: Any = {"neumann": {"derivative": 0}, "dirichlet(1)": {"value": 1}}.get(
        case.boundary, "periodic"
    )
    equation = pde.PDE(
        {f: text.replace("lap", "laplace") for f, text in case.equations.items()}, bc=walls
    )
    storage = pde.MemoryStorage()
    stepping = {"dt": times[1] / 20, "solver": "runge-kutta", "backend": "numpy", "adaptive": False}
    tracker = storage.tracker(list(times))
    equation.solve(pde.FieldCollection(fields), times[-1], tracker=tracker, **stepping)
    return np.array(storage.data)[..., 1::_FINER, 1::_FINER]


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__, list(CASES))
    parser.add_argument(
        "--tasks", nargs="+", choices=["fit", "discover"], default=["fit", "discover"]
    )
    options = parser.parse_args(argv)
    case, count = CASES[options.system], 31
    times = np.linspace(0, 2 * case.measured_until, 2 * count - 1)
    truth = simulate(case, times, options.quick)
    clean, fields = truth[:count], list(case.equations)
    x, y = (np.arange(n) + 0.5 for n in truth.shape[2:])
    terms = pj.PDE(case.equations, pj.Grid(truth.shape[2:], 1.0, case.boundary)).terms()
    for seed in options.seeds:
        noisy = common.noisy(clean, 0.1, seed)
        data = pj.Data(noisy, t=times[:count], x=x, y=y, fields=fields, boundary=case.boundary)
        for task in options.tasks:
            started = time.perf_counter()
            result = getattr(pj, task)(data)
            print(result)
            metrics = {
                "noise_rms": (noisy - clean).std(),
                "rmse_at_twice_the_time": rmse(result.predict(times[-1])[0], truth[-1]),
            }
            metrics |= discovery_scores(result.terms, terms) if task == "discover" else {}
            metrics |= {"warnings": result.warnings, "seconds": time.perf_counter() - started}
            common.record(options.out / f"other_systems/{options.system}-{task}-{seed}", metrics)


if __name__ == "__main__":
    main()
