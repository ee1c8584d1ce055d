"""Learn a system from coarse, noisy snapshots, then extrapolate and start from an unseen state."""

import argparse
import resource
import time
from collections.abc import Sequence

import numpy as np

import percnn_jax as pj
from experiments.support import common, figures, scoring
from experiments.support.metrics import accumulative_rmse, rmse


def thinned(data: pj.Data, missing: float, seed: int) -> pj.Data:
    """Drop that share of the points at random, and a quarter of the inner snapshots."""
    random = np.random.default_rng([seed, 1])
    values = np.where(random.random(data.values.shape) < missing, np.nan, data.values)
    values[:, random.choice(np.arange(1, len(data.t) - 1), len(data.t) // 4, replace=False)] = (
        np.nan
    )
    axes = dict(zip("xyz", data.coordinates))
    return pj.Data(values, t=data.t, **axes, boundary=data.boundary, extent=data.extent)


def run(options: argparse.Namespace, seed: int) -> None:
    started = time.perf_counter()
    setup = common.prediction_setup(options.system, options.quick)
    full = common.measurements(setup, options.noise, seed)
    data = thinned(full, options.missing, seed) if options.missing else full
    with pj.ProgressBar() as bar:
        result = pj.fit(data, refine=setup.stride, progress=bar)
    print(result)

    folder = (
        options.out / f"data_driven/{options.system}{'-missing' * bool(options.missing)}-{seed}"
    )
    result.save(folder / "run", overwrite=True)
    times, reference = setup.reference()
    _, unseen = setup.reference(unseen=True)
    prediction, transfer = scoring.predictions(setup, result)
    count = len(full.t)
    clean = common.measurements(setup, 0.0, seed)
    common.record(
        folder,
        {
            "noise_rms": rmse(full.values, clean.values),
            "training_rmse": rmse(prediction[:count], reference[:count]),
            "extrapolation_rmse": rmse(prediction[count:], reference[count:]),
            "unseen_rmse": rmse(transfer, unseen),
            "warnings": result.warnings,
            "gradients": result.metrics["gradients"],
            "seconds": time.perf_counter() - started,
            "peak_memory_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        },
    )

    shown = [0, count - 1, (count + len(times)) // 2, len(times) - 1]
    titles = [f"t = {times[i]:g}" for i in shown]
    measured = [full.values[0, i, -1] if i < count else None for i in shown]
    rows = {"prediction": prediction[shown, -1], "reference": reference[shown, -1]}
    figures.snapshots(folder / "snapshots.png", {"measurement": measured, **rows}, titles)
    rows = {"prediction": transfer[shown, -1], "reference": unseen[shown, -1]}
    figures.snapshots(folder / "unseen.png", rows, titles)
    curves = {
        "training initial state": accumulative_rmse(prediction, reference),
        "unseen initial state": accumulative_rmse(transfer, unseen),
    }
    figures.error_growth(folder / "error.png", times, curves, data.t[-1])


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__, ["gs2d", "gs3d", "lo2d", "fn2d", "burgers2d"])
    parser.add_argument("--noise", type=float, default=0.1)
    parser.add_argument("--missing", type=float, default=0.0, help="drop points, and snapshots too")
    options = parser.parse_args(argv)
    for seed in options.seeds:
        run(options, seed)


if __name__ == "__main__":
    main()
