"""Identifying the coefficients of a known equation."""

from collections.abc import Mapping, Sequence

from jax.sharding import Mesh
from numpy.typing import ArrayLike

from percnn_jax._data.measurements import Data
from percnn_jax._posterior.unknowns import Bounds
from percnn_jax._search.debias import debias, is_biased
from percnn_jax._search.rounds import polish
from percnn_jax._search.rules.fronts import ceiling
from percnn_jax._search.search import search
from percnn_jax._symbolic.parse import Equations
from percnn_jax._tasks.intervals import Intervals
from percnn_jax._tasks.outcome import outcome
from percnn_jax._tasks.result import Result
from percnn_jax._tasks.run import Callback, Folder, running, set_up
from percnn_jax._tasks.statement import Statement


def identify(
    data: Data,
    equations: Equations,
    *,
    guess: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    fixed: Mapping[str, float] | None = None,
    varying: Sequence[str] = (),
    initial: Mapping[str, ArrayLike] | None = None,
    refine: int = 1,
    order: int = 4,
    mesh: Mesh | None = None,
    checkpoint: Folder | None = None,
    progress: Callback | None = None,
) -> Result:
    """Estimate an equation's coefficients, with 95% intervals that allow for the initial state.

    Args:
        data: The measurements.
        equations: Text in which each free name is a coefficient, such as `"u_t = D*lap(u) + r*u"`.
            It may have equations for fields that were never measured.
        guess: Starting values, and no more than that. Others are found from the data.
        bounds: `(lower, upper)` limits, of which one may be infinite. A diffusivity that has none
            stays above zero. A coefficient that ends on a limit gives a warning.
        fixed: Coefficients whose values are known.
        varying: Coefficients to learn as smooth functions of position, into `result.params`.
        initial: Fields whose state at the first time is known exactly: a number, or an array on
            the model's grid.
        refine, order, mesh, checkpoint, progress: As for `fit`.
    """
    statement = Statement(equations, guess, bounds, fixed, varying, initial)
    setup = set_up("identify", data, statement.fields(data), refine, order, mesh)
    settings = {"refine": int(refine), "order": int(order)} | statement.settings
    with running("identify", setup, settings, checkpoint, progress) as monitor:
        fit = search(statement.guesses(setup), [ceiling], monitor)
        fit = polish(fit, monitor, tolerance=0.25, rounds=3)
        intervals = Intervals(fit)
        if is_biased(fit, intervals.relative_widths):
            fit = debias(fit, monitor)
        return outcome(
            "identify",
            fit,
            settings,
            monitor,
            coefficients=fit.values | statement.fixed,
            intervals=intervals.around(fit),
            warnings=intervals.doubts(stated=statement.bounds),
        )
