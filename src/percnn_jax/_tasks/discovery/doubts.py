"""Reasons not to take a discovered equation for a law."""

from dataclasses import replace
from functools import partial

import numpy as np

from percnn_jax._discovery.candidate import Candidate, Support
from percnn_jax._discovery.columns import Column
from percnn_jax._discovery.nearby import Nearby, Ranked
from percnn_jax._discovery.terms import Selection, spell
from percnn_jax._search.estimate import Estimate
from percnn_jax._symbolic import library as terms_of
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.families import STANDARD
from percnn_jax._symbolic.subsets import TIE
from percnn_jax._tasks.discovery.rivals import separating
from percnn_jax._tasks.findings.intervals import Intervals

_SLIGHT = 0.02  # A term this small, relative to the rate of change, may be the grid's own error.
_SMALL = 0.1  # A term that adds little to an equation, relative to the rate of change.
_HIDDEN = 0.25  # Warn if a term this large, relative to the rate of change, could go unseen.
_DROWNED = 0.45  # The misfit at which the noise is half as large as the signal.


def noise_doubts(intervals: Intervals, unbiased: Estimate) -> list[str]:
    """The fitted initial state explains more noise where ripples last, which biases the choice."""
    fit, doubts = intervals.fit, []
    before, after = (np.array([*each.values.values()]) for each in (fit, unbiased))
    shifted = np.abs(after - before) > np.maximum(intervals.reach, _SLIGHT * np.abs(after))
    if fit.white and (fit.misfit > _DROWNED or shifted.any()):
        doubts.append(
            "The noise is heavy enough to bias the choice of terms, above all against diffusion. "
            "Take this equation as a hypothesis, and test it with identify on further data."
        )
    if any("κ" not in name for name in intervals.determinacy.bounded):
        doubts.append(
            "A diffusivity was held at zero, since the data favour a negative one. That would be "
            "ill-posed, so this equation is not a law."
        )
    if any("κ" in name for name in intervals.determinacy.bounded):
        doubts.append(
            "A constant inside a term ended on the limit of its range, so that term probably "
            "stands in for another."
        )
    return doubts


def structure_doubts(selection: Selection, degree: int) -> list[str]:
    """Misfit, close rivals, better terms outside the library, and terms that could be hiding."""
    (nearby, (chosen, *others)), best = selection, selection.best
    setup, doubts = best.fit.problem.setup, []
    fields = setup.ordinary
    if not best.fit.white:
        doubts.append(
            "No equation in reach fits down to the noise, so this one is an approximation and not "
            f"a law. The closest came from {_families(best)}. "
            "A field may be missing, or the grid too coarse; or add terms of your own."
        )
    if rival := next((each for each in others if _is_rival(nearby, chosen, each)), None):
        doubts.append(
            f"The structure is uncertain: the data cannot tell this equation from the one "
            f"{_change(nearby, rival.support)}. To tell them apart, measure "
            f"{separating(nearby, rival)}."
        )
    if term := best.function:
        if "t" in term.arguments and len(term.arguments) > 1:
            doubts.append(
                f"No formula was found for {term.function}, a function of time and position. It "
                "may be a forcing that was not measured, or make up for a missing field or term."
            )
        return doubts
    doubts += _outside(nearby)
    drifts = all(t.expression in terms_of.slopes(fields, setup.grid.ndim) for t in best.terms)
    if best.terms and drifts and not all(setup.grid.periodic):
        doubts.append(
            "The pattern only moves along. So does a steady front of reaction and diffusion, and "
            "these data cannot tell the two apart. Measure it while its shape still changes."
        )
    reactions = set(terms_of.monomials(fields, degree))
    for f, field in enumerate(fields):
        if degree > 2 and reactions <= {t.expression for t in best.terms if t.field == f}:
            doubts.append(
                f"{field}_t uses every monomial in the library, as a series for another function "
                "would. Try adding functions to the library."
            )
    if (hidden := _hidden(nearby)) > _HIDDEN:
        doubts.append(
            f"The data are too few or too noisy to rule out further terms: one as large as "
            f"{min(hidden, 10):.0%} of the rate of change could go unseen."
        )
    return doubts


def plain_doubt(closest: Candidate) -> str:
    return (
        "Other equations fit more closely, but none forecasts clearly better than this plain one. "
        "So it is a description and not a law. The closest fit came from "
        f"{_families(closest)}. More snapshots would tell the terms from the errors."
    )


def _is_rival(nearby: Nearby, chosen: Ranked, other: Ranked) -> bool:
    """Among hundreds of terms, chance lets a small one nearly pay, so that must come closer."""
    added = (
        abs(v) / nearby.columns.size(c)
        for c, v in other.equation.items()
        if c.term not in chosen.support
    )
    trifling = other.support > chosen.support and max(added) < _SMALL
    return other.score < chosen.score + (TIE / 3 if trifling else TIE)


def _families(candidate: Candidate) -> str:
    families = dict.fromkeys(term.family for term in candidate.terms if term.family != STANDARD)
    return " with ".join(families) or "the standard library"


def _change(nearby: Nearby, support: Support) -> str:
    own = nearby.candidate.support
    parts = (("with", support - own), ("without", own - support))
    return " and ".join(f"{word} {spell(part, nearby)}" for word, part in parts if part)


def _outside(nearby: Nearby) -> list[str]:
    """Where the library was kept from growing: whether it should have."""
    best, library = nearby.candidate, nearby.library
    if not (beyond := library.beyond if best.fit.dense else library.beyond & library.probes):
        return []
    model = nearby.model(library.standard | best.support | beyond)[0]
    rival = next(replace(nearby, library=replace(library, exclusive=beyond)).ranked(model))
    added = {c: v / nearby.columns.size(c) for c, v in rival.equation.items() if c.term in beyond}
    matters = any(abs(share) > _grid_error(nearby, column) for column, share in added.items())
    if not (matters and rival.score < nearby.score(best) - TIE):
        return []
    return [
        f"A term outside the library fits better: the equation {_change(nearby, rival.support)}. "
        "So this one is probably not a law: let the library grow, or refine the grid."
    ]


def _hidden(nearby: Nearby) -> float:
    """The size, relative to the rate of change, at which a typical standard term would pay."""
    best, library = nearby.candidate, nearby.library
    model = nearby.model(library.standard | best.support)[0]
    criterion = best.criterion
    absent = [i for i, column in enumerate(model.columns) if column.term not in best.support]
    if not absent:
        return 0.0
    sizes = np.array([nearby.columns.size(model.columns[i]) for i in absent])
    novelty = model.quadratic.novelty(model.subset(best.equation))[absent] * sizes**2
    variance = (best.squares(best) + criterion.floor) / criterion.measurements
    return float(np.median(np.sqrt(criterion.price(len(library.standard)) * variance / novelty)))


def _grid_error(nearby: Nearby, column: Column) -> float:
    """The share of this term that the stencils' own error could account for.

    At a wall, or on a front that the grid barely resolves, `lap` errs by `h**2 * lap(lap) / 12`.
    """
    setup, term = nearby.columns.setup, column.term
    order = partial(derivative_order, fields=setup.fields)
    if order(term.expression) != 4:
        return _SLIGHT
    own = ((c.term, value) for c, value in nearby.candidate.equation.items())
    diffusivities = [abs(v) for t, v in own if t.field == term.field and order(t.expression) == 2]
    error = max(diffusivities, default=0.0) * max(setup.grid.spacing) ** 2 / 12
    return max(_SLIGHT, error / nearby.columns.size(column))
