"""Letting the measurements choose the terms. Rows: discover/*.

Around a fitted equation, one tangent rollout for each candidate term gives the loss of every
nearby equation. The best are refitted through the rollout, until none is better.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from percnn_jax._errors import FitError
from percnn_jax._posterior.unknowns import Vector
from percnn_jax._search.candidate import Candidate
from percnn_jax._search.decide import decide
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.printing import to_text
from percnn_jax._symbolic.subsets import TIE, Support, search

RunnersUp = Mapping[Support, tuple[float, Vector]]
"""For each, how much worse it is in the criterion, and its coefficients."""

_MAX_REFITS = 7


def select(
    start: Candidate,
    seeds: Iterable[Support],
    allowed: Support,
    required: Support,
    monitor: Monitor,
) -> tuple[Candidate, RunnersUp]:
    """The best equation, starting from the dense one, and its runners-up."""
    best, seeds = start, list(seeds)
    refitted: dict[Support, Candidate | None] = {}
    for attempt in range(_MAX_REFITS + 1):
        quadratic, criterion = best.quadratic(allowed), best.criterion(len(allowed))
        starts = [best.support] * best.sparse + seeds
        scores = search(quadratic, criterion, starts, allowed, required)
        # What a rollout has measured overrules what the quadratic predicts.
        for support, other in refitted.items():
            scores[support] = criterion(other.squares(best), len(support)) if other else np.inf
        ranked = sorted(scores, key=scores.__getitem__)
        bar = scores[best.support] if best.sparse else np.inf
        contenders = (
            support
            for support in ranked
            if support not in refitted
            # The quadratic is reliable for added terms, so those need not be tried to lose.
            and scores[support] < bar + TIE * (not support > best.support)
        )
        if (contender := next(contenders, None)) is None or attempt == _MAX_REFITS:
            break
        monitor.stage = f"refitting candidate {attempt + 1}"
        other = refitted[contender] = best.refit(contender, quadratic, monitor)
        text = f"Use {spell(best, contender) or 'no terms'}"
        if decide(monitor, "terms", text, *_errors(best, other, len(allowed))) and other:
            # Every refit also improves the initial state, so the loser may deserve another turn.
            refitted.pop(best.support, None)
            best = other
    if not best.sparse:
        raise FitError("Every sparse candidate blows up. Widen the library, or use fit.")

    def coefficients(support: Support) -> Vector:
        if other := refitted.get(support):
            return other.coefficients
        return quadratic.minimiser(support) * [best.terms[i].size for i in sorted(support)]

    others = [s for s in ranked[:5] if s != best.support and np.isfinite(scores[s])][:4]
    return best, {support: (scores[support] - bar, coefficients(support)) for support in others}


def spell(candidate: Candidate, support: Support) -> str:
    terms, fields = candidate.terms, candidate.fit.problem.setup.fields
    chosen = (terms[i] for i in sorted(support))
    return ", ".join(f"{to_text(term.expression)} in {fields[term.field]}_t" for term in chosen)


def _errors(best: Candidate, other: Candidate | None, candidates: int) -> tuple[float, ...]:
    """The criterion as two errors and an allowance, by the noise level of the closer fit."""
    judge = min(best, other or best, key=lambda candidate: candidate.fit.misfit)
    criterion = judge.criterion(candidates)
    before, after = (
        math.sqrt((c.squares(judge) + criterion.floor) / criterion.measurements) if c else math.inf
        for c in (best, other)
    )
    if not best.sparse:  # Any sparse equation is a better place to search from.
        return math.inf, after, 1.0
    saved = len(best.indices) - len((other or best).indices)
    return before, after, math.exp(saved * criterion.price / criterion.measurements / 2)
