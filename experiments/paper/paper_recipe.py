"""Train on 2D Gray–Scott by the paper's recipe, and set that beside the published weights.

It takes 20,000 Adam steps. Repeat the command to resume an interrupted run.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import percnn_jax as pj
from experiments.support import blocks, common, figures, scoring
from experiments.support.metrics import accumulative_rmse

# The authors' settings, with their own time steps and bounds on the diffusivity.
RECIPES = {
    "gs2d": pj.PaperRecipe(dt=0.5, max_diffusivity=3.99e-5),
    "gs3d": pj.PaperRecipe(
        iterations=(6_000, 6_000),
        learning_rate=2e-3,
        decay=(0.975, 250),
        initial_weight=5 / 10,
        dt=0.5,
        max_diffusivity=0.274,
    ),
}


def fit(data: pj.Data, refine: int, recipe: pj.PaperRecipe, **options: Any) -> pj.Result:
    block = blocks.raw(data, recipe.seed, layers=3, channels=2 if data.ndim == 3 else 8)
    return pj.fit(data, refine=refine, block=block, recipe=recipe, **options)


def run(options: argparse.Namespace, seed: int) -> None:
    setup, folder = common.system("gs2d", options.quick), options.out / f"paper_recipe/gs2d-{seed}"
    recipe = replace(RECIPES["gs2d"], seed=seed)
    if options.quick:
        recipe = replace(recipe, iterations=(40,), pretraining=100)
    data = common.measurements(setup, 0.1, seed)
    with pj.ProgressBar() as bar:
        result = fit(data, setup.stride, recipe, checkpoint=folder / "checkpoint", progress=bar)
    result.save(folder / "run", overwrite=True)

    (times, reference), (_, unseen) = setup.reference(), setup.reference(unseen=True)
    frames, transfer = scoring.predictions(setup, result)
    runs = {
        "trained here": (frames, transfer),
        "trained here, exact start": (scoring.forecast(result, times, reference[0]), transfer),
    }
    terms = {"trained here": result.terms}
    if equations := blocks.published("gs2d", setup.grid):
        steps = {"dt": setup.dt, "steps": setup.steps, "save_every": setup.save_every}
        runs["published, exact start"] = tuple(
            np.asarray(pj.rollout(pj.PDE(equations, setup.grid), {}, u, **steps, method="euler"))
            for u in (reference[0], unseen[0])
        )
        terms["published"] = pj.PDE(equations, setup.grid).terms()

    scores = {name: scoring.errors(setup, *pair) for name, pair in runs.items()}
    scoring.write_table(folder / "table.md", scores)
    scoring.write_terms(folder / "terms.md", setup, terms)
    misfits = dict(zip(("first_misfit", "last_misfit"), result.history[[0, -1], 1]))
    common.record(folder, scores | misfits | {"gradients": result.metrics["gradients"]})
    curves = {
        name: accumulative_rmse(scoring.bounded(pair[0], reference), reference)
        for name, pair in runs.items()
    }
    figures.error_growth(folder / "error.png", times, curves, data.t[-1])


def main(argv: Sequence[str] | None = None) -> None:
    options = common.parser(__doc__).parse_args(argv)
    for seed in options.seeds:
        run(options, seed)


if __name__ == "__main__":
    main()
