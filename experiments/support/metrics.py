"""The paper's measures of error."""

from collections.abc import Iterable, Mapping

import jax
import numpy as np

import percnn_jax as pj

Terms = Mapping[str, Mapping[str, float]]


def rmse(prediction: np.ndarray, reference: np.ndarray) -> float:
    return float(np.sqrt(np.mean((prediction - reference) ** 2)))


def accumulative_rmse(prediction: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """For each frame, the RMSE over all frames up to it."""
    squares = ((prediction - reference) ** 2).reshape(len(reference), -1).mean(axis=1)
    return np.sqrt(np.cumsum(squares) / np.arange(1, len(squares) + 1))


def physics_residual(setup: pj.System, times: np.ndarray, frames: np.ndarray) -> float:
    """The mean square of u_t − F(u) for the true F, by central differences in time."""
    rates = jax.jit(jax.vmap(setup.pde, (None, 0)))(dict(setup.params), frames[1:-1])
    return float(np.mean((np.gradient(frames, times, axis=0)[1:-1] - rates) ** 2))


def mare(found: Mapping[str, float], truth: Mapping[str, float]) -> float:
    """The mean absolute relative error of the true coefficients."""
    return float(np.mean([abs(found.get(name, 0.0) / value - 1) for name, value in truth.items()]))


def expected_mare(intervals: Iterable[tuple[float, float]]) -> float:
    """The MARE that noise alone would give on average, judging by the 95% intervals."""
    errors = [(high - low) / abs(high + low) / 1.96 for low, high in intervals]
    return float(np.sqrt(2 / np.pi) * np.mean(errors))  # The mean size of a normal error.


def true_terms(setup: pj.System) -> dict[str, dict[str, float]]:
    return setup.pde.terms(setup.params)


def discovery_scores(found: Terms, truth: Terms) -> dict[str, float]:
    got, want = (
        {f"{f}: {t}": c for f in terms for t, c in terms[f].items()} for terms in (found, truth)
    )
    errors = [got.get(term, 0.0) - want.get(term, 0.0) for term in got | want]
    return {
        "precision": len(got.keys() & want.keys()) / max(len(got), 1),
        "recall": len(got.keys() & want.keys()) / len(want),
        "coefficient_error": float(np.linalg.norm(errors) / np.linalg.norm(list(want.values()))),
        "mare": mare(got, want),
    }
