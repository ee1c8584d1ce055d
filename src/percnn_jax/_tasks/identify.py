"""Identifying the coefficients of a known equation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from jax.sharding import Mesh

from percnn_jax._data.measurements import Data
from percnn_jax._errors import FitError
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Bounds
from percnn_jax._results.model import NO_STEADY_STATE
from percnn_jax._results.result import Result
from percnn_jax._search.debias import debias, is_biased
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.minima import Beginning, Rival, minima
from percnn_jax._search.profile import scan
from percnn_jax._search.rounds import polish
from percnn_jax._search.rules.refinement import refine_grid, sharpen_switches
from percnn_jax._solver.monitor import Monitor
from percnn_jax._symbolic.parse import Equations
from percnn_jax._tasks.findings.intervals import Intervals
from percnn_jax._tasks.findings.outcome import outcome
from percnn_jax._tasks.findings.rivals import with_rivals
from percnn_jax._tasks.findings.study import with_study
from percnn_jax._tasks.findings.visible import visible
from percnn_jax._tasks.marginal import contest, identified, suits_filter
from percnn_jax._tasks.stated.apparatus import Initial, Refine
from percnn_jax._tasks.stated.instrument import Observe, Parts, Sampling, Sigma
from percnn_jax._tasks.stated.run import Callback, Folder, running
from percnn_jax._tasks.stated.statement import Statement
from percnn_jax._tasks.stated.study import Priors, Texts

_LONG = 32  # Intervals, beyond which a record with open edges goes straight to the filter.


def identify(
    data: Data,
    equations: Equations,
    *,
    guess: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    fixed: Mapping[str, float] | None = None,
    prior: Priors | None = None,
    varying: Sequence[str] = (),
    random: Texts = (),
    derive: Texts = (),
    lumped: Sequence[str] = (),
    steady: bool = False,
    initial: Initial | None = None,
    refine: Refine = 1,
    order: int = 4,
    points: int | Sequence[int] | None = None,
    start_time: float | None = None,
    errors: Parts = "auto",
    sigma: Sigma | None = None,
    sampling: Sampling | None = None,
    observe: Observe | None = None,
    mesh: Mesh | None = None,
    checkpoint: Folder | None = None,
    progress: Callback | None = None,
) -> Result:
    """Estimate an equation's coefficients, with 95% intervals that allow for the initial state.

    Args:
        data: The measurements.
        equations: Text in which each free name is a coefficient, such as `"u_t = D*lap(u) + r*u"`.
            It may have equations for fields that were never measured. `"0 = ..."` is steady.
        guess: Starting values. None is needed, but of `result.rivals` they select the nearest.
        bounds: `(lower, upper)` limits, of which one may be infinite. A diffusivity that has none
            stays above zero. A coefficient that ends on a limit gives a warning.
        fixed: Coefficients whose values are known.
        prior: What is known from elsewhere, as a mean and a standard deviation: `{"k": (3, 0.1)}`.
        varying: Names that are unknown functions, as in `"D(u)"`, `"K(x,y)"`, `"g(t)"` or
            `"r(trajectory)"`. A bare name depends on position. See `result.functions`.
            `"D(group)"` has a value for each label of that condition: see `result.groups`.
        random: Coefficients that scatter between trajectories. Their intervals are then the
            population's. See `result.scatter`.
        derive: Quantities to report with intervals, as in `"speed = 2*sqrt(D*r)"`.
        lumped: Fields that are one number, such as a stirred bath. They may stand in walls.
        steady: Whether each snapshot is a steady state of the equations.
        initial: Fields whose first state is known: a number, an array on the model's grid, or
            text in position and coefficients, such as `"step(x - x0)"`. Or `"steady"` for all.
        start_time: When that state held, if before the first snapshot.
        observe: What is measured, as in `"I = a*u + b*v + c"` or `"M = mean(u)"`. Its free
            names are coefficients.
        refine, points, order, errors, sigma, sampling, mesh, checkpoint, progress: As for `fit`.

    With the `data` of `Data`'s example:

    >>> result = pj.identify(data, "u_t = D*lap(u)")
    >>> [round(end, 2) for end in result.intervals["D"]]
    [0.2, 0.2]
    """
    grid = {"refine": refine, "order": order, "points": points}
    instrument = {"errors": errors, "sigma": sigma, "sampling": sampling, "observe": observe}
    statement = Statement(
        equations,
        guess,
        bounds,
        fixed,
        data=data,
        prior=prior,
        varying=varying,
        random=random,
        derive=derive,
        lumped=lumped,
        steady=steady,
        initial=initial,
        start_time=start_time,
        **grid,
        **instrument,
    )
    setup = statement.set_up(data, mesh, pool=True)
    with running("identify", setup, statement.settings, checkpoint, progress) as monitor:
        result, rivals = _identified(setup, statement, monitor)
    result = replace(result, _written=statement.written)
    return with_rivals(with_study(visible(result, setup), statement.study), rivals, statement)


def _identified(setup: Setup, statement: Statement, monitor: Monitor) -> tuple[Result, list[Rival]]:
    apparatus, beginning = statement.apparatus, statement.beginning(setup)
    filtered = suits_filter(setup) and not apparatus.varying
    # Least squares needs an unknown for each row of an open edge, and the filter none.
    long = filtered and setup.edges and setup.record.intervals > _LONG
    if long and apparatus.refine != "auto" and (starts := beginning.contenders(monitor)):
        start, rivals = contest(starts, beginning, monitor)
        return identified(start, statement, monitor), rivals
    try:
        fit, rivals = minima(beginning, monitor)
    except FitError as error:
        if not setup.steady and not (apparatus.from_rest and not _can_rest(beginning)):
            raise
        raise FitError(NO_STEADY_STATE) from error
    return _finished(sharpen_switches(fit, monitor), statement, monitor, filtered), rivals


def _can_rest(beginning: Beginning) -> bool:
    problem, z = beginning.first
    return bool(np.isfinite(problem.setup.devices.get(problem.quantities(z)[1])).all())


def _finished(fit: Estimate, statement: Statement, monitor: Monitor, filtered: bool) -> Result:
    apparatus = statement.apparatus
    # As in `settle`: where the equation is far off, parts would only hide that.
    far_off = fit.far_off and not apparatus.instrument.wanted.required
    if filtered and not (far_off or fit.problem.setup.window):
        # The filter measures the last grid's error itself. A start that has taken up most of the
        # readings has also taken up their noise, whose fine waves would overstate that error.
        if apparatus.refines(fit.problem) and (apparatus.refine == "auto" or not fit.saturated):
            fit = refine_grid(fit, monitor, finish=False)
        if suits_filter(fit.problem.setup):
            return identified(fit, statement, monitor)
        fit = polish(fit, monitor, tolerance=0.25, rounds=1)  # The grid has outgrown the filter.
    settled = apparatus.settle(scan(fit, monitor), monitor, law=True, judge=True)
    fit = settled.fit
    intervals = Intervals(fit, settled.sizes)
    gaussian = intervals.around(fit)
    if not (fit.far_off or settled.review.failed):
        intervals.profile(monitor)
    profiled = tuple(n for n, ends in intervals.around(fit).items() if ends != gaussian[n])
    if is_biased(fit, intervals.relative_widths, intervals.noise_shares):
        fit = debias(fit, monitor)
    return outcome(
        "identify",
        settled._replace(fit=fit),
        statement.settings,
        monitor,
        coefficients=fit.values | statement.fixed,
        intervals=intervals.around(fit),
        spread=intervals,
        _profiled=profiled,
        warnings=intervals.determinacy.doubts(stated=statement.bounds),
    )
