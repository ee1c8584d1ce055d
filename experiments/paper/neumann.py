"""Learn Gray–Scott between zero-flux walls, from a pattern that grows along two of them.

To keep this to a minute, the grid is 48², not 100², and the record has 21 snapshots.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import percnn_jax as pj
from experiments.support import common, figures, scoring
from experiments.support.metrics import rmse


def system(quick: bool) -> pj.System:
    setup, size = common.system("gs2d", quick), 16 if quick else 48
    grid = pj.Grid((size, size), setup.grid.spacing, "neumann")

    def start(grid: pj.Grid, unseen: bool) -> np.ndarray:
        """At rest, but for a square that touches a wall."""
        square = np.zeros(grid.shape)
        square[np.s_[-10:, size // 2 - 5 : size // 2 + 5] if unseen else np.s_[:12, 3:15]] = 1
        return np.stack([1 - square / 2, square / 4])

    setup = replace(setup, grid=grid, seed_state=start, stride=2)
    return setup if quick else replace(setup, measured_steps=400, steps=1200)


def main(argv: Sequence[str] | None = None) -> None:
    options = common.parser(__doc__).parse_args(argv)
    setup = system(options.quick)
    times, reference = setup.reference()
    walls = np.pad(np.zeros(np.subtract(setup.grid.shape, 4), bool), 2, constant_values=True)
    for seed in options.seeds:
        data, folder = common.measurements(setup, 0.1, seed), options.out / f"neumann/gs2d-{seed}"
        with pj.ProgressBar() as bar:
            result = pj.fit(data, refine=setup.stride, progress=bar)
        print(result)
        result.save(folder / "run", overwrite=True)
        frames, transfer = scoring.predictions(setup, result)
        scores = {
            "noise RMS": rmse(data.values, common.measurements(setup, 0.0, seed).values),
            **scoring.errors(setup, frames, transfer),
            "RMSE at the walls": rmse(frames[..., walls], reference[..., walls]),
            "RMSE inside": rmse(frames[..., ~walls], reference[..., ~walls]),
            "warnings": result.warnings,
        }
        common.record(folder, scores)
        shown = [0, len(data.t) - 1, len(times) - 1]
        rows = {
            "measurement": [*data.values[0, shown[:2], -1], None],
            "prediction": frames[shown, -1],
            "reference": reference[shown, -1],
        }
        figures.snapshots(folder / "snapshots.png", rows, [f"t = {times[i]:g}" for i in shown])


if __name__ == "__main__":
    main()
