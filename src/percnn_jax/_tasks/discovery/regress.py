"""Sparse regression on a reconstruction: the second stage of discovery."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
import sympy

from percnn_jax._errors import InputError
from percnn_jax._guess.ansatz import Terms
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.tables import for_trajectory
from percnn_jax._results.model import Model
from percnn_jax._results.result import Result
from percnn_jax._symbolic import library as terms_of
from percnn_jax._symbolic.evaluate import Evaluator
from percnn_jax._symbolic.printing import to_terms, to_text
from percnn_jax._symbolic.stridge import Candidate, knee, pareto_front

Known = Mapping[str, Sequence[str]]

_FRAMES = 12
_ROWS = 40_000


@dataclass(frozen=True)
class Regression:
    """A sparse equation. `identify(data, r.template, guess=r.guess)` fine-tunes it."""

    equations: dict[str, sympy.Expr]
    template: dict[str, str]
    """The equations with a name for each coefficient."""
    guess: dict[str, float]
    front: dict[str, list[tuple[int, float]]]
    """For each field, the Pareto front: numbers of terms, and relative errors."""


def sparse_regression(
    result: Result, *, library: Sequence[str] | None = None, known: Known | None = None
) -> Regression:
    """Run STRidge on the fine fields that `fit` reconstructed, and take the Pareto front's knee.

    Args:
        result: From `fit`.
        library: Candidate terms. By default they are the terms of the result's own equations.
        known: For each field, terms that are never dropped. By default, its diffusion.

    With the `data` of `Data`'s example:

    >>> regression = pj.sparse_regression(pj.fit(data, degree=1))
    >>> regression.template
    {'u': 'c_0*(lap(u))'}
    """
    if result.data is None:
        raise InputError("Sparse regression needs a result with measurements, such as fit's.")
    fields = result._model.rhs.fields
    terms = [terms_of.listed(library or list(own), fields) for own in result.terms.values()]
    kept = known_terms(known, fields)
    terms = [list(dict.fromkeys([*own, *extra])) for own, extra in zip(terms, kept)]
    columns, rates = sample(result._model, result.data.t, terms)
    spared = with_diffusion(kept, terms, fields) if known is None else kept
    return summarise(fields, terms, fronts(columns, rates, terms, spared))


def with_diffusion(kept: Terms, terms: Terms, fields: Sequence[str]) -> Terms:
    """The kept terms, and each field's own Laplacian where it is a candidate."""
    laplacians = terms_of.laplacians(fields)
    return [[*some, *{lap} & set(own)] for some, own, lap in zip(kept, terms, laplacians)]


def known_terms(
    known: Known | None, fields: Sequence[str], inputs: Collection[str] = ()
) -> list[list[sympy.Expr]]:
    if not isinstance(known or {}, Mapping) or set(known or {}) - set(fields):
        raise InputError(
            f"Expected known terms as {{field: [term, ...]}}, for {', '.join(fields)}; "
            f"got {known!r}."
        )
    return [terms_of.listed((known or {}).get(field, ()), fields, inputs) for field in fields]


def sample(
    model: Model, times: np.ndarray, pool: Terms
) -> tuple[dict[sympy.Expr, np.ndarray], np.ndarray]:
    """Each term that stays finite, and the rates `(field, row)`, at random points of the model."""
    terms = list(dict.fromkeys(term for own in pool for term in own))
    assert model.rhs.grid is not None
    evaluator = Evaluator(model.rhs.grid, model.rhs.fields)
    points = model.points

    @program
    def rows(u: jax.Array, t: jax.Array, chosen: jax.Array, trajectory: int) -> list[jax.Array]:
        params = for_trajectory(model.params, trajectory)
        arrays = evaluator.columns(terms, u, t, params), model.rhs(params, u, t)
        return [array.reshape(len(array), -1)[:, chosen] for array in arrays]

    random, samples, trajectories = np.random.default_rng(0), [], np.unique(model.trajectories)
    for trajectory in trajectories:
        # The initial state is the least certain, as no dynamics have smoothed it yet.
        start = model.times[model.trajectories == trajectory][0]
        moments = np.linspace(start, times[-1], math.ceil(_FRAMES / len(trajectories)) + 1)[1:]
        with precision(double=True):
            for u, t in zip(model.trajectory(moments, trajectory), moments):
                chosen = random.permutation(points)[: _ROWS // _FRAMES]
                samples.append(rows(u.astype(float), t, chosen, trajectory))
    columns, rates = (np.hstack([np.asarray(a, float) for a in arrays]) for arrays in zip(*samples))
    return {term: row for term, row in zip(terms, columns) if np.isfinite(row).all()}, rates


def fronts(
    columns: Mapping[sympy.Expr, np.ndarray],
    rates: Iterable[np.ndarray],
    terms: Terms,
    known: Terms,
) -> list[list[Candidate]]:
    if bad := [term for own in terms for term in own if term not in columns]:
        raise InputError(f"{to_text(bad[0])} is not finite on these fields. Leave that term out.")
    return [
        pareto_front(np.array([columns[term] for term in own]), rate, [own.index(k) for k in kept])
        for own, rate, kept in zip(terms, rates, known)
    ]


def summarise(
    fields: Sequence[str], terms: Terms, fronts: Sequence[Sequence[Candidate]]
) -> Regression:
    equations, template, curves = {}, {}, {}
    guess: dict[str, float] = {}
    for field, own, front in zip(fields, terms, fronts):
        chosen = knee(front)
        equations[field] = sympy.Add(
            *(float(chosen.coefficients[j]) * own[j] for j in chosen.support)
        )
        named = {
            f"c_{len(guess) + i}": pair for i, pair in enumerate(to_terms(equations[field]).items())
        }
        template[field] = " + ".join(f"{name}*({term})" for name, (term, _) in named.items()) or "0"
        guess |= {name: value for name, (_, value) in named.items()}
        curves[field] = [(len(candidate.support), candidate.error) for candidate in front]
    return Regression(equations, template, guess, curves)
