"""First guesses for the coefficients of any equation, from its error on the measurements."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import Bool
from scipy import optimize

from percnn_jax._guess.ansatz import VAGUE, Ansatz, well_posed
from percnn_jax._guess.weak_form import TRUSTED, WeakForm, least_squares
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.programs import program
from percnn_jax._posterior.record import Record, Values
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.tables import Table, for_trajectory
from percnn_jax._posterior.unknowns import Bounds, Params, Vector, Weights
from percnn_jax._symbolic.pde import PDE

Arguments = tuple[tuple[str, tuple[str, ...]], ...]

_DRAWS = 64  # For each coefficient that enters nonlinearly.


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
        self._linear = self._linear_coefficients()

    def guesses(self, given: Mapping[str, float], bounds: Bounds) -> Iterator[Ansatz]:
        """The most promising first. `given` values are one more start, and change no prior."""
        if not self.names:
            return iter([Ansatz.known(self._pde)])
        unexplained, plain = self._guess({}, bounds)
        natural = dict(zip(self.names, self._sizes(plain)))
        values = dict(zip(self.names, plain))
        limits = {n: ends for n, ends in well_posed(self._pde).items() if n in self.names}
        signs = {name: 1 if low == 0 else -1 for name, (low, _) in limits.items()}
        starts = [plain]
        if signs and not (unexplained < TRUSTED and all(values[n] * signs[n] > 0 for n in signs)):
            # On coarse or noisy snapshots, regression shrinks all terms together but keeps their
            # balance. So hold the damping at a few strengths, and let the rest follow it.
            held = {name: values[name] for name, on in zip(self.names, self._linear) if not on}
            dampings = ({n: k * signs[n] * natural[n] for n in signs} for k in (3.0, 1.0, 9.0))
            starts = [self._guess(held | damping, bounds)[1] for damping in dampings]
        sizes = np.maximum(list(natural.values()), np.median(np.abs(starts), axis=0))
        if self._setup.lattice is not self._setup.data or len(self._setup.data.t) < 3:
            # Regression says little on a few sensors, so diffusion alone is tried too.
            alone = np.array([signs.get(name, 0) * natural[name] for name in self.names])
            plains = [np.where(self._linear, k * alone, plain) for k in (1.0, 0.1, 10.0, 0.01)]
            starts = [plains[0], *starts, *plains[1:]]
        if given.keys() & set(self.names):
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
        slopes = (
            self._evaluate(probe, self._varied())[1]
            / self._setup.record.per_field(self._scale)[..., None]
        )
        squares = np.nanmean(slopes**2, axis=tuple(range(slopes.ndim - 1)))
        effects = np.sqrt(squares * len(self._scale))
        natural = np.divide(self._setup.record.rate, effects, np.abs(probe), where=effects > 0)
        return np.where(self._linear, natural, np.abs(probe))

    def _draws(self, count: int) -> list[Vector]:
        """Log-uniform values about 1 and about the data's own scales, or their inverses."""
        setup, random = self._setup, np.random.default_rng(0)
        lengths = [(upper - lower) / 6 for lower, upper in setup.data.extent]
        scales = np.array([1.0, *setup.record.scale, *lengths, np.ptp(setup.record.times) / 10])
        shape = (_DRAWS * count, len(self.names))
        draws = random.choice(scales, shape) ** random.choice([1, 1, -1, -1, 2, -2], shape)
        draws *= 10 ** random.normal(0, 0.6, shape) * random.choice([1, 1, 1, -1], shape)
        return [np.ones(len(self.names)), *draws]

    def _varied(self) -> Values:
        """The states, with a wave across the domain wherever the sensors show no slope at all."""
        states, grid = self._weak.states, self._weak.grid
        flat = np.ptp(states, axis=tuple(range(2, states.ndim))).max(axis=0) < 1e-9 * self._scale
        wave = np.cos(2 * np.pi * (np.indices(grid.shape)[0] + 0.5) / grid.shape[0])
        return (
            states
            + self._setup.record.per_field(flat * self._scale * self._setup.record.measured) * wave
        )

    def _linear_coefficients(self) -> Bool[np.ndarray, " weight"]:
        """A set in which the rates are jointly linear: none changes the slope of any in it."""
        chosen = np.zeros(len(self.names), bool)
        base = 1 + np.arange(len(self.names)) / 7
        states = self._varied()[:2] + self._setup.record.per_field(self._scale) / 3
        slopes = (
            self._evaluate(base, np.resize(states, self._weak.states.shape))[1]
            if self.names
            else base
        )
        for index, unit in enumerate(np.eye(len(base), dtype=bool)):
            moved = self._evaluate(base + 0.4 * unit, np.resize(states, self._weak.states.shape))[1]
            axes = tuple(range(slopes.ndim - 1))
            same = np.abs(moved - slopes).max(axes) <= 1e-4 * np.abs(slopes).max(axes)
            chosen[index] = same[chosen | unit].all()
        return chosen

    def _evaluate(
        self, values: Vector, states: Values | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        weak = self._weak
        model = (self._coarse, self.names, self._functions)
        with precision(double=True):
            known = (
                weak.states if states is None else states,
                weak.times,
                self._setup.inputs,
                weak.trajectory,
            )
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
