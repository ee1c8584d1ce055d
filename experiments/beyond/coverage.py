"""How often the 95% intervals hold the truth, for each kind of instrument.

The table is rewritten after each seed. A run that was cut short goes on from what --out holds.
"""

import argparse
import json
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from experiments.scoreboard.instruments import KINDS, PARTS, TRUTH, instrument


def run(kind: str, seed: int, *, stated: bool = False) -> dict:
    started = time.process_time()
    result = instrument(KINDS[kind], stated=stated)(seed).learn()
    ends = [result.intervals[name] for name in TRUTH]
    return {
        "covered": [low <= true <= high for (low, high), true in zip(ends, TRUTH.values())],
        "widths": np.ptp(ends, axis=1).tolist(),
        "extra": sorted(set(result.errors) - {PARTS[fault] for fault in KINDS[kind]}),
        "warnings": result.warnings,
        "seconds": time.process_time() - started,
    }


def row(kind: str, runs: list[dict], stated: list[dict]) -> list[str]:
    ratios = [np.divide(auto["widths"], other["widths"]) for auto, other in zip(runs, stated)]
    cells = [
        kind,
        len(runs),
        ", ".join(map(str, np.sum([run["covered"] for run in runs], axis=0))),
        f"{np.mean(ratios, axis=0).max():.2f}" if ratios else "",
        sum(bool(run["extra"]) for run in runs),
        sum(bool(run["warnings"]) for run in runs),
    ]
    if kind == "plain" and stated:
        times = [auto["seconds"] / other["seconds"] for auto, other in zip(runs, stated)]
        cells[0] = f"plain ({np.median(times):.2f} times the time of white)"
    return list(map(str, cells))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("kinds", nargs="*", default=list(KINDS), help=" ".join(KINDS))
    add("--seeds", type=int, default=100, help="how many, from 0")
    add("--stated", type=int, default=10, help="how many of them also run with the right errors")
    add("--out", type=Path, default=Path("out/coverage"))
    options, runs, stated = parser.parse_args(argv), defaultdict(list), defaultdict(list)
    options.out.mkdir(parents=True, exist_ok=True)
    if (stored := options.out / "runs.json").exists():
        runs.update((before := json.loads(stored.read_text()))["auto"])
        stated.update(before["stated"])
    header = ["Instrument", "Seeds", "Covered: D, r, c", "Width", "Other parts", "Warned"]
    for seed in range(options.seeds):
        for kind in (kind for kind in options.kinds if len(runs[kind]) == seed):
            runs[kind].append(run(kind, seed))
            stated[kind] += [run(kind, seed, stated=True)] if seed < options.stated else []
        rows = [header, ["---"] * len(header), *(row(k, runs[k], stated[k]) for k in runs)]
        table = "".join(f"| {' | '.join(cells)} |\n" for cells in rows)
        (options.out / "table.md").write_text(table)
        stored.write_text(json.dumps({"auto": runs, "stated": stated}))
    print(table)


if __name__ == "__main__":
    main()
