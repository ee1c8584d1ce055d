"""Score the tasks on every kind of problem, beside the last release. Exit with 1 if worse."""

import argparse
import json
import math
import sys
import time
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import jax
import numpy as np

import percnn_jax as pj
from experiments.scoreboard import (
    equations,
    images,
    instruments,
    inverse,
    outside,
    paper,
    quantities,
    records,
    samples,
    simulated,
    wrong,
)
from experiments.scoreboard.row import SHARED, Row, Score
from experiments.scoreboard.verdict import Run, faults, worse

RELEASE = Path(__file__).with_name("release.json")
_HEADER = (
    *("Row", "Error, %", "Covered", "Warned", "Faults"),
    *("Gradients", "Compilations", "Seconds", "Release"),
)
_COMPILED = "/jax/core/compile/backend_compile_duration"


def run(row: Row, seed: int) -> Run:
    trial, compiled = row.trial(seed), []

    def listen(event: str, *_: Any, **__: Any) -> None:
        compiled.append(event == _COMPILED)

    jax.monitoring.register_event_duration_secs_listener(listen)
    started, result = (time.perf_counter(), time.process_time()), None
    try:
        result = trial.learn()
    except (pj.FitError, pj.InputError) as error:
        print(error)
    cost = {
        "compilations": sum(compiled),
        "seconds": round(time.perf_counter() - started[0], 1),
        "cpu_seconds": round(time.process_time() - started[1], 1),
    }
    jax.monitoring.unregister_event_duration_listener(listen)
    try:
        score = trial.score(result) if result else Score(math.inf)
    except pj.FitError:
        score = Score(math.inf)
    return {
        "error": float(f"{score.error:.4g}"),
        "covered": score.covered,
        "faults": faults(row, result, score),
        "intervals": dict(result.intervals) if result else {},
        "errors": [*result.errors] if result else [],
        "warnings": [warning[:60] for warning in result.warnings] if result else [],
        "gradients": result.metrics["gradients"] if result else 0,
        **cost,
    }


def cells(runs: Sequence[Run]) -> str:
    """The costs are those of the first seed, which compiles."""
    held, intervals = np.sum([run["covered"] for run in runs], axis=0)
    counts = Counter(fault for run in runs for fault in run["faults"])
    columns = [
        ", ".join(f"{100 * run['error']:.3g}" for run in runs[:5]) + ", ..." * (len(runs) > 5),
        f"{held}/{intervals}" if intervals else "",
        sum(bool(run["warnings"]) for run in runs),
        ", ".join(f"{n} {fault}" for fault, n in counts.items()),
        *(runs[0][cost] for cost in ("gradients", "compilations", "seconds")),
    ]
    return " | ".join(map(str, columns))


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", help="patterns such as 'fit/*' (default: the quick set)")
    add("--seeds", type=int, default=1, help="how many, from 0")
    add("--out", type=Path, default=Path("out/scoreboard.json"))
    add("--release", type=Path, default=RELEASE, help="an earlier --out to compare with")
    add("--float32", action="store_true", help="run as on a device that has no float64")
    options = parser.parse_args(argv)
    if options.float32:
        jax.enable_x64 = lambda _, switch=jax.enable_x64: switch(False)
    groups = [simulated, instruments, samples, wrong, images, records, inverse, equations, paper]
    groups += [quantities, outside] if SHARED.is_dir() else [quantities]
    rows = {name: row for group in groups for name, row in group.ROWS.items()}
    release, board, worsened = json.loads(options.release.read_text()), {}, []
    options.out.parent.mkdir(parents=True, exist_ok=True)
    print(f"| {' | '.join(_HEADER)} |")
    for name, row in rows.items():
        if not (any(fnmatch(name, p) for p in options.rows) if options.rows else row.quick):
            continue
        jax.clear_caches()
        runs = board[name] = [run(row, seed) for seed in range(options.seeds if row.seeded else 1)]
        before = release.get(name, [])
        verdict = cells(before).replace(" | ", "; ") if before else ""
        if before and worse(runs, before, wrong=row.wrong):
            worsened.append(name)
            verdict += "; WORSE"
        print(f"| {name} | {cells(runs)} | {verdict} |", flush=True)
        lines = (f"{json.dumps(name)}: {json.dumps(runs)}" for name, runs in board.items())
        options.out.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    now, then = (
        sum(rows[name][0]["seconds"] for name in board.keys() & release.keys())
        for rows in (board, release)
    )
    print(f"{now:.0f} s, against the release's {then:.0f} s")
    if worsened:
        print(f"Worse than the release: {', '.join(worsened)}")
    return int(bool(worsened))


if __name__ == "__main__":
    sys.exit(main())
