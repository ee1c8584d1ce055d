"""The default model: diffusion, and a Π-block multiplied out to one channel for each monomial."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import jax
import numpy as np
import sympy
from jaxtyping import Float
from scipy import ndimage
from scipy.linalg import block_diag

from percnn_jax._errors import InputError
from percnn_jax._guess.ansatz import Ansatz, coefficient, linear_pde, system
from percnn_jax._guess.weak_form import TRUSTED, WeakForm, least_squares
from percnn_jax._networks.polynomial import exponents, times_affine
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.programs import brief_program
from percnn_jax._posterior.record import Record
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Vector, Weights
from percnn_jax._symbolic import library
from percnn_jax._symbolic.calculus import derivative_order
from percnn_jax._symbolic.evaluate import Evaluator

MAX_DEGREE = 6
LOG_SPREAD = 3.0  # The prior width of a diffusivity's logarithm.
_SPREAD = 10.0  # Terms cancel, so each may be this many times the net rate of change.

Basis = Float[np.ndarray, "term term"]


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Its terms are centred and scaled, so that the prior is the same in any units."""

    setup: Setup
    degree: int
    diffusion: bool
    known: Sequence[Ansatz] = ()
    derivatives: int = 2
    advection: bool = False
    tensor: bool = False
    """Whether diffusion may differ by direction, and one field's curvature may move another."""
    vanishing: frozenset[int] = frozenset()
    """The fields whose terms all vanish with them, so that empty space stays empty."""

    @cached_property
    def terms(self) -> list[list[sympy.Expr]]:
        return [[term for terms, *_ in groups for term in terms] for groups in self._groups]

    @cached_property
    def drivers(self) -> list[str]:
        """The measured inputs that stand in no wall and in no known term."""
        parts = [system(self.setup.fields, self.setup.grid), *(part.rhs for part in self.known)]
        used = {name for part in parts for name in getattr(part, "coefficients", ())}
        return [name for name in self.setup.inputs if name not in used]

    @cached_property
    def weights(self) -> Weights:
        parts = []
        for f, groups in enumerate(self._groups):
            names = iter([(coefficient(f, j), ()) for j in range(len(self.terms[f]))])
            for terms, basis, log in groups:
                layout = tuple(next(names) for _ in terms)
                parts.append(Weights.of(layout, basis, LOG_SPREAD if log else _SPREAD, log))
        return Weights.joined(parts)

    def ansatz(self, guess: Vector | None = None) -> Ansatz:
        """By default it starts with no reaction, and with diffusion in mid-range."""
        pde, names = linear_pde(self.setup.fields, self.setup.grid, self.terms)
        learned = Ansatz(pde, self.weights, np.zeros(len(names)) if guess is None else guess)
        return Ansatz.sum([*self.known, learned], origin=self)

    def guessed(self) -> Ansatz:
        """With advection if regression calls for it, and from that regression if it is sound.

        Rows: fit/advection, discover/burgers.
        """
        if self.known or self.drivers:
            return self.ansatz()
        models = [self, replace(self, advection=True)][: 1 + bool(self.derivatives)]
        fits = regress(models)
        # On a coarse grid, advection also mimics a little of the stencils' own error.
        advects = fits[-1][0] < min(0.5 * fits[0][0], fits[0][0] - 0.05)
        unexplained, guess = fits[advects]
        # On snapshots too coarse for it, regression puts the diffusion far too low.
        coarsest = max(self.setup.lattice.spacing)
        sound = unexplained < TRUSTED and pattern_length(self.setup) > coarsest
        return models[advects].ansatz(guess if sound or self.derivatives > 2 else None)

    @cached_property
    def _groups(self) -> list[list[tuple[list[sympy.Expr], Basis, bool]]]:
        length = pattern_length(self.setup)
        return [list(self._of_field(f, length)) for f in range(len(self.setup.fields))]

    def _of_field(self, f: int, length: float) -> Iterator[tuple[list[sympy.Expr], Basis, bool]]:
        """Groups of terms, each with its basis and whether its sign is fixed."""
        record, fields, ndim = self.setup.record, self.setup.fields, self.setup.grid.ndim
        diffusive = library.laplacians([fields[f]]) if self.diffusion else []
        diffusive = library.curvatures(fields[f], ndim) if self.tensor else diffusive
        for term in diffusive + library.higher_derivatives(fields[f], ndim, self.derivatives):
            order = derivative_order(term, fields)
            damps = order == max(self.derivatives, 2) and order % 2 == 0
            sign = -1 if damps and order == 4 else 1
            yield [term], np.array([[sign * record.rate * length**order]]), damps

        for term in library.mixed(fields[f], ndim) if self.tensor else ():
            yield [term], np.array([[record.rate * length**2 / _SPREAD]]), False

        if f in self.vanishing:
            lower = library.monomials(fields, self.degree - 1)
            terms = library.products([sympy.Symbol(fields[f])], lower)
            bases = [_centred(record, self.degree - 1) / (2 * record.scale[f])]
        else:
            terms = library.monomials(fields, self.degree)
            bases = [_centred(record, self.degree)]
        for g in [f] if f in self.vanishing else range(len(fields)):
            if self.tensor and g != f:
                terms += library.laplacians([fields[g]])
                bases.append(np.array([[length**2 / record.scale[g]]]))
            for slope in library.slopes([fields[g]], ndim) if self.advection else ():
                terms += library.products([slope], library.monomials(fields, 1))
                bases.append(_centred(record, 1) * length / record.scale[g])
        for name in self.drivers:
            terms += library.driven([name], fields)
            bases.append(_centred(record, 1) / (np.abs(self.setup.inputs[name].values).max() or 1))
        yield terms, block_diag(*bases) * record.rate * record.scale[f], False


def check_degree(degree: int) -> None:
    if not isinstance(degree, int) or not 1 <= degree <= MAX_DEGREE:
        raise InputError(f"Expected a degree from 1 to {MAX_DEGREE}, got {degree!r}.")


def pattern_length(setup: Setup) -> float:
    """The length over which the fields curve by their own size."""
    record = setup.record
    states = record.filled[:: math.ceil(record.intervals / 8)] / record.per_field(record.scale)
    curvature = sum(
        ndimage.correlate1d(states, [1, -2, 1], axis, mode="nearest") / step**2
        for axis, step in enumerate(setup.lattice.spacing, 3)
    )
    square = float(np.mean(np.square(curvature)[:, :, record.measured]))
    return min(np.ptp(setup.data.extent, axis=1).max(), (square + 1e-300) ** -0.25)


def diffusivity(setup: Setup) -> float:
    """The diffusivity that alone would change the fields as fast as they do change."""
    return setup.record.rate * pattern_length(setup) ** 2


def regress(models: Sequence[Polynomial]) -> list[tuple[float, Vector]]:
    """For each model, the share of the changes that it leaves unexplained, and its latent."""
    weak, fields = WeakForm(models[0].setup), models[0].setup.fields
    union = list(dict.fromkeys(term for model in models for row in model.terms for term in row))
    with precision(double=True):
        evaluate = brief_program(jax.vmap(partial(Evaluator(weak.grid, fields).columns, union)))
        columns = np.asarray(evaluate(weak.states, weak.times), float)
    blurred = cache(lambda width: (weak.rows(columns, width), weak.changes(width)))

    def solve(model: Polynomial, width: float) -> tuple[float, Vector]:
        rows, changes = blurred(width)
        fits = [
            least_squares(rows[[union.index(term) for term in terms]], change, ridge=1e-7)
            for terms, change in zip(model.terms, changes)
        ]
        values = np.concatenate([solution for _, solution in fits])
        return float(np.mean([share for share, _ in fits])), model.weights.latent(values)

    return [weak.sharpest(partial(solve, model)) for model in models]


def _centred(record: Record, degree: int) -> Basis:
    """Columns of monomial coefficients, one for each monomial in the standardised fields."""
    powers = exponents(len(record.scale), degree)
    count = len(record.scale)
    basis, reach = np.zeros((len(powers),) * 2), 2 * record.scale
    for column, monomial in zip(basis.T, powers):
        polynomial = {(0,) * count: 1.0}
        for f in np.repeat(np.arange(count), monomial):
            slopes, constant = np.eye(count)[f] / reach, -record.mean[f] / reach[f]
            polynomial = times_affine(polynomial, slopes, constant)
        for key, value in polynomial.items():
            column[powers.index(key)] = value
    return basis
