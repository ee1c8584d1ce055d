"""Discovering the equation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jax.sharding import Mesh

from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._guess.ansatz import linear_pde
from percnn_jax._guess.polynomial import Polynomial, check_degree
from percnn_jax._search.debias import debias, is_biased
from percnn_jax._search.rules.fronts import ceiling
from percnn_jax._search.rules.polynomial import advection, no_source
from percnn_jax._search.rules.terms import select
from percnn_jax._symbolic import library as terms_of
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.printing import to_terms, to_text
from percnn_jax._tasks import regress
from percnn_jax._tasks.apparatus import Apparatus, Initial, Refine
from percnn_jax._tasks.doubts import noise_doubts, structure_doubts
from percnn_jax._tasks.instrument import Observe, Parts, Sampling, Sigma
from percnn_jax._tasks.intervals import Intervals
from percnn_jax._tasks.outcome import UNEXPLAINED, outcome
from percnn_jax._tasks.result import Result
from percnn_jax._tasks.run import Callback, Folder, running
from percnn_jax._tasks.starts import fit_polynomial
from percnn_jax._tasks.terms import first_candidate, merged, term_findings

_WIDE = 0.02  # The bias grows faster with the noise than the intervals, and counts beyond this.


def discover(
    data: Data,
    *,
    refine: Refine = 1,
    degree: int = 3,
    derivatives: int = 2,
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
        degree: Of the polynomial reactions in the library.
        derivatives: The highest order in the library: 1 is advection and 2 diffusion; up to 4.
        functions: Further candidates: `"sin"` for the sine of each field, or terms such as
            `"u/(1 + u)"`.
        library: Your own candidate terms, in place of the default ones.
        known: For each field, terms that are never dropped, such as `{"u": ["lap(u)"]}`.
        diffusion: Whether the Laplacians are candidates.
        refine, points, order, varying, initial, start_time: As for `fit`.
        errors, sigma, sampling, observe, mesh, checkpoint, progress: As for `fit`.
    """
    check_degree(degree)
    if derivatives not in range(5):
        raise InputError(f"Expected derivatives from 0 to 4, got {derivatives!r}.")
    instrument = (errors, sigma, sampling, observe)
    apparatus = Apparatus(refine, order, points, varying, initial, start_time, *instrument)
    setup = apparatus.set_up("discover", data, mesh)
    data, fields = setup.data, setup.fields
    kept = regress.known_terms(known, fields)
    functions = [functions] if isinstance(functions, str) else list(functions)
    settings = apparatus.settings | {
        "degree": degree,
        "derivatives": derivatives,
        "functions": functions,
        "library": library and list(map(str, library)),
        "known": {field: sorted(map(to_text, own)) for field, own in zip(fields, kept) if own},
        "diffusion": diffusion,
        "grow": grow,
    }
    diffusion = diffusion and derivatives >= 2
    options: Any = {"degree": degree, "derivatives": derivatives, "diffusion": diffusion}
    given = terms_of.listed(library, fields) if library else None
    bases = [given or terms_of.standard(field, fields, data.ndim, **options) for field in fields]
    candidates = merged(bases, [terms_of.applied(functions, fields)] * len(fields), kept)
    linear_pde(fields, setup.grid, candidates)  # Refuses bad terms before any training.
    highest = max(derivative_order(term, fields) for own in candidates for term in own)

    with running("discover", setup, settings, checkpoint, progress) as monitor:
        monitor.stage = "reconstructing"
        model = Polynomial(setup, degree, diffusion, derivatives=highest)
        dense = fit_polynomial(model, apparatus, [ceiling, advection, no_source], monitor)
        dense = apparatus.settle(dense, monitor)
        start, regression, (seed, allowed, required) = first_candidate(dense, candidates, kept)
        noise = dense.misfit > UNEXPLAINED  # Any law would be one of noise, and a warning says so.
        seeds, allowed = ([], required) if noise else ([seed], allowed)
        best, others = select(start, seeds, allowed, required, monitor)
        fit, intervals, doubts = best.fit, Intervals(best.fit), []
        if not noise:
            widths = intervals.relative_widths
            fit = debias(fit, monitor) if (widths > _WIDE).any() or is_biased(fit, widths) else fit
            doubts += noise_doubts(intervals, fit)
            doubts += structure_doubts(best, allowed, required, others, degree)
        findings = term_findings(best, intervals.around(fit).values(), others)
        result = outcome("discover", fit, settings, monitor, warnings=doubts, **findings)
    before = dict(zip(setup.names, map(to_terms, regression.equations.values())))
    metrics = result.metrics | {"regression_terms": before}
    # Only the reconstruction held data out, so that figure says nothing of this equation.
    metrics["reconstruction_misfit"] = metrics.pop("validation_misfit")
    return replace(result, metrics=metrics, front=dict(zip(setup.names, regression.front.values())))
