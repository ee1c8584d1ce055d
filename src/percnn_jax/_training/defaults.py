"""What `train` takes where the user says nothing: a model, first guesses and an optimiser."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import sympy
from jax import Array
from jaxtyping import Float, Int
from scipy import optimize

from percnn_jax._data.measurements import Data
from percnn_jax._guess.ansatz import coefficient, well_posed
from percnn_jax._networks.pi_block import Product
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.rhs import Rates, RightHandSide, Sum, summands
from percnn_jax._posterior.programs import brief_program
from percnn_jax._posterior.tables import Table, for_trajectory
from percnn_jax._symbolic.interpret import expressions
from percnn_jax._symbolic.names import lap
from percnn_jax._symbolic.pde import PDE
from percnn_jax._training.windows import Picks, as_states

_LAYERS, _CHANNELS = 3, 8
_OFFSET = 10  # A field this many times further from zero than it varies has an offset.
_RATE = 1e-2  # Adam's highest, for a user's model.
_OWN_RATE = 3e-2  # For the default model, whose parameters are all of order one.
_WARM_UP = 0.05  # The share of the steps that lead up to it.


class Changes(NamedTuple):
    """Difference quotients between some pairs of snapshots, and the states midway."""

    states: Float[np.ndarray, "pair field *space"]
    rates: Float[np.ndarray, "pair field *space"]
    """NaN where either snapshot has a gap."""
    times: Float[np.ndarray, " pair"]
    trajectories: Int[np.ndarray, " pair"]

    @classmethod
    def of(cls, data: Data, grid: Grid, picks: Picks) -> "Changes":
        """From each window's start to the next snapshot that has any values."""
        first, owners = picks.T
        seen = np.isfinite(data.values).reshape(*data.values.shape[:2], -1).any(axis=2)
        second = np.array([k + 1 + seen[owner, k + 1 :].argmax() for k, owner in picks])
        before, after = data.values[owners, first], data.values[owners, second]
        rates = ((after - before).T / (data.t[second] - data.t[first])).T
        states = (as_states(before, grid) + as_states(after, grid)) / 2
        return cls(states, rates, (data.t[first] + data.t[second]) / 2, owners)


@dataclass(frozen=True)
class _Centred(Product):
    """A block whose factors act on `(u - centre) / scale`, so that an offset does no harm."""

    centre: tuple[float, ...] = ()

    def _rates(self, params: Any) -> Rates:
        rates = super()._rates(params)
        return lambda u, t: rates(tuple(v - centre for v, centre in zip(u, self.centre)), t)


def as_equations(rhs: Sum, params: Mapping[str, Any]) -> dict[str, sympy.Expr]:
    """The default model as polynomials. A field far from zero stays centred, to keep its digits."""
    diffusion, block = rhs.parts
    assert isinstance(diffusion, PDE) and isinstance(block, _Centred)
    shifts = {sympy.Symbol(f): sympy.Symbol(f) - c for f, c in zip(block.fields, block.centre)}
    offset = np.abs(block.centre) > _OFFSET * np.array(block.scale)
    near, far = (dict(compress(shifts.items(), flags)) for flags in (~offset, offset))
    numbers = {name: float(params[name]) for name in diffusion.coefficients if name in params}
    spreading = diffusion._rebuilt(numbers).equations
    return {
        field: spreading[field] + sympy.expand(reaction.xreplace(near)).xreplace(far)
        for field, reaction in expressions(block, params).items()
    }


def default_model(
    grid: Grid, fields: Sequence[str], changes: Changes, duration: float, seed: int
) -> tuple[Sum, dict[str, np.ndarray]]:
    """Diffusion plus a cubic Π-block, scaled such that every parameter is of order one."""
    count = len(fields)
    states, rates = (np.moveaxis(array, 1, 0) for array in (changes.states, changes.rates))
    flat = states.reshape(count, -1)
    centre, reach = (flat.max(axis=1) + flat.min(axis=1)) / 2, np.ptp(flat, axis=1) / 2
    reach = np.where(reach > 0, reach, np.where(centre, np.abs(centre), 1.0))
    speeds = np.maximum([_rms(rate) for rate in rates], 1e-3 * reach / duration)

    equations = {}
    for index, (field, state, speed) in enumerate(zip(fields, states, speeds)):
        curvature = sum(_rms(np.diff(state, 2, a)) / h**2 for a, h in enumerate(grid.spacing, 1))
        least = reach[index] / max(np.multiply(grid.shape, grid.spacing)) ** 2
        size = sympy.Float(0.5 * speed / max(curvature, least))
        logarithm = sympy.Symbol(coefficient(index, 0))
        equations[field] = size * sympy.exp(logarithm) * lap(sympy.Symbol(field))

    block = _Centred(
        grid,
        tuple(fields),
        kernels=(1,) * _LAYERS,
        channels=_CHANNELS,
        activations=("identity",) * _LAYERS,
        derivatives=(),
        frozen=True,
        scale=tuple(reach.tolist()),
        rate=float(np.max(speeds / reach)),
        centre=tuple(centre.tolist()),
    )
    # Distinct factors with no output: it computes nothing yet, but every channel has a gradient.
    random = np.random.default_rng(seed)
    params = {name: np.zeros(shape) for name, shape in block.shapes.items()}
    params |= {name: random.uniform(-1, 1, params[name].shape) for name in ("kernel", "bias")}
    params |= {coefficient(index, 0): np.zeros(()) for index in range(count)}
    return Sum([PDE(equations, grid), block]), params


def has_offset(data: Data, scale: Float[np.ndarray, "field *ones"]) -> bool:
    """Whether float32 would round away much of a field's variation."""
    means = [np.nanmean(data.values[:, :, index]) for index in range(len(data.fields))]
    return bool((np.abs(means) > _OFFSET * scale.ravel()).any())


def coefficients(
    rhs: RightHandSide,
    params: Mapping[str, np.ndarray],
    inputs: Mapping[str, Table],
    changes: Changes,
    scale: Float[np.ndarray, "field *ones"],
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """First guesses for the equations' coefficients that have none, and the sizes of all.

    The guesses come from regression. A size is the larger of the value, and the value at
    which that term alone would make all the change.
    """
    equations = [part for part in summands(rhs) if isinstance(part, PDE)]
    named = sorted({name for pde in equations for name in pde.coefficients} - {*inputs})
    names = [name for name in named if not np.ndim(params.get(name, 0.0))]
    if not names:
        return {}, {}
    change = float(np.linalg.norm(np.nan_to_num(changes.rates / scale))) or 1.0

    def misses(values: Array, params: Any, inputs: Any, changes: Any) -> Array:
        def rate(u: Array, t: Array, trajectory: Array) -> Array:
            known = for_trajectory({**params, **dict(zip(names, values)), **inputs}, trajectory)
            return Sum(equations)(known, u, t)

        found = jax.vmap(rate)(changes.states, changes.times, changes.trajectories)
        scaled = jnp.where(jnp.isnan(changes.rates), 0, found - changes.rates) / (scale * change)
        return jnp.nan_to_num(scaled.ravel(), nan=1e9, posinf=1e9, neginf=-1e9)

    def on_host(function: Callable[..., Array]) -> Callable[[np.ndarray], np.ndarray]:
        compiled = brief_program(function)
        return lambda values: np.asarray(compiled(values, params, inputs, changes), float)

    residuals, jacobian = on_host(misses), on_host(jax.jacfwd(misses))
    values = np.array([params.get(name, 1.0) for name in names], float)
    if (free := np.array([name not in params for name in names])).any():
        signs = {name: ends for pde in equations for name, ends in well_posed(pde).items()}
        lower, upper = np.array([signs.get(name, (-np.inf, np.inf)) for name in names])[free].T

        def whole(guesses: np.ndarray) -> np.ndarray:
            every = values.copy()
            every[free] = guesses
            return every

        regression = optimize.least_squares(
            lambda guesses: residuals(whole(guesses)),
            np.where(upper > 0, 1.0, -1.0),
            lambda guesses: np.nan_to_num(jacobian(whole(guesses))[:, free]),
            (lower, upper),
            x_scale="jac",
        )
        values = whole(regression.x)
    effects = np.linalg.norm(np.nan_to_num(jacobian(values)), axis=0)
    sizes = np.maximum(np.abs(values), 1 / np.where(effects > 0, effects, np.inf))
    guesses = {name: np.array(value) for name, value in zip(names, values) if name not in params}
    return guesses, dict(zip(names, np.where(sizes > 0, sizes, 1.0).tolist()))


def default_optimizer(
    steps: int, sizes: Mapping[str, float], *, own_model: bool
) -> optax.GradientTransformation:
    """Adam with a cosine schedule, on each parameter in units of its size, if it has one."""

    def resized(tree: dict[str, Array], _: Any) -> dict[str, Array]:
        return {name: sizes.get(name, 1.0) * leaf for name, leaf in tree.items()}

    peak = _OWN_RATE if own_model else _RATE
    rate = optax.warmup_cosine_decay_schedule(peak / 100, peak, int(_WARM_UP * steps), steps)
    # The loss falls by many decades, and Adam's usual memory and epsilon would hold it back.
    adam = optax.adam(rate, b2=0.99, eps=1e-12)
    return optax.chain(optax.stateless(resized), adam, optax.stateless(resized))


def _rms(array: np.ndarray) -> float:
    present = array[np.isfinite(array)]
    return float(np.sqrt(np.mean(present**2))) if present.size else 0.0
