"""Discovering the equation."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import sympy
from jax.sharding import Mesh

from percnn_jax._data.measurements import Data
from percnn_jax._errors import InputError
from percnn_jax._symbolic import library as terms_of
from percnn_jax._symbolic.calculus import derivative_order, vanishes_with
from percnn_jax._symbolic.names import usable_names
from percnn_jax._symbolic.printing import to_terms, to_text
from percnn_jax._symbolic.stridge import knee
from percnn_jax._symbolic.subsets import Support
from percnn_jax._tasks import regress
from percnn_jax._tasks.dense import Terms, linear_pde
from percnn_jax._tasks.doubts import find_doubts, noise_doubts
from percnn_jax._tasks.equation import Equation, Term
from percnn_jax._tasks.intervals import intervals, relative_widths
from percnn_jax._tasks.job import Callback, Folder, Job, checked
from percnn_jax._tasks.reconstruct import check_degree, fit_dense
from percnn_jax._tasks.result import Result
from percnn_jax._tasks.selection import RunnersUp, select
from percnn_jax._tasks.verdict import UNEXPLAINED
from percnn_jax._training.calibrate import Estimate
from percnn_jax._training.debias import debias, outweighs

_WIDE = 0.02  # The bias grows faster with the noise than the intervals, and counts beyond this.


def discover(
    data: Data,
    *,
    refine: int = 1,
    degree: int = 3,
    derivatives: int = 2,
    functions: Sequence[str] = (),
    library: Sequence[str] | None = None,
    known: regress.Known | None = None,
    diffusion: bool = True,
    order: int = 4,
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
        refine, order, mesh, checkpoint, progress: As for `fit`.
    """
    check_degree(degree)
    if derivatives not in range(5):
        raise InputError(f"Expected derivatives from 0 to 4, got {derivatives!r}.")
    fields = usable_names(checked(data).fields)
    kept = regress.known_terms(known, fields)
    functions = [functions] if isinstance(functions, str) else list(functions)
    settings = {
        "refine": refine,
        "order": order,
        "degree": degree,
        "derivatives": derivatives,
        "functions": functions,
        "library": library and list(map(str, library)),
        "known": {field: sorted(map(to_text, own)) for field, own in zip(fields, kept) if own},
        "diffusion": diffusion,
    }
    job = Job("discover", data, settings, mesh=mesh, checkpoint=checkpoint, progress=progress)
    diffusion = diffusion and derivatives >= 2
    standard = partial(
        terms_of.standard, degree=degree, derivatives=derivatives, diffusion=diffusion
    )
    candidates = _candidates(job, standard, library, functions, kept)
    highest = max(derivative_order(term, fields) for own in candidates for term in own)

    job.monitor.stage = "reconstructing"
    estimate, dense = fit_dense(job, [], degree=degree, diffusion=diffusion, derivatives=highest)

    probes = [terms_of.probes(field, fields, data.ndim, degree) for field in fields]
    for f in dense.vanishing if estimate.follows else ():
        # Ahead of a front, a source term does nothing that the initial state cannot.
        for own in (candidates[f], probes[f]):
            own[:] = [term for term in own if term in kept[f] or vanishes_with(term, fields[f])]
    pool = [list(dict.fromkeys(chain(*own))) for own in zip(candidates, dense.terms, probes)]
    columns, rates = regress.sample(job.model(estimate), data.t, pool)
    spared = regress.with_diffusion(kept, candidates, fields)
    fronts = regress.fronts(columns, rates, candidates, spared)
    regression = regress.summarise(fields, candidates, fronts)

    terms = _sized(job, pool, columns)
    places = {term[:2]: index for index, term in enumerate(terms)}

    def indices(equations: Terms) -> list[int]:
        return [places[f, term] for f, own in enumerate(equations) for term in own]

    allowed, required = frozenset(indices(candidates)), frozenset(indices(kept))
    knees = [[own[j] for j in knee(front).support] for own, front in zip(candidates, fronts)]
    start = Equation(job, terms, indices(dense.terms), estimate, products=0)
    if estimate.misfit > UNEXPLAINED:  # Any law would be one of noise, and the verdict says so.
        best, others = select(start, [], required, required)
        final, doubts = best.estimate, []
    else:
        best, others = select(start, [frozenset(indices(knees))], allowed, required)
        final = _unbiased(best)
        doubts = noise_doubts(best, final) + find_doubts(best, allowed, required, others, degree)
    return _result(best, final, others, regression, doubts)


def _candidates(
    job: Job,
    standard: Callable[..., list[sympy.Expr]],
    library: Sequence[str] | None,
    functions: Sequence[str],
    kept: Terms,
) -> list[list[sympy.Expr]]:
    fields, ndim, candidates = job.fields, job.grid.ndim, []
    for field, own in zip(fields, kept):
        base = terms_of.listed(library, fields) if library else standard(field, fields, ndim)
        candidates.append(list(dict.fromkeys([*base, *terms_of.applied(functions, fields), *own])))
    linear_pde(fields, job.grid, candidates)  # Refuses bad terms before any training.
    return candidates


def _sized(job: Job, pool: Terms, columns: Mapping[sympy.Expr, np.ndarray]) -> list[Term]:
    rates = job.record.rate * job.record.scale
    return [
        Term(f, term, rates[f] / (np.sqrt(np.mean(columns[term] ** 2)) or 1.0))
        for f, own in enumerate(pool)
        for term in own
        if term in columns
    ]


def _unbiased(best: Equation) -> Estimate:
    widths = relative_widths(best.estimate, best.marginal)
    biased = (widths > _WIDE).any() or outweighs(best.estimate, widths)
    return debias(best.estimate, best.job.monitor) if biased else best.estimate


def _result(
    best: Equation,
    estimate: Estimate,
    others: RunnersUp,
    regression: regress.Regression,
    doubts: Sequence[str],
) -> Result:
    names = best.job.data.fields

    def by_field(indices: Iterable[int], values: Iterable[Any]) -> dict[str, dict[sympy.Expr, Any]]:
        table: dict[str, dict[sympy.Expr, Any]] = {name: {} for name in names}
        for index, value in zip(indices, values):
            table[names[best.terms[index].field]][best.terms[index].expression] = value
        return table

    def texts(support: Support, values: np.ndarray) -> dict[str, str]:
        table = by_field(sorted(support), values.tolist()).items()
        return {f: to_text(sympy.Add(*(c * t for t, c in own.items())), 4) for f, own in table}

    spans = by_field(best.indices, intervals(estimate, best.marginal)).items()
    result = best.job.result(
        estimate,
        named=(),
        warnings=doubts,
        term_intervals={f: {to_text(t): span for t, span in own.items()} for f, own in spans},
        alternatives=[
            {"equations": texts(support, values), "penalty": penalty}
            for support, (penalty, values) in others.items()
        ],
        front=dict(zip(names, regression.front.values())),
    )
    before = dict(zip(names, map(to_terms, regression.equations.values())))
    metrics = result.metrics | {"regression_terms": before}
    # Only the reconstruction held data out, so that figure says nothing of this equation.
    metrics["reconstruction_misfit"] = metrics.pop("validation_misfit")
    return replace(result, metrics=metrics)
