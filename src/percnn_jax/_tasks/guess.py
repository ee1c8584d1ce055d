"""First guesses for the coefficients of any equation, from its error on the measurements."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from scipy import optimize

from percnn_jax._symbolic.calculus import resolve_laplacians
from percnn_jax._symbolic.names import lap
from percnn_jax._symbolic.pde import PDE
from percnn_jax._tasks.job import Job
from percnn_jax._training.weak_form import TRUSTED, least_squares
from percnn_jax._training.weights import Weights

Bounds = Mapping[str, tuple[float, float]]

_SPREAD = 1e3  # A prior so wide that it matters only where the data say nothing.
_DRAWS = 64  # For each coefficient that enters nonlinearly.


class Guesser:
    """Coefficients that enter linearly are solved for, and the others are searched."""

    def __init__(self, job: Job, pde: PDE, values: np.ndarray | None = None) -> None:
        self.names, self._job, self._weak = pde.coefficients, job, job.weak_form(values)
        self._pde, self._linear = pde, _linear_coefficients(pde)
        coarse = PDE(pde.equations, self._weak.grid)

        def rates(values: jax.Array, states: jax.Array) -> tuple[jax.Array, jax.Array]:
            params = dict(zip(self.names, values))
            result = jax.vmap(coarse, (None, 0, 0))(params, states, jnp.asarray(self._weak.times))
            return result, result

        self._differentiate = jax.jit(jax.jacfwd(rates, has_aux=True))

    def starts(
        self, given: Mapping[str, float], bounds: Bounds
    ) -> tuple[Weights, list[np.ndarray]]:
        """The coefficients as weights, and values of theta from which to try a rollout."""
        unexplained, plain = self._guess(given, bounds)
        natural = dict(zip(self.names, self._sizes(plain)))
        signs, values = dissipative(self._pde), dict(zip(self.names, plain))
        free = {name: sign * natural[name] for name, sign in signs.items() if name not in given}
        held = {name: values[name] for name, on in zip(self.names, self._linear) if not on}
        trusted = unexplained < TRUSTED and all(values[n] * d > 0 for n, d in free.items())
        starts = [plain] if trusted or not free else []
        if signs and not trusted:
            # On coarse or noisy snapshots, regression shrinks all terms together but keeps their
            # balance. So hold the damping at a few strengths, and let the rest follow it.
            for strength in (1.0, 3.0, 9.0)[: 3 if free else 1]:
                damping = {n: given[n] if n in given else strength * free[n] for n in signs}
                starts.append(self._guess(held | damping, bounds)[1])
        typical = np.maximum(list(natural.values()), np.median(np.abs(starts), axis=0))
        sizes = {name: abs(given.get(name, 0.0)) or size for name, size in zip(self.names, typical)}
        weights = Weights.scalars(sizes, bounds, _SPREAD)
        return weights, [weights.theta(start) for start in starts]

    def _guess(self, given: Mapping[str, float], bounds: Bounds) -> tuple[float, np.ndarray]:
        """The share left unexplained, and all values, of which those `given` are kept."""
        free = np.array([name not in given for name in self.names])
        start = np.array(
            [given.get(n, 0.0 if on else 1.0) for n, on in zip(self.names, self._linear)]
        )
        solved, searched = free & self._linear, free & ~self._linear
        limits = np.array([bounds.get(name, (-np.inf, np.inf)) for name in self.names])

        def project(values: np.ndarray, width: float) -> tuple[float, np.ndarray]:
            error, slopes = self._error(values, width)
            share, step = least_squares(slopes[solved], error)
            values = values.copy()
            values[solved] += step
            total = np.sum(self._changes(width) ** 2) or 1.0
            return np.nan_to_num(share * (error @ error) / total, nan=np.inf), values

        def search(values: np.ndarray, width: float) -> tuple[float, np.ndarray]:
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

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        """The change in each coefficient that alters the rates by about their own size."""
        probe = np.where(values == 0, 1.0, values)
        slopes = self._evaluate(probe)[1] / self._job.record.per_field(self._weak.scale)[..., None]
        squares = np.nanmean(slopes**2, axis=tuple(range(slopes.ndim - 1)))
        effects = np.sqrt(squares * len(self._weak.scale))
        natural = np.divide(self._job.record.rate, effects, np.abs(probe), where=effects > 0)
        return np.where(self._linear, natural, np.abs(probe))

    def _draws(self, count: int) -> list[np.ndarray]:
        """Log-uniform values about 1 and about the data's own scales, or their inverses."""
        job, random = self._job, np.random.default_rng(0)
        lengths = [(upper - lower) / 6 for lower, upper in job.data.extent]
        scales = np.array([1.0, *job.record.scale, *lengths, np.ptp(job.data.t) / 10])
        shape = (_DRAWS * count, len(self.names))
        draws = random.choice(scales, shape) ** random.choice([1, 1, -1, -1, 2, -2], shape)
        draws *= 10 ** random.normal(0, 0.6, shape) * random.choice([1, 1, 1, -1], shape)
        return [np.ones(len(self.names)), *draws]

    def _evaluate(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(True):
            slopes, rates = self._differentiate(values, self._weak.states)
            return np.asarray(rates), np.asarray(slopes)

    def _changes(self, width: float) -> np.ndarray:
        return (self._weak.changes(width) / self._weak.scale[:, None]).ravel()

    def _error(self, values: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        """What the equation leaves of the measured changes, and the rates' slopes in rows."""
        rates, slopes = self._evaluate(values)
        rows = [
            (self._weak.rows(array, width) / self._weak.scale[:, None]).ravel()
            for array in (rates, *np.moveaxis(slopes, -1, 0))
        ]
        return self._changes(width) - rows[0], np.array(rows[1:])


def dissipative(pde: PDE) -> dict[str, float]:
    """The sign that each coefficient of a field's own highest even derivative must have."""
    signs: dict[str, float] = {}
    for field, equation in pde.equations.items():
        u = sympy.Symbol(field)
        second = [lap(u), *sympy.symbols([f"{field}_{2 * a}" for a in "xyz"])]
        fourth = [lap(lap(u)), *sympy.symbols([f"{field}_{4 * a}" for a in "xyz"])]
        terms, sign = (fourth, -1) if equation.has(*fourth) else (second, 1)
        for factor in (sympy.expand_mul(equation).coeff(term) for term in terms):
            number, name = factor.as_coeff_Mul()
            if str(name) in pde.coefficients:
                signs[str(name)] = sign * float(np.sign(float(number)))
    return signs


def ill_posed(pde: PDE, values: Mapping[str, float]) -> dict[str, float]:
    """The coefficients that amplify the finest waves, with the signs that they should have."""
    return {name: sign for name, sign in dissipative(pde).items() if sign * values[name] < 0}


def _linear_coefficients(pde: PDE) -> np.ndarray:
    """A set of coefficients in which the equations are jointly linear."""
    equations: Sequence[sympy.Expr] = [
        resolve_laplacians(e, pde.fields, pde.grid) for e in pde.equations.values()
    ]
    chosen: list[sympy.Symbol] = []
    for symbol in map(sympy.Symbol, pde.coefficients):
        if not any(e.diff(symbol).has(symbol, *chosen) for e in equations):
            chosen.append(symbol)
    return np.array([sympy.Symbol(name) in chosen for name in pde.coefficients], bool)
