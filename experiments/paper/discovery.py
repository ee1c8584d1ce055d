"""Discover a system's equation from coarse, noisy snapshots."""

import argparse
import time
from collections.abc import Sequence

import percnn_jax as pj
from experiments.support import common, figures
from experiments.support.metrics import discovery_scores, expected_mare, true_terms


def run(options: argparse.Namespace, noise: float, seed: int) -> None:
    started = time.perf_counter()
    setup = common.system(options.system, options.quick)
    short = options.system in ("lo2d", "burgers2d") and not options.quick
    data = common.measurements(setup, noise, seed, **({"steps": 200, "every": 5} if short else {}))
    with pj.ProgressBar() as bar:
        result = pj.discover(data, refine=setup.stride, progress=bar)
    print(result)

    folder, truth = options.out / f"discovery/{options.system}-{noise:g}-{seed}", true_terms(setup)
    result.save(folder / "run", overwrite=True)
    metrics = {
        "before": discovery_scores(result.metrics["regression_terms"], truth),
        "after": discovery_scores(result.terms, truth),
        "mare_expected_from_intervals": expected_mare(
            span for of_field in result.term_intervals.values() for span in of_field.values()
        ),
        "equations": result.text(),
        "runner_up_penalties": [round(other["penalty"], 1) for other in result.alternatives],
        "warnings": result.warnings,
    }
    common.record(folder, metrics | {"seconds": time.perf_counter() - started})
    figures.pareto_front(
        folder / "front.png", result.front, {f: len(t) for f, t in result.terms.items()}
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__, ["gs2d", "lo2d", "burgers2d", "gs3d", "fn2d"])
    parser.add_argument("--noise", type=float, nargs="+", default=[0.1])
    options = parser.parse_args(argv)
    for noise in options.noise:
        for seed in options.seeds:
            run(options, noise, seed)


if __name__ == "__main__":
    main()
