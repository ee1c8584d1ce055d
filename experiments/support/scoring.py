"""Scoring models that may diverge, and setting their scores in a table."""

import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import percnn_jax as pj
from experiments.support.metrics import Terms, rmse, true_terms

Scores = dict[str, Any]
"""By column. NaN stands for a divergence."""

_RUNAWAY = 100.0  # A state this many times larger than the reference has diverged.


def forecast(result: pj.Result, times: np.ndarray, initial: np.ndarray | None = None) -> np.ndarray:
    """The prediction. If it diverges, the measured window alone, with NaN for the rest."""
    frames = np.full((len(times), len(result.fields), *result.grid.shape), math.nan)
    measured = np.sum(times <= result.data.t[-1]) if result.data else len(times)
    for count in sorted({len(times), measured}, reverse=True):
        try:
            frames[:count] = result.predict(times[:count], initial=initial)
            break
        except pj.FitError:
            continue
    return frames


def bounded(frames: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return np.where(np.abs(frames) < _RUNAWAY * np.abs(reference).max(), frames, math.nan)


def errors(setup: pj.System, frames: np.ndarray, transfer: np.ndarray | None) -> Scores:
    """The RMSE within the measured window, beyond it, and from the unseen initial state."""
    count, reference = setup.measured_steps // setup.save_every + 1, setup.reference()[1]
    frames = bounded(frames, reference)
    scores = {
        "training RMSE": rmse(frames[:count], reference[:count]),
        "extrapolation RMSE": rmse(frames[count:], reference[count:]),
    }
    if transfer is not None:
        unseen = setup.reference(unseen=True)[1]
        scores["unseen RMSE"] = rmse(bounded(transfer, unseen), unseen)
    return scores


def predictions(setup: pj.System, result: pj.Result) -> tuple[np.ndarray, np.ndarray]:
    """The whole run, from the fitted initial state and from the unseen one."""
    times, unseen = setup.reference(unseen=True)
    return forecast(result, times), forecast(result, times, unseen[0])


def trial(setup: pj.System, learn: Callable[[], pj.Result]) -> Scores:
    """Learn a model, print it, and score it."""
    started = time.process_time()
    try:
        result = learn()
    except pj.FitError as error:
        print(error)
        return {"training RMSE": math.nan}
    cost = {"gradients": result.metrics["gradients"], "CPU s": time.process_time() - started}
    print(result, flush=True)
    return errors(setup, *predictions(setup, result)) | cost | {"warnings": len(result.warnings)}


def write_table(path: Path, rows: Mapping[str, Scores], note: str = "") -> None:
    """Print the rows as a Markdown table, and write it."""
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    lines = [["", *columns], ["---"] * (1 + len(columns))]
    lines += [[name, *(_cell(row.get(c, "–")) for c in columns)] for name, row in rows.items()]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines) + (note and f"\n{note}\n")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    print(text, flush=True)


def write_terms(path: Path, setup: pj.System, models: Mapping[str, Terms]) -> None:
    """A table of each model's coefficients beside the true ones."""
    rows: dict[str, Scores] = {}
    for field in setup.equations:
        for name, terms in {"truth": true_terms(setup), **models}.items():
            for term, value in terms[field].items():
                rows.setdefault(f"{field}_t: `{term}`", {})[name] = value
    write_table(path, rows)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if not math.isfinite(value):
        return "diverged"
    return f"{value:.0f}" if 1e3 <= value < 1e6 else f"{value:.3g}"
