"""The term that would explain the residuals best, from one tangent for each of a few."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from percnn_jax._guess.ansatz import Ansatz
from percnn_jax._posterior.unknowns import Vector, Weights
from percnn_jax._search.errors.changes import changes_of, unweighted
from percnn_jax._search.estimate import Estimate
from percnn_jax._solver.derivatives import along_weights, tangents
from percnn_jax._symbolic import library
from percnn_jax._symbolic.names import lap
from percnn_jax._symbolic.pde import PDE

_SIGNIFICANT = 30.0  # In squares of the residuals' deviation.


class Missing(NamedTuple):
    field: str
    term: sympy.Expr
    share: float
    """Of the residuals' excess over the noise, that it would explain."""
    shift: Vector
    """Of the first weights' latents, if it were added."""


def missing_term(fit: Estimate) -> Missing | None:
    """Nothing is corrected here, so that a term competes with the instrument's gains."""
    setup, record, devices = fit.problem.setup, fit.record, fit.problem.setup.devices
    probes = [(field, term) for field in setup.fields for term in _probes(fit, field)]
    scale = record.per_field(record.scale)
    residuals = (fit.problem.instrument.values - devices.get(fit.plan.signal)) / scale
    used = np.isfinite(residuals) & record.present
    changes = (changes_of(fit) / scale)[:, used]
    noise = np.broadcast_to(record.per_field(record.noise) / scale, used.shape)[used]
    known = np.vstack([changes.T, np.sqrt(np.mean(noise**2)) * np.eye(len(changes))])
    columns = np.vstack([np.nan_to_num(_responses(fit, probes) / scale)[:, used], residuals[used]])
    columns = np.pad(columns.T, [(0, len(changes)), (0, 0)])
    basis, root = np.linalg.qr(known)
    *novel, left = (columns - basis @ (basis.T @ columns)).T
    sizes = np.sum(np.square(novel), axis=1) + 1e-10 * np.sum(columns[:, :-1] ** 2, axis=0) + 1e-300
    amounts = np.array(novel) @ left / sizes
    best = int(np.argmax(gains := amounts**2 * sizes))
    if gains[best] < _SIGNIFICANT * np.mean(left**2):
        return None
    shift = np.linalg.solve(root, basis.T @ (columns[:, -1] - amounts[best] * columns[:, best]))
    excess = max(left @ left - np.sum(noise**2), gains[best])
    return Missing(*probes[best], float(gains[best] / excess), shift[: fit.z.weights.size])


def _probes(fit: Estimate, field: str) -> list[sympy.Expr]:
    setup, u = fit.problem.setup, sympy.Symbol(field)
    fields = setup.ordinary
    slopes = library.slopes([field], setup.grid.ndim)
    if f"{field}_t" in setup.fields:
        return []
    if field not in fields:  # The rate's equation.
        return [*library.monomials(setup.fields, 1), *library.laplacians(fields)]
    terms = [*library.monomials(fields, 2), u**3, *library.laplacians(fields), lap(u**2), *slopes]
    return [
        *terms,
        *library.products([u], slopes),
        *library.curvatures(field, setup.grid.ndim)[1:2],
    ]


def _responses(fit: Estimate, probes: list[tuple[str, sympy.Expr]]) -> np.ndarray:
    problem, setup = fit.problem, fit.problem.setup
    names = [f"probeθ{index}" for index in range(len(probes))]
    equations = dict.fromkeys(setup.fields, sympy.S.Zero)
    for name, (field, term) in zip(names, probes):
        equations[field] += sympy.Symbol(name) * term
    weights = Weights.scalars(dict.fromkeys(names, 1.0), {}, 1.0)
    extra = Ansatz(PDE(equations, setup.grid), weights, np.zeros(len(names)))
    wider = replace(fit, problem=replace(problem, ansatz=Ansatz.sum([problem.ansatz, extra])))
    flat = np.append(setup.devices.get(fit.z.weights), extra.guess)
    z = fit.z._replace(weights=setup.devices.put(flat))
    posterior = unweighted(wider)
    steps = along_weights(posterior, z, np.eye(len(flat))[-len(names) :])
    return np.array(setup.devices.get(tangents(posterior, z, steps)), float)
