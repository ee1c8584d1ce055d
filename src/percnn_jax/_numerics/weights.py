"""Parameters by name, and Flax modules as pure functions of them."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from percnn_jax._errors import InputError

_NNX_SUFFIX = ".value"  # How the path to an array ends in an `nnx.State`.


def by_path(tree: Any) -> dict[str, Any]:
    """A pytree's leaves, under names such as `layers.0.kernel`. A bare array is `params`."""
    paths, _ = jax.tree.flatten_with_path(tree)
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "params": leaf
        for path, leaf in paths
    }


def is_module(model: Any) -> bool:
    """Whether it is a Flax module, other than one that is called as `rhs(params, u, t)`."""
    if not callable(model) or not _inherits(model, "flax."):
        return False
    arguments = inspect.signature(model.__call__).parameters.values()
    return sum(argument.default is inspect.Parameter.empty for argument in arguments) != 3


def is_linen(module: Any) -> bool:
    return _inherits(module, "flax.linen")


def first_weights(module: Any, u: Float[Any, "field *space"], seed: int) -> dict[str, Array]:
    """An NNX module's own parameters, or all variables of a Linen module, drawn from the seed."""
    from flax import nnx

    if is_linen(module):
        with _explained(module, u):
            return by_path(jax.jit(module.init)(jax.random.key(seed), jnp.asarray(u)))
    return plain_names(nnx.state(module, nnx.Param))


def plain_names(params: Any) -> dict[str, Any]:
    """`by_path`, with the same names for an `nnx.State` as for the arrays in it."""
    leaves = by_path(dict(params) if isinstance(params, Mapping) else params)
    return {name.removesuffix(_NNX_SUFFIX): leaf for name, leaf in leaves.items()}


def call(module: Any, params: Any, prefix: str, u: Float[Array, "field *space"]) -> Array:
    """The module's output, with the weights that `params` has for it, and else with its own."""
    from flax import nnx

    given = plain_names(params)

    def replaced(weights: Any) -> Any:
        leaves = []
        for name, default in plain_names(weights).items():
            leaf = given.get(prefix + name, default)
            if isinstance(leaf, jax.ShapeDtypeStruct) or jnp.shape(leaf) != jnp.shape(default):
                raise InputError(
                    f"{type(module).__name__} needs params[{prefix + name!r}] with shape "
                    f"{jnp.shape(default)}."
                )
            leaves.append(jnp.asarray(leaf))
        return jax.tree.unflatten(jax.tree.structure(weights), leaves)

    with _explained(module, u):
        if is_linen(module):
            shapes = jax.eval_shape(
                lambda: module.init(jax.random.key(0), jnp.zeros(u.shape, u.dtype))
            )
            variables = replaced(shapes)
            learned = {name: variables[name] for name in {"params"} & {*variables}}
            return module.apply({**jax.lax.stop_gradient(variables), **learned}, u)
        graph, weights, *rest = nnx.split(module, nnx.Param, ...)
        # A copy of the rest, so that a call changes nothing in the user's module.
        return nnx.merge(graph, replaced(weights), *jax.tree.map(jnp.asarray, rest))(u)


@contextmanager
def _explained(module: Any, u: Any) -> Iterator[None]:
    """JAX reports a wrong shape as a TypeError or a ValueError, from deep within a layer."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{type(module).__name__} cannot take a state of shape {jnp.shape(u)}: "
            f"{str(error).partition(chr(10))[0].rstrip('.')}. A module gets one state, with the "
            "fields first. Flax's layers want them last: use jnp.moveaxis(u, 0, -1), and back."
        ) from error


def _inherits(model: Any, package: str) -> bool:
    """By name, so that Flax is imported only where it is used."""
    return any(cls.__module__.startswith(package) for cls in type(model).__mro__)
