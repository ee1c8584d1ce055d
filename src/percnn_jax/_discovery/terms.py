"""Letting the measurements choose the terms. Rows: discover/*, equations/*.

Around a fitted equation, tangents give the loss of every nearby one. The best are refitted through
the rollout, until none is better.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import sympy

from percnn_jax._discovery.candidate import Candidate, Support
from percnn_jax._discovery.nearby import Nearby, Ranked
from percnn_jax._errors import FitError
from percnn_jax._search.decide import decide
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.families import Term
from percnn_jax._symbolic.names import lap
from percnn_jax._symbolic.subsets import TIE

Refitted = Mapping[Support, Candidate | None]
"""The equations that were fitted, or that failed."""

_MAX_REFITS, _MAX_FAILURES, _MAX_RIVALS = 9, 3, 2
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
    refitted = dict[Support, Candidate | None]()
    rankings = []
    refits = rivals = failures = 0
    while True:
        best = nearby.candidate
        bar = nearby.score(best) if best.sparse else math.inf
        tried = {*refitted, *[best.support] * best.sparse}
        ranking = _widening(nearby, refitted, bar)
        rankings.append(ranking)
        better = (each for each in ranking if each.score < bar)
        close = chain(_rivals(best.support, rankings), _diffusing(nearby))
        contenders = chain(better, close) if rivals < _MAX_RIVALS else better
        contender = next((each for each in contenders if each.support not in tried), None)
        if contender is None or refits == _MAX_REFITS or failures == _MAX_FAILURES:
            break
        refits = refits + 1
        rivals = rivals + (contender.score >= bar)
        monitor.stage = f"refitting candidate {refits}"
        other = best.refit(contender.equation, nearby.columns, monitor)
        other = other if other and nearby.columns.is_well_posed(other.equation) else None
        refitted[contender.support] = other
        text = f"Use {spell(contender.support, nearby) or 'no terms'}"
        saved = nearby.price(best.terms) - nearby.price(contender.support)
        failures += best.sparse
        if decide(monitor, "terms", text, *best.against(other, saved)) and other:
            if not best.fit.dense:  # Each refit improves the initial state, which is unfair to it.
                refitted.pop(best.support, None)
            elif best.sparse:
                refitted[best.support] = best
            nearby, failures = nearby.moved(other), 0
    if not best.sparse:
        raise FitError("Every sparse candidate blows up. Widen the library, or use fit.")
    others = (each for each in ranking if each.support != best.support)
    return Selection(nearby, [Ranked(bar, best.equation), *others])


def spell(terms: Iterable[Term], nearby: Nearby) -> str:
    fields = nearby.columns.setup.fields
    sides = [f"{field}t" if field[:-2] + "_t" == field else f"{field}_t" for field in fields]
    chosen = sorted(nearby.library.ordered(terms), key=lambda term: term.field)
    return ", ".join(f"{term.spelled(fields)} in {sides[term.field]}" for term in chosen)


def _widening(nearby: Nearby, refitted: Refitted, bar: float) -> list[Ranked]:
    """A large problem pays for the wide library only when a probe of it comes close to paying."""
    best, library = nearby.candidate, nearby.library
    if not best.fit.dense and (best.fit.white or not best.sparse):
        hinted = {column.term for hint in nearby.hints for column in hint} & library.allowed
        own = library.standard | (best.support & library.allowed)
        ranking = _ranking(nearby, own | hinted, refitted)
        if ranking[0].score < bar and ranking[0].support not in (best.support, *refitted):
            return ranking
        ranking = _ranking(nearby, own | hinted | (library.probes & library.allowed), refitted)
        close = (each.support for each in ranking if each.score < bar + TIE)
        if all(support <= library.standard for support in close):
            return ranking
    return _ranking(nearby, library.allowed, refitted)


def _ranking(nearby: Nearby, terms: Support, refitted: Refitted) -> list[Ranked]:
    """Those that have any probability. What a rollout has measured overrules the tangents."""
    best, ranking = nearby.candidate, list[Ranked]()
    model = nearby.model(terms)[0]
    standard = [column for column in model.columns if column.term in nearby.library.standard]
    # The tangents may promise a gain to all equations alike, where the solver stopped early.
    shift = 0.0
    if best.sparse:
        predicted, equation = model.solve(model.subset(best.equation))
        if nearby.columns.is_well_posed(equation):
            shift = max(best.criterion(best.squares(best)) - best.criterion(predicted), 0.0)
    for each in nearby.ranked(model, [standard] * (not best.sparse)):
        if len(ranking) >= _LISTED and each.score + shift > ranking[0].score + _NEGLIGIBLE:
            break
        if each.support not in refitted:
            ranking.append(each._replace(score=each.score + shift))
    ranking += [Ranked(nearby.score(c), c.equation) for c in refitted.values() if c]
    return sorted(ranking, key=lambda each: each.score)


def _rivals(support: Support, rankings: Sequence[Sequence[Ranked]]) -> Iterator[Ranked]:
    """Those that came close to these terms, seen from any fit. Their scores are no longer current.

    Earlier fits count, since one without diffusion keeps ripples that make `lap(u)` look bad. The
    tangents are reliable for added terms, so those need not be tried to lose.
    """
    for ranking in reversed(rankings):
        bar = next((each.score + TIE for each in ranking if each.support == support), -math.inf)
        close = (each for each in ranking if each.score < bar and not each.support > support)
        yield from (Ranked(math.inf, each.equation) for each in close)


def _diffusing(nearby: Nearby) -> Iterator[Ranked]:
    """The hints with diffusion that this fit lacks, to which its ripples blind the tangents.

    Row: equations/one_mode.
    """
    fields, support = nearby.columns.setup.ordinary, nearby.candidate.support
    lacking = {Term(f, lap(u)) for f, u in enumerate(sympy.symbols(fields))} - support
    hints = (Ranked(math.inf, hint) for hint in nearby.hints if len(hint) <= len(support))
    if not nearby.columns.setup.record.rates:
        yield from (
            h for h in hints if h.support & lacking and h.support <= nearby.library.standard
        )
