"""Letting the measurements choose the terms. Rows: discover/*, equations/*.

Around a fitted equation, tangents give the loss of every nearby one. The best are refitted through
the rollout, until none is better.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from percnn_jax._errors import FitError
from percnn_jax._guess.library import Library
from percnn_jax._search.candidate import Candidate, Support
from percnn_jax._search.decide import decide
from percnn_jax._search.nearby import Nearby, Ranked
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.families import Term
from percnn_jax._symbolic.printing import to_text
from percnn_jax._symbolic.subsets import TIE

_MAX_REFITS, _MAX_RIVALS = 9, 2
_LISTED, _NEGLIGIBLE = 5, 20.0  # An equation that scores this much worse has no probability.


class Selection(NamedTuple):
    nearby: Nearby
    ranking: Sequence[Ranked]
    """The chosen equation, and then its runners-up."""

    @property
    def best(self) -> Candidate:
        return self.nearby.candidate


def select(nearby: Nearby, monitor: Monitor) -> Selection:
    """The best equation, from this fit on."""
    start, library, refitted = nearby.candidate, nearby.library, dict[Support, Candidate | None]()
    # A large problem pays for the wide library only when the standard one has done what it can.
    wide, refits, rivals = start.fit.dense or start.sparse, 0, 0
    while True:
        best = nearby.candidate
        wide = wide or (best.sparse and not best.fit.white)
        ranking = _ranking(nearby, library.allowed if wide else library.standard, refitted)
        bar = nearby.score(best) if best.sparse else math.inf
        contenders = (
            each
            for each in ranking
            if each.support not in refitted and not (best.sparse and each.support == best.support)
            # The tangents are reliable for added terms, so those need not be tried to lose.
            if each.score
            < bar + TIE * (wide and rivals < _MAX_RIVALS) * (not each.support > best.support)
        )
        if (contender := next(contenders, None)) is None or refits == _MAX_REFITS:
            if wide:
                break
            wide = True
            continue
        refits, rivals = refits + 1, rivals + (contender.score > bar)
        monitor.stage = f"refitting candidate {refits}"
        other = best.refit(contender.equation, nearby.columns, monitor)
        other = other if other and nearby.columns.is_well_posed(other.equation) else None
        refitted[contender.support] = other
        text = f"Use {spell(contender.support, nearby) or 'no terms'}"
        if decide(monitor, "terms", text, *_errors(best, other, library)) and other:
            # Every refit also improves the initial state, so the loser may deserve another turn.
            refitted.pop(best.support, None)
            nearby = Nearby(other, library)
    if not best.sparse:
        raise FitError("Every sparse candidate blows up. Widen the library, or use fit.")
    others = (each for each in ranking if each.support != best.support and each.score < math.inf)
    return Selection(nearby, [Ranked(bar, best.equation), *others])


def spell(terms: Iterable[Term], nearby: Nearby) -> str:
    fields = nearby.columns.setup.fields
    sides = [f"{field}t" if field[:-2] + "_t" == field else f"{field}_t" for field in fields]
    chosen = sorted(nearby.library.ordered(terms), key=lambda term: term.field)
    return ", ".join(f"{to_text(term.named(fields))} in {sides[term.field]}" for term in chosen)


def _ranking(
    nearby: Nearby, terms: Support, refitted: dict[Support, Candidate | None]
) -> list[Ranked]:
    """Those that have any probability. What a rollout has measured overrules the tangents."""
    best, ranking = nearby.candidate, list[Ranked]()
    model = nearby.model(terms)[0]
    standard = [column for column in model.columns if column.term in nearby.library.standard]
    # The tangents may promise a gain to all equations alike, where the solver stopped early.
    shift = 0.0
    if best.sparse:
        predicted, equation = model.solve(model.subset(best.equation))
        if nearby.columns.is_well_posed(equation):
            shift = best.criterion(best.squares(best)) - best.criterion(predicted)
    for each in nearby.ranked(model, [standard] * (not best.sparse)):
        if len(ranking) >= _LISTED and each.score + shift > ranking[0].score + _NEGLIGIBLE:
            break
        if each.support not in refitted:
            ranking.append(each._replace(score=each.score + shift))
    ranking += [Ranked(nearby.score(c), c.equation) for c in refitted.values() if c]
    return sorted(ranking, key=lambda each: each.score)


def _errors(best: Candidate, other: Candidate | None, library: Library) -> tuple[float, ...]:
    """The criterion as two errors and an allowance, by the noise level of the closer fit."""
    judge = min(best, other or best, key=lambda candidate: candidate.fit.misfit)
    criterion = judge.criterion
    before, after = (
        math.sqrt((c.squares(judge) + criterion.floor) / criterion.measurements) if c else math.inf
        for c in (best, other)
    )
    if not best.sparse:  # Any sparse equation is a better place to search from.
        return math.inf, after, 1.0
    old, new = (sum(library.price(t, criterion) for t in c.terms) for c in (best, other or best))
    return before, after, math.exp((old - new) / criterion.measurements / 2)
