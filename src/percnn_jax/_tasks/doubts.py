"""Reasons not to take a discovered equation for a law."""

from functools import partial

import numpy as np

from percnn_jax._search.candidate import Candidate, Term
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rules.terms import RunnersUp, spell
from percnn_jax._symbolic import library as terms_of
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.subsets import TIE, Support, search
from percnn_jax._tasks.intervals import Intervals

_SLIGHT = 0.02  # A term this small, relative to the rate of change, may be the grid's own error.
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
    if intervals.bounded:
        doubts.append(
            "A diffusivity was held at zero, since the data favour a negative one. That would be "
            "ill-posed, so this equation is not a law."
        )
    return doubts


def structure_doubts(
    best: Candidate, allowed: Support, required: Support, others: RunnersUp, degree: int
) -> list[str]:
    """Misfit, close rivals, better terms outside the library, and terms that could be hiding."""
    setup, terms, doubts = best.fit.problem.setup, best.terms, []
    fields = setup.fields

    def change(support: Support) -> str:
        parts = (("with", support - best.support), ("without", best.support - support))
        return " and ".join(f"{word} {spell(best, part)}" for word, part in parts if part)

    if not best.fit.white:
        doubts.append(
            "No sparse equation from this library fits down to the noise, so this one is an "
            "approximation and not a law. Try a higher degree, more derivatives or other functions."
        )
    if rivals := [support for support, (penalty, _) in others.items() if penalty < TIE]:
        doubts.append(
            f"The structure is uncertain: the equation {change(rivals[0])} may fit as well. "
            "Compare the runners-up. More data or less noise would settle it."
        )

    everything = frozenset(range(len(terms)))
    quadratic, criterion = best.quadratic(everything), best.criterion(len(allowed))
    beyond = everything - allowed
    spatial = frozenset(i for i in beyond if derivative_order(terms[i].expression, fields))
    for extra in (beyond - spatial, spatial):
        wider = search(
            quadratic, criterion, [best.support], allowed | extra, required, eliminate=False
        )
        rival = next(iter(wider))
        shares = dict(zip(sorted(rival), np.abs(quadratic.minimiser(rival))))
        matters = any(shares[i] > _grid_error(best, terms[i]) for i in rival & extra)
        if matters and wider[rival] < wider[best.support] - TIE:
            remedy = (
                "refine the grid or widen the library" if extra is spatial else "widen the library"
            )
            doubts.append(
                f"A term outside the library fits better: the equation {change(rival)}. "
                f"So this one is probably not a law: {remedy}."
            )
    drifts = all(
        terms[i].expression in terms_of.slopes([fields[terms[i].field]], setup.grid.ndim)
        for i in best.support
    )
    if best.support and drifts and not all(setup.grid.periodic):
        doubts.append(
            "The pattern only moves along. So does a steady front of reaction and diffusion, and "
            "these data cannot tell the two apart. Measure it while its shape still changes."
        )
    reactions = set(terms_of.monomials(fields, degree))
    for f, field in enumerate(fields):
        used = {terms[i].expression for i in best.support if terms[i].field == f}
        if degree > 2 and reactions <= used:
            doubts.append(
                f"{field}_t uses every monomial in the library, as a series for another function "
                "would. Try adding functions to the library."
            )

    if absent := sorted(allowed - best.support):
        variance = (best.squares(best) + criterion.floor) / criterion.measurements
        novelty = quadratic.novelty(sorted(best.support), absent)
        hidden = float(np.median(np.sqrt(criterion.price * variance / novelty)))
        if hidden > _HIDDEN:
            doubts.append(
                f"The data are too few or too noisy to rule out further terms: one as large as "
                f"{min(hidden, 10):.0%} of the rate of change could go unseen."
            )
    return doubts


def _grid_error(best: Candidate, term: Term) -> float:
    """The share of this term that the stencils' own error could account for.

    At a wall, or on a front that the grid barely resolves, `lap` errs by `h**2 * lap(lap) / 12`.
    """
    setup = best.fit.problem.setup
    order = partial(derivative_order, fields=setup.fields)
    if order(term.expression) != 4:
        return _SLIGHT
    own = zip((best.terms[i] for i in best.indices), best.coefficients)
    diffusivities = [abs(c) for t, c in own if t.field == term.field and order(t.expression) == 2]
    error = max(diffusivities, default=0.0) * max(setup.grid.spacing) ** 2 / 12
    return max(_SLIGHT, error / term.size)
