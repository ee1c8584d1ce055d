"""Set PeRCNN beside the paper's baselines, on the same data and the same CPU time.

Each method's scores go to a file of its own. The table and the figures show all that are there, so
methods can be run one at a time, and `--methods` with no names only redraws them.
"""

import json
import math
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import percnn_jax as pj
from experiments.baselines.training import Budget
from experiments.comparisons import data_driven, discovery, forward, inverse
from experiments.comparisons.case import Case, Entry, Method
from experiments.support import common, figures, scoring

TASKS = {"forward": forward, "inverse": inverse, "data_driven": data_driven, "discovery": discovery}


def run(method: Method, case: Case, path: Path) -> None:
    started = time.process_time()
    try:
        entry = method(case)
    except pj.FitError as error:
        entry = Entry({"outcome": math.nan}, details=str(error))
    entry.scores["CPU s in all"] = time.process_time() - started
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(entry._asdict(), indent=1, default=np.ndarray.tolist) + "\n")


def report(folder: Path, methods: Sequence[str], case: Case, note: str) -> None:
    paths = {name: folder / f"{name}.json" for name in methods}
    entries = {name: Entry(**json.loads(p.read_text())) for name, p in paths.items() if p.exists()}
    scoring.write_table(folder / "table.md", {n: e.scores for n, e in entries.items()}, note)
    setup = case.setup
    for figure in {figure for entry in entries.values() for figure in entry.curves}:
        curves = {
            name + " (diverged)" * math.isnan(entry.curves[figure][-1]): np.array(curve)
            for name, entry in entries.items()
            if (curve := entry.curves.get(figure))
        }
        times = setup.dt * setup.save_every * np.arange(max(map(len, curves.values())))
        trained_until = setup.dt * setup.measured_steps if figure == "extrapolation" else None
        figures.error_growth(folder / f"{figure}.png", times, curves, trained_until)


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--task", choices=TASKS, required=True)
    parser.add_argument("--system", help="by default the task's first")
    parser.add_argument("--methods", nargs="*", help="by default all of the task's")
    parser.add_argument("--seconds", type=float, default=300, help="CPU time for each method")
    parser.add_argument("--noise", type=float, default=0.1)
    options = parser.parse_args(argv)
    task = TASKS[options.task]
    system = options.system or task.SYSTEMS[0]
    methods = list(task.METHODS) if options.methods is None else options.methods
    for given, allowed in (([system], task.SYSTEMS), (methods, task.METHODS)):
        if unknown := sorted(set(given) - set(allowed)):
            parser.error(f"{options.task} takes {', '.join(allowed)}; got {', '.join(unknown)}")

    budget = Budget(steps=20) if options.quick else Budget(seconds=options.seconds)
    setup = task.prepare(system, options.quick)
    for seed in options.seeds:
        case = Case(system, setup, common.measurements(setup, options.noise, seed), budget, seed)
        folder = options.out / f"compare/{options.task}-{system}-{options.noise:g}-{seed}"
        note = task.note(case)  # This also solves for the references, off the methods' clocks.
        for name in methods:
            print(f"Running {name}", flush=True)
            run(task.METHODS[name], case, folder / f"{name}.json")
        report(folder, list(task.METHODS), case, note)


if __name__ == "__main__":
    main()
