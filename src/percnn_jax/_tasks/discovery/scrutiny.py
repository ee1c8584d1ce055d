"""Second looks at a discovered equation, since errors and terms can each pass for the other."""

from dataclasses import replace

import sympy

from percnn_jax._discovery.candidate import Candidate
from percnn_jax._discovery.library import Library, diffusion_terms
from percnn_jax._discovery.nearby import Nearby
from percnn_jax._discovery.terms import Selection, select
from percnn_jax._errors import FitError
from percnn_jax._guess.ansatz import linear_pde
from percnn_jax._guess.coefficients import Guesser
from percnn_jax._model.wanted import Wanted
from percnn_jax._posterior.setup import Setup
from percnn_jax._search.decide import decide
from percnn_jax._search.forecast import ALIKE, SHORT, forecast
from percnn_jax._search.rounds import held_at, polish
from percnn_jax._search.rules.ripples import ON_THE_START
from percnn_jax._search.search import search
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.families import Term
from percnn_jax._symbolic.library import monomials
from percnn_jax._tasks.marginal import integrated, suits_filter
from percnn_jax._tasks.settle import settle
from percnn_jax._tasks.stated.apparatus import Apparatus
from percnn_jax._tasks.stated.problems import posed

_GROSS = "outliers", "clipped"
_LASTING = {"correlated", "pattern"}


def with_other_errors(
    selection: Selection, first: Candidate, apparatus: Apparatus, monitor: Monitor
) -> Selection:
    """The errors were chosen beside the `first` terms.

    So they may have made up for those terms or for the grid, or have been hidden by their misfit.
    Rows: equations/modified-kdv, equations/michaelis-menten.
    """
    nearby, best, fit = selection.nearby, selection.best, selection.best.fit
    found = fit.problem.instrument.findings
    hidden = not fit.white and fit.misfit < first.fit.misfit / ALIKE
    if not (hidden or found & {*_LASTING, "flicker"}) or best.support == first.support:
        return selection
    other = apparatus.settle(fit, monitor).fit
    if other.problem.instrument.findings == found or not other.white:
        return selection
    nearby = Nearby(Candidate(best.terms, other), nearby.library, nearby.hints)
    if not best.function:
        return select(nearby, monitor)
    chosen, *others = selection.ranking
    return Selection(nearby, [chosen._replace(equation=nearby.candidate.equation), *others])


def plainest(
    selection: Selection, setup: Setup, apparatus: Apparatus, monitor: Monitor
) -> Selection | None:
    """Diffusion and quadratic reactions, unless the chosen terms forecast clearly better.

    Where the residuals are no white noise, a wide library has a term for each of their quirks,
    and the criterion cannot tell those from laws. See experiments/beyond/assays.py.
    """
    fit, library = selection.best.fit, selection.nearby.library
    quirks = fit.problem.instrument.findings & _LASTING or fit.plan.summary.correlations.any()
    short = len(fit.record.times) < SHORT
    # In a short record, terms from beyond the starting library may have taken up all the quirks.
    grown = not {*selection.best.terms} <= library.standard
    doubtful = not fit.white or (short and (quirks or grown))
    diffusion = diffusion_terms(setup)
    if not (doubtful and fit.dense and diffusion <= library.allowed) or fit.record.rates:
        return None
    monitor.stage = "fitting the plainest equation"
    terms = sorted(library.ordered(diffusion | _reactions(setup, library)), key=lambda t: t.field)
    if (plain := _fitted(terms, setup, apparatus, monitor)) is None:
        return None
    theirs, ours = forecast(fit, monitor), forecast(plain.fit, monitor)
    if not (theirs and ours):
        return None
    chance = max(theirs.chance, ours.chance, ALIKE)
    text = "Keep to the plainest equation"
    # Without diffusion, a start keeps the quirks that persist, and so forecasts them too. The
    # square was tuned on the scratch assays.
    orders = (derivative_order(term.expression, setup.fields) for term in selection.best.terms)
    chance **= 1 + (short and max(orders, default=0) < 2)
    if not decide(monitor, "forecast", text, theirs.misfit, ours.misfit, chance):
        return None
    # What keeps the equation smooth and its growth bounded stays, however weak its evidence.
    values = {column.term: value for column, value in plain.equation.items()}
    kept = {term for term in diffusion if values[term] > 0} | library.required
    for f, u in enumerate(sympy.symbols(setup.ordinary)):
        if values.get(Term(f, u), 0) > 0 > values.get(Term(f, u**2), 0):
            kept |= {Term(f, u), Term(f, u**2)}
    narrow = replace(library.without({*library.terms} - {*terms}), required=frozenset(kept))
    return select(Nearby(plain, narrow), monitor)


def _reactions(setup: Setup, library: Library) -> frozenset[Term]:
    """With the terms that the user stated, and the inputs as sources."""
    usual = [*monomials(setup.ordinary, 2)[1:], *map(sympy.Symbol, setup.inputs)]
    return library.required | {term for term in library.standard if term.expression in usual}


def _fitted(
    terms: list[Term], setup: Setup, apparatus: Apparatus, monitor: Monitor
) -> Candidate | None:
    """Afresh. Errors can be told from terms no better than terms can, so they stay plain too."""
    rates = [[t.expression for t in terms if t.field == f] for f in range(len(setup.fields))]
    starts = Guesser(setup, linear_pde(setup.fields, setup.grid, rates)[0]).guesses({}, {})
    try:
        fit = search(posed(apparatus, setup, ((a, None) for a in starts)), ON_THE_START, monitor)
    except FitError:
        return None
    fit = polish(fit, monitor, tolerance=0.25, rounds=3)
    allowed, required = apparatus.instrument.wanted
    wanted = Wanted([part for part in allowed if part in (*_GROSS, *required)], required)
    settled = settle(fit, wanted, monitor, refine=apparatus.refines(fit.problem), law=True).fit
    if suits_filter(settled.problem.setup) and not fit.problem.functions:
        # On few snapshots, a start that is optimised favours slow dynamics.
        settled = held_at(settled, integrated(fit, wanted, monitor), monitor)
    return Candidate(terms, settled)
