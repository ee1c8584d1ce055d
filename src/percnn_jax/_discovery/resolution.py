"""Keeping the grid's own error out of the equation. Row: equations/modified-kdv.

A wide library has a term for that error too. So where it matters, the terms are chosen and fitted
on a grid twice as fine, and only then brought back to the grid that the user asked for.
"""

import math
from dataclasses import replace

from percnn_jax._discovery.candidate import Candidate
from percnn_jax._discovery.nearby import Nearby
from percnn_jax._discovery.terms import Selection, select
from percnn_jax._search.decide import decide
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.residuals import whitened
from percnn_jax._search.rounds import holding, polish
from percnn_jax._search.rules.refinement import with_grid_error
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.subsets import TIE

_MOST_POINTS = 5000  # Beyond, a finer grid would take longer than all that went before.
_SLIGHT = 0.1  # A term this small, relative to the rate of change, raises suspicion.


def on_finer_grid(selection: Selection, monitor: Monitor) -> Selection:
    """The same with the grid's error measured, unless a finer grid fits better."""
    best, nearby = selection.best, selection.nearby
    if not _is_coarse(best.fit):
        return selection
    measured, fine, _ = with_grid_error(best.fit, monitor)
    if fine is None:
        return selection
    best = replace(best, fit=measured)
    kept = selection._replace(nearby=nearby.around(best))
    slight = any(abs(v) < _SLIGHT * nearby.columns.size(c) for c, v in best.equation.items())
    grown = not best.support <= nearby.library.standard
    if not (slight or grown or measured.plan.summary.correlations.any()):
        return kept
    changed = [whitened(best.posterior, each.plan.signal) for each in (measured, fine)]
    ours, theirs = measured.problem.setup.devices.get(changed)
    criterion, total = best.criterion, best.squares(best)
    if criterion(total + float(((ours - theirs) ** 2).sum())) < criterion(total) + TIE:
        return kept
    monitor.stage = "refining the grid"
    other = Candidate(best.terms, polish(fine, monitor, tolerance=0.5, rounds=2))
    chosen = select(Nearby(other, nearby.library, nearby.hints), monitor)
    saved = nearby.price(best.terms) - nearby.price(chosen.best.terms)
    text = f"Choose the terms on {' × '.join(map(str, fine.problem.setup.grid.shape))} points"
    # With the same terms, the finer grid's numbers are the better ones unless it fits worse.
    saved += TIE
    better = decide(monitor, "resolution", text, *best.against(chosen.best, saved))
    return chosen if better else kept


def on_grid_of(coarse: Estimate, fit: Estimate, monitor: Monitor) -> Estimate:
    """This fit's equation, with its numbers, on the other's grid. The fit itself if that fails."""
    setup, ansatz = coarse.problem.setup, fit.problem.ansatz
    if fit.problem.setup.grid == setup.grid or fit.z.fields.keys() != coarse.z.fields.keys():
        return fit
    z = coarse.z._replace(weights=fit.z.weights)
    problem = replace(coarse.problem, ansatz=ansatz.on(setup), errors=fit.problem.errors)
    problem = holding(problem, setup.devices.get(fit.z.weights))
    other = Estimate.at(problem, z, coarse.horizon, coarse.plan.cheap)
    if not (other and other.complete):
        return fit
    other = polish(replace(other, validation=fit.validation), monitor, tolerance=0.5, rounds=2)
    return other if other.white or not fit.white else fit


def _is_coarse(fit: Estimate) -> bool:
    setup = fit.problem.setup
    return setup.grid.shape == setup.data.shape and math.prod(setup.grid.shape) <= _MOST_POINTS
