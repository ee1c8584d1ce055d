"""Letting the measurements choose the terms.

Around a fitted equation, one tangent rollout for each candidate term gives the loss of every
nearby equation. The best are refitted through the rollout, until none is better.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from percnn_jax._errors import FitError
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.subsets import TIE, Support, search
from percnn_jax._tasks.equation import Equation

RunnersUp = Mapping[Support, tuple[float, np.ndarray]]
"""For each, how much worse it is in the criterion, and its coefficients."""

_MAX_REFITS = 7
_MAX_MISSES = 2  # Refits that may lose to the dense model before the search moves on from it.


def select(
    start: Equation, seeds: Iterable[Support], allowed: Support, required: Support
) -> tuple[Equation, RunnersUp]:
    """The best equation, starting from the dense one, and its runners-up."""
    best, seeds = start, list(seeds)
    # Derivatives that the dense model did without can wait until there is a sparse one.
    plain = (
        i for i in allowed if not derivative_order(start.terms[i].expression, start.job.fields)
    )
    early = required.union(plain, allowed & start.support, *seeds)
    refitted: dict[Support, Equation | None] = {}
    for attempt in range(_MAX_REFITS + 1):
        among = early if best is start else allowed
        quadratic = best.quadratic(among)
        criterion = best.criterion(len(allowed), strict=best is start)
        starts = seeds if best is start else [best.support, *seeds]
        scores = search(quadratic, criterion, starts, among, required)
        # What a rollout has measured overrules what the quadratic predicts.
        for support, other in refitted.items():
            scores[support] = criterion(other.squares(best), len(support)) if other else np.inf
        ranked = sorted(scores, key=scores.__getitem__)
        bar = np.inf if best is start else scores[best.support]
        contenders = (
            support
            for support in ranked
            if support not in refitted
            # The quadratic is reliable for added terms, so those need not be tried to lose.
            and scores[support] < bar + TIE * (not support > best.support)
        )
        contender = next(contenders, None)
        if contender is None or attempt == _MAX_REFITS:
            break
        best.job.monitor.stage = f"refitting candidate {attempt + 1}"
        other = refitted[contender] = best.refit(contender, quadratic)
        if other and _beats(other, best, len(allowed)):
            # Every refit also improves the initial state, so the loser may deserve another turn.
            refitted.pop(best.support, None)
            best = other
        elif best is start and len(refitted) >= min(_MAX_MISSES, len(scores)):
            alive = [each for each in refitted.values() if each]
            best = min(alive, key=lambda each: each.estimate.misfit, default=start)
    if best is start:
        raise FitError("Every sparse candidate blows up. Widen the library, or use fit.")

    def coefficients(support: Support) -> np.ndarray:
        if other := refitted.get(support):
            return other.estimate.problem.point(other.estimate.x)[0]
        return quadratic.minimiser(support) * [best.terms[i].size for i in sorted(support)]

    others = [s for s in ranked[:5] if s != best.support and np.isfinite(scores[s])][:4]
    return best, {support: (scores[support] - bar, coefficients(support)) for support in others}


def _beats(one: Equation, other: Equation, candidates: int) -> bool:
    """Judged with the noise level of the closer fit, since the other's includes its own error."""
    judge = min(one, other, key=lambda equation: equation.estimate.misfit)
    criterion = judge.criterion(candidates)
    first, second = (criterion(e.squares(judge), len(e.indices)) for e in (one, other))
    return first < second
