"""First guesses for the coefficients of any equation, from its error on the measurements."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import jax
import numpy as np
import sympy
from jaxtyping import Bool
from scipy import optimize

from percnn_jax._guess.ansatz import VAGUE, Ansatz, well_posed
from percnn_jax._guess.weak_form import TRUSTED, WeakForm, least_squares
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.record import Record, Values
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Bounds, Vector, Weights
from percnn_jax._symbolic.calculus import resolve_laplacians
from percnn_jax._symbolic.pde import PDE

_DRAWS = 64  # For each coefficient that enters nonlinearly.


class Guesser:
    """Coefficients that enter linearly are solved for, and the others are searched for.

    That is the variable projection of Golub and Pereyra (1973).
    """

    def __init__(self, setup: Setup, pde: PDE, values: Values | None = None) -> None:
        self.names, self._setup, self._weak = pde.coefficients, setup, WeakForm(setup, values)
        self._pde, self._linear = pde, _linear_coefficients(pde)
        self._coarse, self._scale = pde._rebuilt({}, self._weak.grid), setup.record.scale

    def guesses(self, given: Mapping[str, float], bounds: Bounds) -> Iterator[Ansatz]:
        """The most promising first. `given` values are one more start, and change no prior."""
        unexplained, plain = self._guess({}, bounds)
        natural, values = dict(zip(self.names, self._sizes(plain))), dict(zip(self.names, plain))
        limits = well_posed(self._pde)
        signs = {name: 1 if low == 0 else -1 for name, (low, _) in limits.items()}
        starts = [plain]
        if signs and not (unexplained < TRUSTED and all(values[n] * signs[n] > 0 for n in signs)):
            # On coarse or noisy snapshots, regression shrinks all terms together but keeps their
            # balance. So hold the damping at a few strengths, and let the rest follow it.
            held = {name: values[name] for name, on in zip(self.names, self._linear) if not on}
            dampings = ({n: k * signs[n] * natural[n] for n in signs} for k in (3.0, 1.0, 9.0))
            starts = [self._guess(held | damping, bounds)[1] for damping in dampings]
        sizes = np.maximum(list(natural.values()), np.median(np.abs(starts), axis=0))
        if given:
            starts.insert(0, self._guess(given, bounds)[1])
            # The data show no size for a coefficient inside a function, but for one that fits.
            sizes = np.where(self._linear, sizes, np.maximum(sizes, np.abs(starts[0])))
        weights = Weights.scalars(dict(zip(self.names, sizes)), {**limits, **bounds}, VAGUE)
        return (Ansatz(self._pde, weights, weights.latent(start)) for start in starts)

    def _guess(self, given: Mapping[str, float], bounds: Bounds) -> tuple[float, Vector]:
        """The share left unexplained, and all values, of which those `given` are kept."""
        free = np.array([name not in given for name in self.names])
        start = np.array(
            [given.get(n, 0.0 if on else 1.0) for n, on in zip(self.names, self._linear)]
        )
        solved, searched = free & self._linear, free & ~self._linear
        limits = np.array([bounds.get(name, (-np.inf, np.inf)) for name in self.names])

        def project(values: Vector, width: float) -> tuple[float, Vector]:
            error, slopes = self._error(values, width)
            share, step = least_squares(slopes[solved], error)
            values = values.copy()
            values[solved] += step
            total = np.sum(self._changes(width) ** 2) or 1.0
            return np.nan_to_num(share * (error @ error) / total, nan=np.inf), values

        def search(values: Vector, width: float) -> tuple[float, Vector]:
            def moved(logs: np.ndarray) -> np.ndarray:
                trial = values.copy()
                trial[searched] *= np.exp(logs)
                return np.where(searched, np.clip(trial, *limits.T), trial)

            best = optimize.minimize(
                lambda logs: min(project(moved(logs), width)[0], 1e9),
                np.zeros(searched.sum()),
                method="Nelder-Mead",
                options={
                    "maxfev": 30 * searched.sum(),
                    "initial_simplex": 0.3 * np.eye(searched.sum() + 1, searched.sum()),
                    "fatol": 1e-6,
                    "xatol": 0.01,
                },
            )
            return project(moved(best.x), width)

        with np.errstate(all="ignore"):
            if searched.any():
                draws = [
                    np.clip(d, *limits.T) * searched + start * ~searched
                    for d in self._draws(searched.sum())
                ]
                shares = np.array([project(draw, 1.0)[0] for draw in draws])
                # Of draws that tie, as for a*b*u, take the first: it is the one nearest to 1.
                ranked = np.argsort(np.round(shares, 6), kind="stable")[:3]
                refined = (search(draws[i], 1.0) for i in ranked)
                _, start = min(refined, key=lambda result: round(result[0], 6))
            return self._weak.sharpest(lambda width: project(start, width))

    def _sizes(self, values: Vector) -> Vector:
        """The change in each coefficient that alters the rates by about their own size."""
        probe = np.where(values == 0, 1.0, values)
        slopes = self._evaluate(probe)[1] / self._setup.record.per_field(self._scale)[..., None]
        squares = np.nanmean(slopes**2, axis=tuple(range(slopes.ndim - 1)))
        effects = np.sqrt(squares * len(self._scale))
        natural = np.divide(self._setup.record.rate, effects, np.abs(probe), where=effects > 0)
        return np.where(self._linear, natural, np.abs(probe))

    def _draws(self, count: int) -> list[Vector]:
        """Log-uniform values about 1 and about the data's own scales, or their inverses."""
        setup, random = self._setup, np.random.default_rng(0)
        lengths = [(upper - lower) / 6 for lower, upper in setup.data.extent]
        scales = np.array([1.0, *setup.record.scale, *lengths, np.ptp(setup.data.t) / 10])
        shape = (_DRAWS * count, len(self.names))
        draws = random.choice(scales, shape) ** random.choice([1, 1, -1, -1, 2, -2], shape)
        draws *= 10 ** random.normal(0, 0.6, shape) * random.choice([1, 1, 1, -1], shape)
        return [np.ones(len(self.names)), *draws]

    def _evaluate(self, values: Vector) -> tuple[np.ndarray, np.ndarray]:
        with precision(double=True):
            both = _slopes_and_rates(self._coarse, values, self._weak.states, self._weak.times)
        return np.asarray(both[1], float), np.asarray(both[0], float)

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


def stand_ins(record: Record) -> Iterator[Values]:
    """Complete values, in which unmeasured fields follow or mirror the first measured one.

    Row: identify/hidden-catalyst.
    """
    first = record.filled[:, :, [int(record.measured.argmax())]]
    centred = first - first.mean()
    options = (0.01 * centred, first - first.min(), first.max() - first, 0.3 * centred)
    for hidden in (*options, first.mean() + 0.01 * centred)[: 1 if record.measured.all() else None]:
        yield np.where(record.per_field(record.measured), record.filled, hidden)


@partial(program, static_argnums=0)
@partial(jax.jacfwd, argnums=1, has_aux=True)
def _slopes_and_rates(pde: PDE, values: Vector, states: jax.Array, times: jax.Array) -> tuple:
    rates = jax.vmap(pde, (None, 0, 0))(dict(zip(pde.coefficients, values)), states, times)
    return rates, rates


def _linear_coefficients(pde: PDE) -> Bool[np.ndarray, " weight"]:
    """A set of coefficients in which the equations are jointly linear."""
    equations: Sequence[sympy.Expr] = [
        resolve_laplacians(e, pde.fields, pde.grid) for e in pde.equations.values()
    ]
    chosen: list[sympy.Symbol] = []
    for symbol in map(sympy.Symbol, pde.coefficients):
        if not any(e.diff(symbol).has(symbol, *chosen) for e in equations):
            chosen.append(symbol)
    return np.array([sympy.Symbol(name) in chosen for name in pde.coefficients], bool)
