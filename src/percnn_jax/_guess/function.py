"""A user's own model: its summands, and its parameters in one dictionary."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._guess.ansatz import VAGUE, Ansatz, on_grid
from percnn_jax._numerics import weights
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.rhs import Lifted, Network, RightHandSide, Sum, lift, summands
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Weights
from percnn_jax._symbolic.pde import PDE

_SPREAD = 10.0  # The prior width of an array's entries, relative to their first size.


def flattened(
    model: Any, params: Any, state: np.ndarray, seed: int = 0
) -> tuple[list[RightHandSide], dict[str, np.ndarray]]:
    """The summands, and their parameters by path, such as `layers.0.kernel`.

    A module's weights are its own, or drawn from the seed, wherever `params` has none. A function
    still gets the pytree that `params` is.
    """
    given = weights.by_path(params)
    named = weights.plain_names(given)
    flat = not given or (isinstance(params, Mapping) and params.keys() == given.keys())
    parts: list[RightHandSide] = []
    leaves: dict[str, Any] = {}
    for part in summands(lift(model)):
        if isinstance(part, Network):
            first = part.first_weights(state, seed)
            leaves |= {name: value for name, value in first.items() if name not in named}
            part = part.unwrapped()
        elif isinstance(part, Lifted) and not flat:
            part = replace(part, structure=jax.tree.structure(params))
        parts.append(part)
    return parts, {name: _as_parameter(name, leaf) for name, leaf in (given | leaves).items()}


def placed(parts: Sequence[RightHandSide], grid: Grid, fields: Sequence[str]) -> Sum:
    """Their sum on this grid. It knows its grid and fields, even where no part does."""
    for part in parts:
        if part.grid and (part.grid.ndim, len(part.fields)) != (grid.ndim, len(fields)):
            raise InputError(
                f"The right-hand side has {len(part.fields)} field(s) in {part.grid.ndim}D, and "
                f"the data {len(fields)} in {grid.ndim}D. Build it to match."
            )
    moved = [on_grid(part, grid) for part in parts]
    if not any(part.grid for part in moved):
        moved.append(PDE(dict.fromkeys(fields, "0"), grid))
    return Sum(moved)


def from_function(setup: Setup, model: Any, params: Any = None) -> Ansatz:
    state = np.zeros((len(setup.fields), *setup.grid.shape))
    parts, leaves = flattened(model, params, state)
    if not leaves:
        raise InputError("Expected params= as a pytree of finite arrays: the first guess.")
    layout = []
    for name, leaf in leaves.items():
        size = np.full(leaf.size, np.sqrt(np.mean(leaf**2)) or 1.0)
        layout.append(Weights.of(((name, leaf.shape),), size, _SPREAD if leaf.ndim else VAGUE))
    joined = Weights.joined(layout)
    guess = joined.latent(np.concatenate([leaf.ravel() for leaf in leaves.values()]))
    return Ansatz(placed(parts, setup.grid, setup.fields), joined, guess)


def _as_parameter(name: str, leaf: Any) -> np.ndarray:
    """In float64, from which a device takes its own precision."""
    array = np.asarray(leaf)
    if not (np.can_cast(array.dtype, float) and np.isfinite(array.astype(float)).all()):
        raise InputError(f"Expected params= as a pytree of finite real arrays, but {name} is not.")
    return array.astype(float)
