"""Ranking results on the same measurements."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from percnn_jax._checks.findings import LIKELY
from percnn_jax._errors import InputError
from percnn_jax._results.result import Result
from percnn_jax._tasks.stated.run import digest

_CLEAR = 1.25  # A ratio of forecast misfits, which rest on a few snapshots.


class Rank(NamedTuple):
    place: int
    """In the list that was given."""
    evidence: float
    """Its log evidence less the best one's, allowing for correlated residuals.

    It is NaN if the runs have different likelihoods. They are then ranked by forecast alone.
    """
    forecast_misfit: float
    verdict: str
    """`best`, `tied`, `worse`, or `disputed` where evidence and forecast disagree."""


def compare(results: Sequence[Result]) -> list[Rank]:
    """Rank results on the same measurements by their evidence, and check that by their forecasts.

    Args:
        results: Two or more, from `fit`, `identify`, `discover` or `load`.

    Returns:
        The best first. Those that the data cannot tell from it are `tied`.

    With the `data` of `Data`'s example:

    >>> results = [pj.identify(data, text) for text in ("u_t = -k*u", "u_t = D*lap(u)")]
    >>> [(rank.place, rank.verdict) for rank in pj.compare(results)]
    [(1, 'best'), (0, 'worse')]
    """
    if len(results) < 2 or not all(isinstance(each, Result) for each in results):
        raise InputError("Expected two or more results to compare.")
    for number, result in enumerate(results, 1):
        if result.data is None or result.metrics.get("log_evidence") is None:
            raise InputError(
                f"Run {number} holds no evidence: it is from an earlier release, from train, "
                "solve or the paper's recipe. Fit it again with fit, identify or discover."
            )
        if _measured(result) != _measured(results[0]):
            raise InputError(
                f"Run {number} has other measurements than run 1, so their scores do not compare. "
                "Fit both to the same files, with the same --fields, --window, --crop and --bin."
            )
    if not _alike(results):
        return _by_forecast(results)
    order = sorted(range(len(results)), key=lambda i: -results[i].metrics["log_evidence"])
    best = results[order[0]].metrics

    def rank(place: int) -> Rank:
        own = results[place].metrics
        gap = (own["log_evidence"] - best["log_evidence"]) / best["inflation"]
        forecasts = [each.get("forecast_misfit") or math.nan for each in (own, best)]
        ratio = forecasts[0] / forecasts[1]
        close = -gap < LIKELY + own["evidence_error"] + best["evidence_error"]
        if place == order[0]:
            verdict = "best"
        elif ratio < 1 / _CLEAR:
            verdict = "disputed"
        else:
            verdict = "tied" if close and not ratio > _CLEAR else "worse"
        return Rank(place, gap, forecasts[0], verdict)

    return list(map(rank, order))


def _alike(results: Sequence[Result]) -> bool:
    """Whether their evidences come from the same likelihood, and so compare."""
    return len({(r.settings.get("likelihood"), "pooled" in r.errors) for r in results}) == 1


def _by_forecast(results: Sequence[Result]) -> list[Rank]:
    if len({"pooled" in result.errors for result in results}) > 1:
        raise InputError(
            "Some of these runs were fitted to averaged pixels and some were not, so their scores "
            "do not compare. Fit all with the same --bin."
        )
    misfits = [result.metrics.get("forecast_misfit") or math.inf for result in results]
    order = sorted(range(len(results)), key=misfits.__getitem__)
    ranks = [Rank(order[0], math.nan, misfits[order[0]], "best")]
    for place in order[1:]:
        verdict = "worse" if misfits[place] > _CLEAR * misfits[order[0]] else "tied"
        ranks.append(Rank(place, math.nan, misfits[place], verdict))
    return ranks


def _measured(result: Result) -> str:
    data = result.data
    assert data is not None
    places = data.coordinates if data.positions is None else [data.positions]
    return digest([data.values[:, :, np.argsort(data.fields)], data.t, *places])
