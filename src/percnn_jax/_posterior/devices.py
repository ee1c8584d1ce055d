"""Pytrees, and the devices that hold them.

Every array on a grid ends in the axes `(segment, field, *space)`, so one rule shards them all.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from percnn_jax._numerics.boundaries import AXES
from percnn_jax._numerics.promotion import standard_promotion

T = TypeVar("T")

_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")  # Other backends lack it, or emulate it slowly.


def static(**options: Any) -> Any:
    """A field of a `pytree` that belongs to its structure: changing it compiles a new program."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Devices:
    """A mesh with axes named `trajectory`, `x`, `y` or `z`, or else the default device."""

    mesh: Mesh | None = None
    ndim: int = 1

    @property
    def whole(self) -> NamedSharding | None:
        """A copy on every device."""
        return None if self.mesh is None else NamedSharding(self.mesh, PartitionSpec())

    def put(self, tree: Any, *, whole: bool = False) -> Any:
        """Move the NumPy leaves over, split or `whole`. Every process must hold the same values."""

        def move(leaf: Any) -> jax.Array:
            if isinstance(leaf, jax.Array):
                return leaf
            with np.errstate(over="ignore"):
                array = np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))
            if self.mesh is None:
                return jax.device_put(array)
            sharding: Any = self.whole if whole else self._of(array)
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

        return jax.tree.map(move, tree)

    def get(self, tree: Any) -> Any:
        """NumPy copies, whole in every process."""
        if self.mesh is not None:
            tree = jax.jit(_same, out_shardings=self.whole)(tree)
        return jax.device_get(tree)

    def shard(self, tree: T, *, evenly: bool = True) -> T:
        """Within a program. Only there can an axis be split into unequal shares."""
        if self.mesh is None:
            return tree
        constrain = jax.lax.with_sharding_constraint
        return jax.tree.map(lambda leaf: constrain(leaf, self._of(leaf, evenly)), tree)

    def _of(self, array: Any, evenly: bool = True) -> NamedSharding:
        assert self.mesh is not None
        names = ("trajectory", "field", *AXES[: self.ndim])
        counts = self.mesh.shape
        spec = [
            name if name in counts and not (size % counts[name] and evenly) else None
            for name, size in zip(names, array.shape[-len(names) :])
        ]
        spec = [None] * (array.ndim - len(names)) + spec if array.ndim >= len(names) else []
        return NamedSharding(self.mesh, PartitionSpec(*spec))


@contextmanager
def precision(double: bool, *, needed: bool = False) -> Iterator[None]:
    """Compute in float64 if that is wanted and to be had, and otherwise in full float32.

    Where it is `needed`, the host takes over from a device that lacks it. The user's mesh and
    rules of promotion are set aside meanwhile: tasks place their own arrays.
    """
    with (
        _on_host() if needed and not _has_float64() else nullcontext(),
        jax.enable_x64((double or needed) and _has_float64()),
        jax.default_matmul_precision("highest"),
        standard_promotion(),
        nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None),
    ):
        yield


def _has_float64() -> bool:
    chosen = jax.default_device.value or jax.default_backend()
    return getattr(chosen, "platform", chosen) in _WITH_FLOAT64


def _on_host() -> AbstractContextManager[Any]:
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS has left it out.
        return nullcontext()


def in_double() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def _same(tree: T) -> T:
    return tree
