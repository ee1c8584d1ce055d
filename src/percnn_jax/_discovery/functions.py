"""Where no term fits: an unknown function, then its formula. Row: equations/hidden_forcing.

A function is a sum of waves, and each wave is a forcing. So tangents give the evidence for every
kind of function, and only the best kind is fitted through the rollout.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import sympy
from jaxtyping import Float

from percnn_jax._discovery.candidate import Candidate
from percnn_jax._discovery.columns import Column
from percnn_jax._discovery.library import changing
from percnn_jax._discovery.low_rank import factored
from percnn_jax._discovery.nearby import Model, Nearby, Ranked, Row
from percnn_jax._discovery.terms import Selection, select, spell
from percnn_jax._posterior.functions import Axis, Function
from percnn_jax._search.decide import decide
from percnn_jax._search.rules.smoothness import choose_smoothness
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.families import Term
from percnn_jax._symbolic.formulas import formulas
from percnn_jax._symbolic.functions import div, grad
from percnn_jax._symbolic.names import derivative_symbol, lap
from percnn_jax._symbolic.subsets import TIE, Quadratic

Waves = Float[np.ndarray, "mode entry"]

_MODES = ((24,), (16, 12), (8, 6, 6))  # The most along each of one, two or three arguments.
_HEIGHTS, _LENGTHS = (-3.0, -1.0, 1.0), (-1.0, 0.5, 2.0)  # Logarithms, relative to the usual.
_KINDS, _FORMULAS = 4, 3  # How many of the most promising are pursued.


class Coarse(Function):
    """With few enough waves to have a tangent for each."""

    @cached_property
    def axes(self) -> list[Axis]:
        count = len(self.arguments)
        axes = (Axis.of(self.setup, name, count) for name in self.arguments)
        return [a._replace(modes=min(a.modes, most)) for a, most in zip(axes, _MODES[count - 1])]


class Offer(NamedTuple):
    """Equations with one kind of function in them."""

    ranking: Sequence[Ranked]
    term: Term
    function: Function
    price: float


def with_function(nearby: Nearby, monitor: Monitor) -> Selection | None:
    """If a function promises more than any terms do, and then leaves only noise."""
    plain = nearby.candidate
    # The test takes hundreds of tangents. Where they are cheap, the least pattern warrants them.
    if plain.fit.white and not (plain.fit.dense and plain.fit.plan.summary.correlations.any()):
        return None
    kinds = [*_kinds(nearby)]
    library = nearby.library.with_terms(kinds, allowed=False)
    nearby = replace(nearby, library=library, anchor=None)
    offer = None
    for attempt in range(3):
        best = nearby.candidate
        if not (offers := _offers(nearby, kinds)):
            break
        # Prices are comparable only if they were taken around the same fit.
        new = offers[0]
        offer = next((o for o in offers if o.term == best.function), None)
        if new.ranking[0].support == best.support:
            break
        monitor.stage = f"learning a function, attempt {attempt + 1}"
        functions = {new.term.function: new.function}
        other = best.refit(new.ranking[0].equation, nearby.columns, monitor, functions)
        if other:
            other = replace(other, fit=choose_smoothness(other.fit, monitor))
        text = f"Use {spell(new.ranking[0].support, nearby)}"
        saved = nearby.price(best.terms) - nearby.price(new.ranking[0].support)
        saved += (offer.price if offer else 0.0) - new.price
        if not (decide(monitor, "function", text, *best.against(other, saved)) and other):
            break
        nearby, offer = Nearby(other, library), new
    if offer is None or not (nearby.candidate.fit.white or plain.fit.white):
        return None
    if formula := _with_formula(nearby, offer.price, monitor):
        return formula
    first, *others = offer.ranking
    return Selection(nearby, [first._replace(equation=nearby.candidate.equation), *others])


def _kinds(nearby: Nearby) -> Iterator[Term]:
    setup = nearby.columns.setup
    taken = {*setup.fields, *nearby.columns.params}
    f, d, r = (next(n + "_" * i for i in range(9) if n + "_" * i not in taken) for n in "fDr")
    space = tuple("xyz"[: setup.grid.ndim])
    for index, name in zip(changing(setup), setup.ordinary):
        u = sympy.Symbol(name)
        pairs = [(name, other) for other in setup.ordinary if other != name]
        source, rate = (f, sympy.Symbol(f)), (r, sympy.Symbol(r) * u)
        flux = d, div(sympy.Symbol(d) * grad(u))
        drift = r, sympy.Symbol(r) * derivative_symbol(name, "x")
        kinds = [
            *((source, own) for own in ((name,), *pairs, ("t",), space, ("t", *space))),
            *((rate, own) for own in (("t",), space)),
            *((flux, own) for own in ((name,), space)),
            *[(drift, space)] * (len(space) == 1),
        ]
        for (function, expression), own in kinds:
            if len(own) <= len(_MODES):
                family = f"{expression}, with {function} a function of {' and '.join(own)}"
                yield Term(index, expression, family, function=function, arguments=own)


def _offers(nearby: Nearby, kinds: Sequence[Term]) -> list[Offer]:
    """Best first. A first function must pay on top of the present terms, and beat all others."""
    best, library, setup = nearby.candidate, nearby.library, nearby.columns.setup
    priors, rows = zip(*(_waves(nearby, term) for term in kinds))
    model, free = nearby.model(library.allowed, [*itertools.chain(*rows)])
    # Without diffusion and decay, the function would have to be rough enough to mimic them.
    linear = (
        Column(Term(index, each))
        for index, u in zip(changing(setup), sympy.symbols(setup.ordinary))
        for each in (u, lap(u))
    )
    present = model.subset({*best.equation, *linear})
    price = best.criterion.price(len(library.terms)) + TIE
    tests = []
    for term, prior, waves in zip(kinds, priors, np.split(free, np.cumsum([*map(len, rows)]))):
        score, function = _smoothest(nearby, model.quadratic.of(present), prior, waves)
        tests.append((score + price, term, function, waves))
    bar = math.inf if best.function else best.criterion(model.quadratic.solve(present)[0])

    def offer(term: Term, function: Function, waves: Waves) -> Offer:
        spread = _spread(function)[:, None] * waves
        quadratic, occam = model.quadratic.beside(spread)
        ranking = [*itertools.islice(nearby.ranked(Model(model.columns, quadratic), width=3), 12)]
        subset = model.subset(ranking[0].equation)
        values = ranking[0].equation
        fitted = sum(values[model.columns[i]] * quadratic.columns[i] for i in subset)
        latent = (quadratic.target - fitted)[-len(spread) :]
        ranking = [Ranked(s + occam, {**equation, Column(term): 1.0}) for s, equation in ranking]
        guessed = replace(function, guess=latent.reshape(function.shape))
        return Offer(ranking, term, guessed, occam + price)

    passed = sorted((test for test in tests if test[0] < bar), key=lambda test: test[0])
    pursued = (test for i, test in enumerate(passed) if i < _KINDS or test[1] == best.function)
    offers = sorted((offer(*test[1:]) for test in pursued), key=lambda each: each.ranking[0].score)
    if offers and not best.function:
        return offers if offers[0].ranking[0].score + price < next(nearby.ranked(model))[0] else []
    return offers


def _waves(nearby: Nearby, term: Term) -> tuple[Function, list[Row]]:
    """The function's prior, and the response to each of its waves."""
    columns, setup, column = nearby.columns, nearby.columns.setup, Column(term)
    lower = 0.0 if term.expression.has(div) else -math.inf
    function = Coarse(setup, term.arguments, level=0.0, bounds=(lower, math.inf))
    tables = (
        reduce(np.multiply.outer, waves)
        for waves in itertools.product(*(axis.waves(axis.points) for axis in function.axes))
    )
    forcings = (columns.values(column, {term.function: function.link(each)}) for each in tables)
    level = next(forcings)  # The first wave is 1 everywhere.
    rate = setup.record.rate * setup.record.scale[term.field]
    sized = replace(function, size=rate / (float(np.sqrt(np.mean(level**2))) or 1.0))
    return sized, nearby.rows(term.field, itertools.chain([level], forcings))


def _smoothest(
    nearby: Nearby, quadratic: Quadratic, prior: Function, waves: Waves
) -> tuple[float, Function]:
    """The prior with the most evidence, out of a few, and the criterion with it."""
    short = factored([*waves, *quadratic.columns, quadratic.target])
    local = replace(quadratic, columns=short[len(waves) : -1], target=short[-1])

    def scored(height: float, first: float, *others: float) -> tuple[float, Function]:
        function = replace(prior, smoothness=(height, first, *others * (len(prior.axes) - 1)))
        beside, occam = local.beside(_spread(function)[:, None] * short[: len(waves)])
        squares = beside.solve(tuple(range(len(beside.columns))))[0]
        return nearby.candidate.criterion(squares) + occam, function

    options = itertools.product(_HEIGHTS, *[_LENGTHS] * min(len(prior.axes), 2))
    return min(itertools.starmap(scored, options), key=lambda pair: pair[0])


def _spread(function: Function) -> Float[np.ndarray, " mode"]:
    return function.size * function.deviation().ravel()


def _with_formula(nearby: Nearby, price: float, monitor: Monitor) -> Selection | None:
    """The best equation without the function, if the function would not pay beside it."""
    best, found = nearby.candidate, [*_formulas(nearby)]
    library, fits = nearby.library.with_terms(found), list[Candidate]()
    nearby = replace(nearby, library=library)
    # From a trajectory this close to the data, the library's own terms get another chance too.
    kept = library.standard | {term for term in best.terms if not term.function}
    for forced in [frozenset[Term](), *(frozenset([term]) for term in found)]:
        terms = kept | forced if forced else library.allowed - {*found}
        asked = replace(nearby, library=replace(library, required=library.required | forced))
        score, equation = next(asked.ranked(asked.model(terms)[0], width=4))
        if forced or score < nearby.score(best) + price:
            monitor.stage = "refitting a formula"
            fits += filter(None, [best.refit(equation, nearby.columns, monitor)])
    if not fits:
        return None
    chosen = select(Nearby(min(fits, key=nearby.score), library), monitor)
    other = chosen.best
    text = f"Use {spell(chosen.best.support, nearby)}"
    # That a formula has more terms is not held against it.
    saved = price + max(nearby.price(best.terms) - nearby.price(other.terms), 0)
    return chosen if decide(monitor, "formula", text, *best.against(other, saved)) else None


def _formulas(nearby: Nearby) -> Iterator[Term]:
    problem = nearby.candidate.fit.problem
    z = nearby.candidate.fit.z
    term = nearby.candidate.function
    assert term is not None
    points = problem.functions[term.function].points
    values = problem.setup.devices.get(problem.unknowns.tabulate(z)[term.function])
    ends = map(problem.setup.reach, term.arguments)
    seen = [(low <= at) & (at <= high) for at, (low, high) in zip(points, ends)]
    at = [own[inside] for own, inside in zip(points, seen)]
    for formula in formulas(term.arguments, at, values[np.ix_(*seen)])[:_FORMULAS]:
        expression = term.expression.xreplace({sympy.Symbol(term.function): formula.expression})
        yield Term(term.field, expression, "formulas for a function", (formula.setting,))
