"""Read the equation off a trained Π-block: the paper's 3D Gray–Scott and 2D Burgers examples."""

import argparse
from collections.abc import Sequence
from dataclasses import replace

import percnn_jax as pj
from experiments.support import blocks, common, scoring
from experiments.support.metrics import discovery_scores, true_terms

ARCHITECTURES = {
    "gs3d": {"layers": 3, "channels": 2},
    "burgers2d": {"layers": 2, "channels": 2, "kernel": (5, 1), "derivatives": ("x", "y")},
}


def system(name: str, quick: bool) -> tuple[pj.System, float]:
    """The set-up, and the level of noise."""
    setup = common.system(name, quick)
    if name == "gs3d":
        return setup, 0.1
    if not quick:  # Eleven clean snapshots of the whole run.
        return replace(setup, measured_steps=setup.steps, save_every=40), 0.0
    grid, waves = pj.Grid((8, 8), 0.01, "periodic"), common.random_waves(0.3, 0.8)
    return replace(setup, grid=grid, seed_state=waves, stride=1), 0.01


def run(options: argparse.Namespace, seed: int) -> None:
    name, folder = options.system, options.out / f"interpret/{options.system}-{seed}"
    setup, noise = system(name, options.quick)
    models = {}
    if name == "gs3d" and (equations := blocks.published(name, setup.grid)):
        models["published"] = pj.PDE(equations, setup.grid).terms()
    if not options.published_only:
        data = common.measurements(setup, noise, seed)
        block = blocks.scaled(data, seed, **ARCHITECTURES[name])
        with pj.ProgressBar() as bar:
            result = pj.fit(data, refine=setup.stride, block=block, progress=bar)
        print(result)
        result.save(folder / "run", overwrite=True)
        models["trained here"] = result.terms
    scoring.write_terms(folder / "terms.md", setup, models)
    truth = true_terms(setup)
    scores = {k: discovery_scores(v, truth) | {"terms": v} for k, v in models.items()}
    common.record(folder, scores)


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__, list(ARCHITECTURES))
    parser.add_argument("--published-only", action="store_true", help="train nothing (gs3d)")
    options = parser.parse_args(argv)
    if options.published_only and not (options.system == "gs3d" and blocks.PUBLISHED.is_dir()):
        parser.error(f"--published-only needs --system gs3d, and weights in {blocks.PUBLISHED}")
    for seed in options.seeds:
        run(options, seed)


if __name__ == "__main__":
    main()
