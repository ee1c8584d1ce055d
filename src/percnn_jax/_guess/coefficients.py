"""First guesses for the coefficients of any equation, from its error on the measurements."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import jax
import numpy as np
import sympy

from percnn_jax._guess.ansatz import VAGUE, Ansatz, well_posed
from percnn_jax._guess.laws import Laws
from percnn_jax._guess.scales import Scales
from percnn_jax._guess.weak_form import TRUSTED, WeakForm, least_squares
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.record import Record, Values
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.tables import Table, for_trajectory
from percnn_jax._posterior.unknowns import Bounds, Params, Vector, Weights
from percnn_jax._solver.descent import Points, Starts, descend
from percnn_jax._symbolic.calculus import degree
from percnn_jax._symbolic.pde import PDE

Arguments = tuple[tuple[str, tuple[str, ...]], ...]

_DRAWS, _REFINED = 64, 4  # For each coefficient that enters nonlinearly; and in all.


class Guesser:
    """Coefficients that enter linearly are solved for, and the others are searched for.

    That is the variable projection of Golub and Pereyra (1973).
    """

    def __init__(
        self, setup: Setup, pde: PDE, values: Values | None = None, functions: Arguments = ()
    ) -> None:
        """Unknown `functions` are taken for constants."""
        self._setup, self._weak, self._pde = setup, WeakForm(setup, values), pde
        self._coarse = pde._rebuilt({}, self._weak.grid)
        self._scale = setup.record.scale
        self.names = tuple(name for name in self._coarse.coefficients if name not in setup.inputs)
        self._functions = tuple(pair for pair in functions if pair[0] in pde._slopes.values())
        self._linear = np.isin(self.names, linear_coefficients(pde, self.names))
        self._laws = Laws.of(setup, pde.equations, {}, {}, self.names)

    def guesses(self, given: Mapping[str, float], bounds: Bounds) -> Iterator[Ansatz]:
        """The most promising first. `given` values are one more start, and change no prior."""
        if not self.names:
            return iter([Ansatz.known(self._pde)])
        unexplained, plain = self._guess({}, bounds)
        natural = dict(zip(self.names, self._sizes(plain)))
        values = dict(zip(self.names, plain))
        limits = {n: ends for n, ends in well_posed(self._pde).items() if n in self.names}
        signs = {name: 1 if ends[0] == 0 else -1 for name, ends in limits.items() if 0 in ends}
        starts = [plain]
        if signs and not (unexplained < TRUSTED and all(values[n] * signs[n] > 0 for n in signs)):
            # On coarse or noisy snapshots, regression shrinks all terms together but keeps their
            # balance. So hold the damping at a few strengths, and let the rest follow it.
            held = {name: values[name] for name, on in zip(self.names, self._linear) if not on}
            dampings = ({n: k * signs[n] * natural[n] for n in signs} for k in (3.0, 1.0, 9.0))
            starts = [self._guess(held | damping, bounds)[1] for damping in dampings]
        sizes = np.maximum(list(natural.values()), np.median(np.abs(starts), axis=0))
        if given.keys() & set(self.names):
            starts.insert(0, self._guess(given, bounds)[1])
            # The data show no size for a coefficient inside a function, but for one that fits.
            sizes = np.where(self._linear, sizes, np.maximum(sizes, np.abs(starts[0])))
        weights = Weights.scalars(dict(zip(self.names, sizes)), {**limits, **bounds}, VAGUE)
        return (Ansatz(self._pde, weights, weights.latent(start)) for start in starts)

    def _guess(self, given: Mapping[str, float], bounds: Bounds) -> tuple[float, Vector]:
        """The share left unexplained, and all values, of which those `given` are kept."""
        free = np.array([name not in given for name in self.names])
        start = np.array([given.get(name, 0.0) for name in self.names])
        solved, searched = free & self._linear, free & ~self._linear
        scales = Scales(self._laws, self.names, bounds, given)

        def project(values: Vector, width: float) -> tuple[float, Vector]:
            values = np.where(solved, 0.0, values)
            error, slopes = self._error(values, width)
            share, values[solved] = least_squares(slopes[solved], error)
            total = np.sum(self._changes(width) ** 2) or 1.0
            return np.nan_to_num(share * (error @ error) / total, nan=np.inf), values

        def evaluate(rows: Starts) -> Points:
            rows = np.array([project(row, 1.0)[1] for row in rows])
            errors, slopes = map(np.array, zip(*(self._error(row, 1.0) for row in rows)))
            slopes *= -(free * scales.chart.units(rows))[..., None]
            losses = np.where(scales.resolves(rows), np.sum(errors**2, axis=1), np.inf)
            return Points(rows, losses, np.matvec(slopes, errors), slopes @ slopes.mT)

        with np.errstate(all="ignore"):
            if searched.any():
                draws = np.where(searched, scales.draw(_DRAWS * searched.sum()), start)
                shares = [project(draw, 1.0)[0] for draw in draws]
                ranked = np.argsort(np.round(shares, 6), kind="stable")[:_REFINED]
                found = descend(evaluate, scales.chart, draws[ranked], steps=8)
                # Of those that tie, as for a*b*u, rounding must not choose.
                start = found.values[np.argmax(found.loss <= 1.001 * found.loss.min())]
            share, values = self._weak.sharpest(lambda width: project(start, width))
        return share, scales.canonical(values) if searched.any() else values

    def _sizes(self, values: Vector) -> Vector:
        """The change in each coefficient that alters the rates by about their own size."""
        slopes = self._evaluate(values, self._varied())[1]
        slopes = slopes / self._setup.record.per_field(self._scale)[..., None]
        squares = np.nanmean(slopes**2, axis=tuple(range(slopes.ndim - 1)))
        effects = np.sqrt(squares * len(self._scale))
        typical = np.maximum(Scales(self._laws, self.names, {}, {}).typical, np.abs(values))
        return np.divide(
            self._setup.record.rate, effects, typical, where=self._linear & (effects > 0)
        )

    def _varied(self) -> Values:
        """The states, with a wave across the domain wherever the sensors show no slope at all."""
        states, grid = self._weak.states, self._weak.grid
        flat = np.ptp(states, axis=tuple(range(2, states.ndim))).max(axis=0) < 1e-9 * self._scale
        wave = np.cos(2 * np.pi * (np.indices(grid.shape)[0] + 0.5) / grid.shape[0])
        record = self._setup.record
        return states + record.per_field(flat * self._scale * record.measured) * wave

    def _evaluate(
        self, values: Vector, states: Values | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        weak = self._weak
        model = (self._coarse, self.names, self._functions)
        states = weak.states if states is None else states
        known = states, weak.times, self._setup.inputs, weak.trajectory
        with precision(double=True):
            slopes, rates = _slopes_and_rates(model, values, *known)
        return np.asarray(rates, float), np.asarray(slopes, float)

    def _changes(self, width: float) -> np.ndarray:
        return (self._weak.changes(width) / self._scale[:, None]).ravel()

    def _error(self, values: Vector, width: float) -> tuple[np.ndarray, np.ndarray]:
        """What the equation leaves of the measured changes, and the rates' slopes in rows."""
        rates, slopes = self._evaluate(values)
        rows = [
            (self._weak.rows(array, width) / self._scale[:, None]).ravel()
            for array in (rates, *np.moveaxis(slopes, -1, 0))
        ]
        return self._changes(width) - rows[0], np.array(rows[1:])


def linear_coefficients(pde: PDE, names: Sequence[str]) -> list[str]:
    """Of these, a set in which the rates are jointly linear."""
    chosen: list[str] = []
    for name in names:
        symbols = {*map(sympy.Symbol, (*chosen, name))}
        if all(degree(rate, symbols) <= 1 for rate in pde.equations.values()):
            chosen.append(name)
    return chosen


def stand_ins(record: Record) -> Iterator[Values]:
    """Complete values, in which unmeasured fields follow or mirror the first measured one.

    Row: identify/hidden-catalyst.
    """
    first = record.filled[:, :, [int(record.measured.argmax())]]
    centred = first - first.mean()
    options = (0.01 * centred, first - first.min(), first.max() - first, 0.3 * centred)
    seen = record.measured | np.isin(range(len(record.measured)), [*record.rates])
    for hidden in (*options, first.mean() + 0.01 * centred)[: 1 if seen.all() else None]:
        yield np.where(record.per_field(seen), record.filled, hidden)


@partial(program, static_argnums=0)
@partial(jax.jacfwd, argnums=1, has_aux=True)
def _slopes_and_rates(
    model: tuple[PDE, Sequence[str], Arguments],
    values: Vector,
    states: jax.Array,
    times: jax.Array,
    inputs: Params,
    trajectory: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    pde, names, functions = model
    params = dict(zip(names, values)) | inputs
    for name, arguments in functions:  # Their derivatives stand in the equations.
        level = params[name].reshape([1] * len(arguments))
        ends = np.zeros(len(arguments))
        params[name] = Table(arguments, ends, ends, level)
    rates = jax.vmap(partial(pde, for_trajectory(params, trajectory)))(states, times)
    return rates, rates
