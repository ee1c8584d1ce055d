"""The choices that need a finished fit: the functions' smoothness, the errors and the grid."""

import math
from dataclasses import replace

from percnn_jax._search.errors.significance import WORTH, Wanted
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.rounds import refit
from percnn_jax._search.rules.errors import choose_errors, is_spoiled
from percnn_jax._search.rules.refinement import refine_grid, with_grid_error
from percnn_jax._search.rules.smoothness import choose_smoothness
from percnn_jax._search.rules.starts import weigh_tied_start
from percnn_jax._solver.monitor import Monitor


def settle(fit: Estimate, wanted: Wanted, monitor: Monitor, *, refine: bool, law: bool) -> Estimate:
    """For a stated `law`, the grid's error and the start's are measured for the intervals."""
    fit = choose_smoothness(fit, monitor)
    fit = refine_grid(fit, monitor) if refine else fit
    if fit.far_off and not wanted.required:  # Gains and offsets would only hide that.
        return fit
    spoiled, corrected = is_spoiled(fit, wanted), None
    if not refine and (law or spoiled):
        fit, _, corrected = with_grid_error(fit, monitor)
    # The grid's own error must not pass for the instrument's.
    gain = fit.independent * math.log(fit.misfit / corrected.misfit) if corrected else 0.0
    corrected = corrected if gain > WORTH else None
    if not (spoiled and is_spoiled(corrected or fit, wanted)):
        return replace(fit, corrected=corrected)

    fit = choose_smoothness(choose_errors(corrected or fit, wanted, monitor, law=law), monitor)
    if corrected:
        corrected = fit
        fit = refit(replace(fit, problem=replace(fit.problem, correction=None)), monitor)
    if refine:
        fit = refine_grid(fit, monitor)
    elif law:
        fit = with_grid_error(fit, monitor)[0]
    fit = replace(fit, corrected=corrected)
    return weigh_tied_start(fit, monitor) if law else fit
