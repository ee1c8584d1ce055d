"""Train a Π-block on a known equation's residual, with no data, and compare with the reference."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import percnn_jax as pj
from experiments.support import common, figures
from experiments.support.metrics import accumulative_rmse, rmse


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__, ["lo2d", "fn2d", "fn3d", "gs2d", "gs3d"])
    parser.add_argument("--boundary", default="periodic", help="such as neumann or dirichlet")
    options = parser.parse_args(argv)
    setup = common.system(options.system, options.quick)
    grid = setup.grid
    setup = replace(
        setup, grid=pj.Grid(grid.shape, grid.spacing, options.boundary, origin=grid.origin)
    )
    times, reference = setup.reference(save_every=setup.steps // 20)

    started = time.perf_counter()
    with pj.ProgressBar() as bar:
        result = pj.solve(
            setup.pde, setup.params, reference[0], dt=setup.dt, steps=setup.steps, progress=bar
        )
    prediction = result.predict(times)
    seconds = time.perf_counter() - started
    print(result)

    folder, shown = options.out / f"forward/{options.system}-{options.boundary}", [0, 5, 10, -1]
    result.save(folder / "run", overwrite=True)
    shares = [
        rmse(p, r) / np.std(r) for p, r in zip(prediction.swapaxes(0, 1), reference.swapaxes(0, 1))
    ]
    common.record(
        folder,
        {
            "rmse": rmse(prediction, reference),
            "worst_rmse_over_deviation": max(shares),
            "warnings": result.warnings,
            "seconds": seconds,
        },
    )
    rows = {"prediction": prediction[shown, -1], "reference": reference[shown, -1]}
    figures.snapshots(folder / "snapshots.png", rows, [f"t = {times[i]:g}" for i in shown])
    figures.error_growth(
        folder / "error.png", times, {"Π-block": accumulative_rmse(prediction, reference)}
    )


if __name__ == "__main__":
    main()
