"""`fit` with its defaults on APEBench (Koehler et al., 2024). It needs the extra `apebench`.

The scenarios, their data and the score are that package's. Its networks see 50 training
trajectories and `fit` sees one, in units of the grid's spacing and of the time between snapshots.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.stats import gmean

import percnn_jax as pj
from experiments.support import common

States = Float[np.ndarray, "trajectory field *space"]
Trajectories = Float[np.ndarray, "trajectory time field *space"]

STEPS = 100
NETWORK = "Conv;34;10;relu"


class Scenario(NamedTuple):
    name: str
    ndim: int
    published: float
    """The best network's median, read off the paper's broad comparison of architectures."""


SCENARIOS = {
    "dispersion": Scenario("diff_disp", 1, 0.03),
    "burgers": Scenario("diff_burgers", 1, 0.013),
    "kdv": Scenario("diff_kdv", 1, 0.08),
    "ks": Scenario("diff_ks", 1, 0.16),
    "anisotropic": Scenario("phy_aniso_diff", 2, 0.015),
    "burgers2d": Scenario("diff_burgers", 2, 0.05),
    "gray-scott": Scenario("phy_gs_type", 2, 0.055),
    "gray-scott-resolved": Scenario("phy_gs", 2, math.nan),
    "kolmogorov": Scenario("phy_kolm_flow", 2, 0.69),
}


def score(predicted: Trajectories, reference: Trajectories) -> float:
    """The normalised RMSE, summed over fields and averaged over trajectories. Of its values at the
    steps after the start, this is the geometric mean."""
    space = tuple(range(2, reference.ndim - 1))
    errors = [
        np.sqrt(np.sum((ours - theirs) ** 2, space) / np.sum(theirs**2, space))
        for ours, theirs in zip(predicted, reference)
    ]
    return float(gmean(np.mean(errors, axis=0, dtype=float).sum(axis=1)[1:]))


def as_data(trajectories: Trajectories) -> pj.Data:
    _, times, count, *shape = trajectories.shape
    axes = {name: np.arange(size) for name, size in zip("xyz", shape)}
    fields = {name: trajectories[:, :, f] for f, name in enumerate("uvw"[:count])}
    return pj.Data(fields, t=np.arange(times), **axes, boundary="periodic")


def rolled_out(step: Callable[[Any], Any], starts: States) -> Trajectories:
    frames, batched = (
        [starts],
        jax.jit(jax.vmap(lambda u: step(u))),
    )  # An Equinox module has no hash.
    for _ in range(STEPS):
        frames.append(batched(frames[-1]))
    return np.stack(frames, axis=1)


def built(scenario: Scenario, **changes: Any) -> Any:
    import apebench

    kind = apebench.scenarios.scenario_dict[scenario.name]
    return kind(num_spatial_dims=scenario.ndim, test_temporal_horizon=STEPS, **changes)


def fitted(benchmark: Any, options: argparse.Namespace, seed: int) -> tuple[pj.Result, float]:
    """And the CPU seconds."""
    seen = np.asarray(benchmark.get_train_data())
    deviations = seen.std(axis=(0, 1, *range(3, seen.ndim)), keepdims=True)
    noise = np.random.default_rng(seed).standard_normal(seen.shape)
    data, start = as_data(seen + options.noise * deviations * noise), time.process_time()
    return pj.fit(data), time.process_time() - start


def network_scores(benchmark: Any, test: Trajectories, seed: int) -> dict[str, float]:
    """Of one of the benchmark's networks, trained its way: by its own score and by ours."""
    import apebench

    table, network = benchmark(network_config=NETWORK, start_seed=seed)
    theirs = apebench.aggregate_gmean(apebench.melt_metrics(table), up_to=STEPS)
    return {
        "network_by_their_score": float(theirs["gmean_mean_nRMSE"].item()),
        "network_by_our_score": score(rolled_out(network, test[:, 0]), test),
    }


def run(name: str, options: argparse.Namespace, seed: int) -> None:
    scenario = SCENARIOS[name]
    sizes = {"train_seed": seed} | ({"num_test_samples": 2} if options.quick else {})
    changes = {"num_substeps": options.substeps} if options.substeps else {}
    benchmark = built(scenario, **sizes, **changes)
    few = built(scenario, **sizes, **changes, num_train_samples=options.trajectories)
    test = np.asarray(benchmark.get_test_data())
    result, seconds = fitted(few, options, seed)
    metrics = {
        "equation": str(result),
        "score": score(result.predict(np.arange(STEPS + 1), initial=test[:, 0]), test),
        "best_published": scenario.published,
        "cpu_seconds": seconds,
    }
    if changes:
        coarse = np.asarray(built(scenario, **sizes).get_test_data())
        finer = rolled_out(benchmark.get_ref_stepper(), coarse[:, 0])
        metrics["these_substeps_on_the_benchmark"] = score(finer, coarse)
    if options.network:
        metrics |= network_scores(benchmark, test, seed)
    common.record(options.out / "apebench" / f"{name}-{seed}", metrics)


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=[*SCENARIOS])
    parser.add_argument("--trajectories", type=int, default=1, help="how many fit sees")
    parser.add_argument("--noise", type=float, default=0.0, help="relative to each field")
    parser.add_argument("--substeps", type=int, help="of a nonlinear scenario's solver")
    parser.add_argument("--network", action="store_true", help=f"also train {NETWORK}")
    options = parser.parse_args(argv)
    for name, seed in itertools.product(options.scenarios, options.seeds):
        run(name, options, seed)


if __name__ == "__main__":
    main()
