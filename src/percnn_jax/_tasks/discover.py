"""Discovering the equation."""

from collections.abc import Sequence
from dataclasses import replace

from jax.sharding import Mesh

from percnn_jax._checks.review import UNEXPLAINED
from percnn_jax._data.measurements import Data
from percnn_jax._discovery.form import positive, rewritten, share
from percnn_jax._discovery.functions import with_function
from percnn_jax._discovery.nearby import Nearby
from percnn_jax._discovery.resolution import on_finer_grid, on_grid_of
from percnn_jax._discovery.terms import Selection, select, with_diffusion
from percnn_jax._results.result import Result
from percnn_jax._search.debias import debias, is_biased
from percnn_jax._solver.monitor import Monitor
from percnn_jax._tasks.discovery import regress
from percnn_jax._tasks.discovery.doubts import noise_doubts, plain_doubt, structure_doubts
from percnn_jax._tasks.discovery.reconstruction import Reconstruction
from percnn_jax._tasks.discovery.reported import findings, regression
from percnn_jax._tasks.discovery.scrutiny import plainest, with_other_errors
from percnn_jax._tasks.discovery.terms import Request
from percnn_jax._tasks.findings.intervals import Intervals
from percnn_jax._tasks.findings.outcome import outcome
from percnn_jax._tasks.settle import examined
from percnn_jax._tasks.stated.apparatus import Apparatus, Initial, Refine
from percnn_jax._tasks.stated.instrument import Observe, Parts, Sampling, Sigma
from percnn_jax._tasks.stated.run import Callback, Folder, running

_WIDE = 0.02  # The bias grows faster with the noise than the intervals, and counts beyond this.


def discover(
    data: Data,
    *,
    refine: Refine = 1,
    degree: int | None = None,
    derivatives: int | None = None,
    functions: Sequence[str] = (),
    library: Sequence[str] | None = None,
    known: regress.Known | None = None,
    diffusion: bool = True,
    grow: bool = True,
    order: int = 4,
    points: int | Sequence[int] | None = None,
    varying: Sequence[str] = (),
    initial: Initial | None = None,
    start_time: float | None = None,
    errors: Parts = "auto",
    sigma: Sigma | None = None,
    sampling: Sampling | None = None,
    observe: Observe | None = None,
    mesh: Mesh | None = None,
    checkpoint: Folder | None = None,
    progress: Callback | None = None,
) -> Result:
    """Find a sparse equation: reconstruct the fields, regress, and let the measurements decide.

    Read `result.warnings`: they say when no equation fits, or when several do.

    Args:
        data: The measurements.
        degree: Of the polynomial reactions. By default 3, and up to 5 on evidence.
        derivatives: The highest order in the library: 1 is advection and 2 diffusion. By default
            2, and up to 4 on evidence.
        functions: Further candidates: `"sin"` for the sine of each field, or terms such as
            `"u/(1 + u)"`.
        library: Your own candidate terms, in place of the default ones.
        known: For each field, terms that are never dropped, such as `{"u": ["lap(u)"]}`.
        diffusion: Whether the Laplacians are candidates.
        grow: Whether further families of terms, a second order in time and unknown functions are
            tried. A stated `degree` or `derivatives` limits those too, and a `library` never grows.
        refine, points, order, varying, initial, start_time: As for `fit`.
        errors, sigma, sampling, observe, mesh, checkpoint, progress: As for `fit`.

    With the `data` of `Data`'s example:

    >>> list(pj.discover(data, library=["u", "u_x", "lap(u)"]).terms["u"])
    ['lap(u)']
    """
    functions = [functions] if isinstance(functions, str) else functions
    request = Request(degree, derivatives, functions, library, known, diffusion, grow)
    instrument = (errors, sigma, sampling, observe)
    apparatus = Apparatus(refine, order, points, varying, initial, start_time, *instrument)
    setup = apparatus.set_up(
        "discover", data, mesh, pool=True, text=str((known, library, functions))
    )
    model = request.polynomial(setup)
    settings = apparatus.settings | request.settings(setup)

    with running("discover", setup, settings, checkpoint, progress) as monitor:
        monitor.stage = "reconstructing"
        start = Reconstruction(request, apparatus, model, monitor).best()
        regressed = regression(start)
        noise = start.candidate.fit.misfit > UNEXPLAINED
        if noise:  # Any law would be one of noise, and a warning says so.
            terms = start.library.without(start.library.allowed - start.library.required)
            start = Nearby(start.candidate, terms)
        if noise or not request.grows:
            selection, plain = select(start, monitor), None
            selection = selection if noise else with_diffusion(selection, monitor)
        else:
            selection = _grown(start, apparatus, monitor)
            plain = plainest(selection, setup, apparatus, monitor)
        closest, selection = selection.best, plain or selection
        best = selection.best
        settled = examined(best.fit, apparatus.instrument.wanted, monitor)
        fit, intervals, doubts = best.fit, Intervals(best.fit, settled.sizes), []
        if not noise:
            widths = intervals.relative_widths
            if (widths > _WIDE).any() or is_biased(fit, widths, intervals.noise_shares):
                fit = debias(fit, monitor)
            doubts += noise_doubts(intervals, fit)
            doubts += [plain_doubt(closest)] if plain else structure_doubts(selection, model.degree)
        plainer = positive(fit, selection.nearby)
        fit = rewritten(share(fit, selection.nearby, monitor), plainer)
        found = findings(selection, fit, intervals, plainer)
        fit = fit if plain else on_grid_of(start.candidate.fit, fit, monitor)
        result = outcome(
            "discover", settled._replace(fit=fit), settings, monitor, warnings=doubts, **found
        )
    metrics = result.metrics | {"regression_terms": regressed["terms"]}
    # Only the reconstruction held data out, so that figure says nothing of this equation.
    metrics["reconstruction_misfit"] = metrics.pop("validation_misfit")
    return replace(result, metrics=metrics, front=regressed["front"])


def _grown(start: Nearby, apparatus: Apparatus, monitor: Monitor) -> Selection:
    first = start.candidate
    # Where a function is missing, terms would only chase it through many refits.
    if first.fit.dense and not first.fit.white and (found := with_function(start, monitor)):
        return with_other_errors(found, first, apparatus, monitor)
    selection = with_diffusion(select(start, monitor), monitor)
    selection = with_other_errors(selection, first, apparatus, monitor)
    selection = on_finer_grid(selection, monitor)
    return with_function(selection.nearby, monitor) or selection
