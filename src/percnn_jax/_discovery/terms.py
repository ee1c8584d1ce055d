"""Letting the measurements choose the terms. Rows: discover/*, equations/*.

Around a fitted equation, tangents give the loss of every nearby one. The best are refitted through
the rollout, until none is better.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from percnn_jax._discovery.candidate import Candidate, Support
from percnn_jax._discovery.columns import Column
from percnn_jax._discovery.library import diffusion_terms
from percnn_jax._discovery.nearby import Nearby, Ranked
from percnn_jax._errors import FitError
from percnn_jax._search.decide import decide
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.families import Term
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
    promises: list[tuple[Support, float]] = []
    refits = rivals = failures = 0
    while True:
        best = nearby.candidate
        bar = nearby.score(best) if best.sparse else math.inf
        tried = {*refitted, *[best.support] * best.sparse}
        ranking = _widening(nearby, refitted, bar)
        rankings.append(ranking)
        better = (each for each in ranking if each.score < bar)
        close = _rivals(best.support, rankings)
        contenders = chain(better, close) if rivals < _MAX_RIVALS else better
        contender = next((each for each in contenders if each.support not in tried), None)
        if contender is None or refits == _MAX_REFITS or failures == _MAX_FAILURES:
            break
        refits += 1
        rivals += contender.score >= bar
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
            nearby, failures, promises = nearby.moved(other), 0, []
        elif other and math.isfinite(contender.score):
            promises.append((best.support - other.support, nearby.score(other) - contender.score))
    if not best.sparse:
        raise FitError("Every sparse candidate blows up. Widen the library, or use fit.")
    others = [
        each if each.support in refitted else _discounted(each, best.support, promises)
        for each in ranking
        if each.support != best.support
    ]
    others.sort(key=lambda each: each.score)
    return Selection(nearby, [Ranked(bar, best.equation), *others])


def _discounted(
    predicted: Ranked, chosen: Support, promises: Sequence[tuple[Support, float]]
) -> Ranked:
    """Tangents underrate the loss of a large term. `promises` say by how much, for lost terms."""
    lacking = chosen - predicted.support
    errors = [error for lost, error in promises if lost and lost <= lacking]
    return predicted._replace(score=predicted.score + max(min(errors, default=0.0), 0.0))


def with_diffusion(selection: Selection, monitor: Monitor) -> Selection:
    """If a field lacks diffusion, select again from the best equation in which all have it.

    Without diffusion, the initial state keeps ripples that are fitted to the noise. They make
    `lap(u)` look bad to the tangents, even where an equation with it is far better.
    """
    nearby, best, setup = selection.nearby, selection.best, selection.nearby.columns.setup
    diffusion = diffusion_terms(setup)
    damped = {t.field for t in best.terms if derivative_order(t.expression, setup.fields) in (2, 4)}
    possible = best.fit.dense and diffusion <= nearby.library.allowed and not setup.record.rates
    if len(damped) == len(diffusion) or best.function or not possible:
        return selection
    diffusing = replace(nearby.library, required=nearby.library.required | diffusion)
    columns = map(Column, diffusing.ordered(diffusing.required))
    equation = {c: (c.term in diffusion) * nearby.columns.size(c) for c in columns}
    if (start := best.refit(equation, nearby.columns, monitor)) is None:
        return selection
    start = select(Nearby(start, diffusing), monitor).best
    other = select(Nearby(start, nearby.library, [*nearby.hints, best.equation]), monitor)
    if other.best.support == best.support:
        return selection
    saved = nearby.price(best.terms) - nearby.price(other.best.terms)
    text = f"Use {spell(other.best.support, nearby)}"
    better = decide(monitor, "terms", text, *best.against(other.best, saved))
    winner, loser = (other, selection) if better else (selection, other)
    chosen, *others = (each for each in winner.ranking if each.support != loser.best.support)
    others.append(Ranked(winner.nearby.score(loser.best), loser.best.equation))
    return Selection(winner.nearby, [chosen, *sorted(others, key=lambda each: each.score)])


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
