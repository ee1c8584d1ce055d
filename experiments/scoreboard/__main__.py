"""Score the tasks on every kind of problem, beside the rows of the first release."""

import argparse
import json
import math
import time
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import jax
import numpy as np

import percnn_jax as pj
from experiments.scoreboard import equations, instruments, outside, paper, simulated
from experiments.scoreboard.row import SHARED, Score, Trial

Run = dict[str, Any]

RELEASE = Path(__file__).with_name("release.json")
_COMPILED = "/jax/core/compile/backend_compile_duration"


def run(trial: Trial) -> Run:
    compiled = []

    def listen(event: str, *_: Any, **__: Any) -> None:
        compiled.append(event == _COMPILED)

    jax.monitoring.register_event_duration_secs_listener(listen)
    started, result = (time.perf_counter(), time.process_time()), None
    try:
        result = trial.learn()
    except pj.FitError as error:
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
        "intervals": dict(result.intervals) if result else {},
        "errors": [*result.errors] if result else [],
        "warnings": [warning[:60] for warning in result.warnings] if result else [],
        "gradients": result.metrics["gradients"] if result else 0,
        **cost,
    }


def worse(runs: Sequence[Run], before: Sequence[Run]) -> bool:
    """Whether the mean error is above the release's by more than that varies between seeds."""
    new, old = (
        [each["error"] for each in some] for some in (runs[: len(before)], before[: len(runs)])
    )
    # Of a row without seeds, a tenth stands in for the spread.
    spread = np.ptp([each["error"] for each in before]) if len(before) > 1 else old[0] / 10
    return bool(np.mean(new) > np.mean(old) + spread)


def cells(runs: Sequence[Run]) -> str:
    """The costs are those of the first seed, which compiles."""
    held, intervals = np.sum([each["covered"] for each in runs], axis=0)
    columns = [
        ", ".join(f"{100 * each['error']:.3g}" for each in runs[:5]) + ", ..." * (len(runs) > 5),
        f"{held}/{intervals}" if intervals else "",
        sum(bool(each["warnings"]) for each in runs),
        *(runs[0][cost] for cost in ("gradients", "compilations", "seconds")),
    ]
    return " | ".join(map(str, columns))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", help="patterns such as 'fit/*' (default: the quick set)")
    add("--seeds", type=int, default=1, help="how many, from 0")
    add("--out", type=Path, default=Path("out/scoreboard.json"))
    add("--float32", action="store_true", help="run as on a device that has no float64")
    options = parser.parse_args(argv)
    if options.float32:
        jax.enable_x64 = lambda _, switch=jax.enable_x64: switch(False)
    rows = simulated.ROWS | instruments.ROWS | equations.ROWS | paper.ROWS
    rows |= outside.ROWS if SHARED.is_dir() else {}
    release, board = json.loads(RELEASE.read_text()), {}
    options.out.parent.mkdir(parents=True, exist_ok=True)
    print("| Row | Error, % | Covered | Warned | Gradients | Compilations | Seconds | Release |")
    for name, row in rows.items():
        if not (any(fnmatch(name, p) for p in options.rows) if options.rows else row.quick):
            continue
        jax.clear_caches()
        runs = board[name] = [run(row.trial(s)) for s in range(options.seeds if row.seeded else 1)]
        before = release.get(name)
        verdict = cells(before) + " | WORSE" * worse(runs, before) if before else ""
        print(f"| {name} | {cells(runs)} | {verdict.replace(' | ', '; ')} |", flush=True)
        lines = (f"{json.dumps(name)}: {json.dumps(runs)}" for name, runs in board.items())
        options.out.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    now, then = (
        sum(rows[name][0]["seconds"] for name in board.keys() & release.keys())
        for rows in (board, release)
    )
    print(f"{now:.0f} s, against the release's {then:.0f} s")


if __name__ == "__main__":
    main()
