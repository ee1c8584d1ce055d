"""Any right-hand side with parameters, as an ansatz."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._guess.ansatz import VAGUE, Ansatz, on_grid
from percnn_jax._networks.pi_block import Product
from percnn_jax._numerics.rhs import RightHandSide, Sum, lift, summands
from percnn_jax._posterior.setup import Setup
from percnn_jax._posterior.unknowns import Weights
from percnn_jax._symbolic.pde import PDE

_SPREAD = 10.0  # The prior width of an array's entries, relative to their first size.


def from_function(setup: Setup, rhs: Any, params: Any) -> Ansatz:
    """Parameters go by their paths, such as `layers.0.kernel`."""
    rhs, params = _pure(rhs, params)
    paths, structure = jax.tree.flatten_with_path(params)
    leaves = {
        jax.tree_util.keystr(path, simple=True, separator=".") or "params": np.asarray(leaf, float)
        for path, leaf in paths
    }
    if not leaves or not all(np.isfinite(leaf).all() for leaf in leaves.values()):
        raise InputError("Expected params= as a pytree of finite arrays: the first guess.")
    if not isinstance(params, dict) or params.keys() != leaves.keys():
        rhs = partial(_nested, rhs, structure, tuple(leaves))
    parts = [_on_grid(setup, part) for part in summands(lift(rhs))]
    if not any(part.grid for part in parts):  # The result needs to know its grid and fields.
        parts.append(PDE(dict.fromkeys(setup.fields, "0"), setup.grid))
    sizes = (np.full(leaf.size, np.sqrt(np.mean(leaf**2)) or 1.0) for leaf in leaves.values())
    weights = Weights.joined(
        [
            Weights.of(((name, leaf.shape),), size, _SPREAD if leaf.ndim else VAGUE)
            for (name, leaf), size in zip(leaves.items(), sizes)
        ]
    )
    guess = weights.latent(np.concatenate([leaf.ravel() for leaf in leaves.values()]))
    return Ansatz(Sum(parts), weights, guess)


def _pure(rhs: Any, params: Any) -> tuple[Callable[..., Any], Any]:
    """Flax modules as functions."""
    if not any(cls.__module__.startswith("flax.") for cls in type(rhs).__mro__):
        return rhs, params
    from flax import nnx

    if isinstance(getattr(rhs, "rhs", None), Product):
        return rhs.rhs, rhs.params if params is None else params
    if not isinstance(rhs, nnx.Module):
        return (lambda params, u, t: rhs.apply(params, u)), params
    graph, own, *rest = nnx.split(rhs, nnx.Param, ...)
    params = own if params is None else params
    return (lambda params, u, t: nnx.merge(graph, params, *rest)(u)), params


def _nested(rhs: Any, structure: Any, names: tuple[str, ...], flat: Any, u: Any, t: Any) -> Any:
    return rhs(jax.tree.unflatten(structure, [flat[name] for name in names]), u, t)


def _on_grid(setup: Setup, part: RightHandSide) -> RightHandSide:
    expected = setup.grid.ndim, len(setup.fields)
    if part.grid is not None and (part.grid.ndim, len(part.fields)) != expected:
        raise InputError(
            f"The right-hand side has {len(part.fields)} field(s) in {part.grid.ndim}D, and the "
            f"data {len(setup.fields)} in {setup.grid.ndim}D. Build it to match."
        )
    return on_grid(part, setup.grid)
