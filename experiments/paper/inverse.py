"""Identify Gray–Scott's coefficients from many coarse snapshots (S1), or from just two (S2)."""

import argparse
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import percnn_jax as pj
from experiments.support import common, figures
from experiments.support.metrics import expected_mare, mare

EQUATIONS = {
    "u": "mu_u*lap(u) - c1*u*v**2 + cF*(1 - u)",
    "v": "mu_v*lap(v) + c2*u*v**2 - (cF + ck)*v",
}
TRUTH = {"mu_u": 2e-5, "mu_v": 5e-6, "c1": 1.0, "c2": 1.0, "cF": 0.04, "ck": 0.06}
SCENARIOS = {"S1": (500, 20, 4), "S2": (200, 200, 2)}  # Steps, steps between snapshots, stride.


def measurements(
    scenario: str, noise: float, seed: int, quick: bool = False
) -> tuple[pj.Data, int]:
    """And the stride between their points."""
    steps, every, stride = (100, 20, 2) if quick else SCENARIOS[scenario]
    setup = common.system("gs2d", quick)
    return common.measurements(setup, noise, seed, steps=steps, every=every, stride=stride), stride


def scenario(options: argparse.Namespace, seed: int) -> dict[str, object]:
    data, stride = measurements(options.scenario, options.noise, seed, options.quick)
    with pj.ProgressBar() as bar:
        result = pj.identify(data, EQUATIONS, refine=stride, progress=bar)
    print(result)
    spans = {name: result.intervals[name] for name in TRUTH}
    return {
        "mare": mare(result.coefficients, TRUTH),
        "mare_expected_from_intervals": expected_mare(spans.values()),
        "intervals_holding_truth": sum(low <= TRUTH[n] <= high for n, (low, high) in spans.items()),
        "coefficients": result.coefficients,
        "warnings": result.warnings,
    }


def varying(options: argparse.Namespace, seed: int) -> dict[str, object]:
    """A kill rate that varies smoothly in space, from every second point."""
    setup = common.system("gs2d", options.quick)
    x, y = (axis / (axis.max() + 0.01) for axis in setup.grid.meshgrid())
    kill = (
        0.06 + 0.003 * np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y) - 0.002 * np.cos(4 * np.pi * x)
    )
    setup = replace(setup, params={**setup.params, "k": kill}, stride=2)
    data, (_, frames) = setup.measure(options.noise, seed), setup.reference(setup.measured_steps)
    with pj.ProgressBar() as bar:
        result = pj.identify(data, setup.equations, varying=["k"], refine=2, progress=bar)
    print(result)
    result.save(options.out / f"inverse/kill-rate-{seed}", overwrite=True)
    passed, found = frames[:, 1].max(axis=0) > 0.1, result.params["k"]
    rows = {
        "learned": [found, np.where(passed, found, kill.min())],
        "truth": [kill, np.where(passed, kill, kill.min())],
    }
    figures.snapshots(
        options.out / f"inverse/kill-rate-{seed}.png", rows, ["k", "where the pattern passed"]
    )
    error = np.linalg.norm((found - kill)[passed])
    return {
        "relative_error": error / np.linalg.norm(kill[passed]),
        "error_against_variation": error / np.linalg.norm(kill[passed] - kill[passed].mean()),
        "warnings": result.warnings,
    }


def main(argv: Sequence[str] | None = None) -> None:
    studies = {"S1": scenario, "S2": scenario, "varying": varying}
    parser = common.parser(__doc__)
    parser.add_argument("--scenario", choices=studies, default="S1")
    parser.add_argument("--noise", type=float, default=0.1)
    options = parser.parse_args(argv)
    for seed in options.seeds:
        started = time.perf_counter()
        metrics = studies[options.scenario](options, seed)
        folder = options.out / f"inverse/{options.scenario}-{options.noise:g}-{seed}"
        common.record(folder, metrics | {"seconds": time.perf_counter() - started})


if __name__ == "__main__":
    main()
