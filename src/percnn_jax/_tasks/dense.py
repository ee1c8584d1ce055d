"""The default model: diffusion, and a Π-block multiplied out to one channel for each monomial."""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import sympy
from scipy import ndimage
from scipy.linalg import block_diag

from percnn_jax._models.polynomial import exponents, times_affine
from percnn_jax._numerics.grid import Grid
from percnn_jax._symbolic import library
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks.job import Job
from percnn_jax._training.record import Record
from percnn_jax._training.weak_form import least_squares
from percnn_jax._training.weights import Weights

Terms = Sequence[Sequence[sympy.Expr]]
"""The terms of each field's equation."""

_SPREAD = 10.0  # Terms cancel, so each may be this many times the net rate of change.
_LOG_SPREAD = 3.0  # The prior width of a diffusivity's logarithm.


def coefficient(field: int, term: int) -> str:
    return f"θ{field}θ{term}"


def linear_pde(fields: Sequence[str], grid: Grid, terms: Terms) -> tuple[PDE, list[str]]:
    """The sum of the terms, each with a coefficient of its own, and those coefficients' names."""
    names = [[coefficient(f, j) for j in range(len(own))] for f, own in enumerate(terms)]
    equations = (sympy.Add(*map(sympy.Mul, map(sympy.Symbol, n), t)) for n, t in zip(names, terms))
    return PDE(dict(zip(fields, equations)), grid), [name for own in names for name in own]


def pattern_length(job: Job) -> float:
    """The length over which the fields curve by their own size."""
    record = job.record
    states = record.filled[:, :: math.ceil(record.intervals / 8)] / record.per_field(record.scale)
    curvature = sum(
        ndimage.correlate1d(states, [1, -2, 1], axis, mode="nearest") / step**2
        for axis, step in enumerate(job.data.spacing, 3)
    )
    domain = max(upper - lower for lower, upper in job.data.extent)
    square = float(np.mean(np.square(curvature)[:, :, record.measured]))
    return min(domain, (square + 1e-300) ** -0.25)


def diffusivity(job: Job) -> float:
    """The diffusivity that alone would change the fields as fast as they do change."""
    return job.record.rate * pattern_length(job) ** 2


@dataclass(frozen=True, eq=False)
class Dense:
    terms: list[list[sympy.Expr]]
    weights: Weights
    advection: bool
    tensor: bool
    """Whether diffusion may differ by axis, and one field's curvature may move another."""
    vanishing: Collection[int]
    """The fields whose terms all vanish with them, so that empty space stays empty."""

    @classmethod
    def of(
        cls,
        job: Job,
        *,
        degree: int,
        diffusion: bool,
        advection: bool,
        tensor: bool = False,
        derivatives: int = 2,
        vanishing: Collection[int] = (),
    ) -> "Dense":
        """Polynomials are centred and scaled, so that the prior is the same in any units."""
        record, fields, length = job.record, job.fields, pattern_length(job)
        terms, parts = [], []
        for f, field in enumerate(fields):
            own = library.laplacians([field]) if diffusion else []
            own = library.curvatures(field, job.grid.ndim) if tensor else own
            own += library.higher_derivatives(field, job.grid.ndim, derivatives)
            names = (coefficient(f, j) for j in itertools.count())
            for term, name in zip(own, names):
                order = derivative_order(term, fields)
                size = record.rate * length**order
                if order == max(derivatives, 2) and order % 2 == 0:
                    # The highest derivative must damp the finest waves.
                    bounds = (0.0, math.inf) if order == 2 else (-math.inf, 0.0)
                    parts.append(Weights.scalars({name: size}, {name: bounds}, _LOG_SPREAD))
                else:
                    parts.append(Weights.scalars({name: size}, {}, _SPREAD))
            if f in vanishing:
                lower = library.monomials(fields, degree - 1)
                polynomials = library.products([sympy.Symbol(field)], lower)
                bases = [_centred(record, degree - 1) / (2 * record.scale[f])]
            else:
                polynomials, bases = library.monomials(fields, degree), [_centred(record, degree)]
            carried = [f] if f in vanishing else range(len(fields))
            for g in [g for g in carried if tensor and g != f]:
                polynomials += library.laplacians([fields[g]])
                bases.append(np.array([[length**2 / record.scale[g]]]))
            for g in carried if advection else ():
                for slope in library.slopes([fields[g]], job.grid.ndim):
                    polynomials += library.products([slope], library.monomials(fields, 1))
                    bases.append(_centred(record, 1) * length / record.scale[g])
            layout = tuple((name, ()) for _, name in zip(polynomials, names))
            basis = block_diag(*bases) * record.rate * record.scale[f]
            parts.append(Weights.linear(layout, basis, _SPREAD))
            terms.append(own + polynomials)
        return cls(terms, Weights.joined(parts), advection, tensor, vanishing)

    @property
    def plain_start(self) -> np.ndarray:
        """No reaction, and diffusion in mid-range."""
        return np.zeros(self.weights.size)


def regress(job: Job, models: Sequence[Dense]) -> list[tuple[float, np.ndarray]]:
    """For each model, the share of the changes that it leaves unexplained, and theta."""
    weak = job.weak_form()
    union = list(dict.fromkeys(term for model in models for own in model.terms for term in own))
    columns = weak.columns(union, job.fields)
    blurred = cache(lambda width: (weak.rows(columns, width), weak.changes(width)))

    def solve(model: Dense, width: float) -> tuple[float, np.ndarray]:
        library_rows, changes = blurred(width)
        fits = [
            least_squares(library_rows[[union.index(term) for term in own]], change, ridge=1e-7)
            for own, change in zip(model.terms, changes)
        ]
        values = np.concatenate([solution for _, solution in fits])
        return float(np.mean([share for share, _ in fits])), model.weights.theta(values)

    return [weak.sharpest(partial(solve, model)) for model in models]


def _centred(record: Record, degree: int) -> np.ndarray:
    """Columns of monomial coefficients, one for each monomial in the standardised fields."""
    powers, count = exponents(len(record.scale), degree), len(record.scale)
    basis, reach = np.zeros((len(powers),) * 2), 2 * record.scale
    for column, monomial in zip(basis.T, powers):
        polynomial = {(0,) * count: 1.0}
        for f in np.repeat(np.arange(count), monomial):
            slopes, constant = np.eye(count)[f] / reach, -record.mean[f] / reach[f]
            polynomial = times_affine(polynomial, slopes, constant)
        for key, value in polynomial.items():
            column[powers.index(key)] = value
    return basis
