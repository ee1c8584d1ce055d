"""Pytrees in orbax checkpoints. Arrays that are split over devices are never gathered."""

import json
import re
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from percnn_jax._numerics.weights import by_path

_NOTES = "notes"


class TreeStore:
    """Writes in the background. Under `jax.distributed`, every process makes the same calls."""

    def __init__(self) -> None:
        self._checkpointer = ocp.AsyncCheckpointer(
            ocp.PyTreeCheckpointHandler(),
            async_options=ocp.options.AsyncOptions(create_directories_asynchronously=False),
        )

    def write(self, path: Any, label: str, tree: Any) -> None:
        arrays = {key: _storable(leaf) for key, leaf in _by_key(tree).items()}
        # Orbax refuses empty arrays, so their shapes go into the notes.
        empty = {key: (a.shape, str(a.dtype)) for key, a in arrays.items() if not a.size}
        notes = json.dumps({"label": label, "empty": empty}).encode()
        arrays |= dict.fromkeys(empty, np.zeros(1)) | {_NOTES: np.frombuffer(notes, np.uint8)}
        self._checkpointer.save(path, args=ocp.args.PyTreeSave(arrays))

    def wait(self) -> None:
        """Until the last write has ended. Its error, if any, is raised here."""
        self._checkpointer.wait_until_finished()

    def read(self, path: Any, like: Any) -> tuple[str, Any]:
        """The label, and a tree like this one, which may lack the stored one's last leaves.

        Where `like` has a JAX array, the stored one must have its shape, and is laid on its
        devices, however many wrote it. Other leaves come back as NumPy arrays.
        """
        leaves = _by_key(like)
        targets = {key: _target(_storable(leaf)) for key, leaf in (leaves | {_NOTES: 0}).items()}
        wanted = ocp.args.PyTreeRestore(
            dict.fromkeys(targets, 0), restore_args=targets, partial_restore=True
        )
        arrays = self._checkpointer.restore(path, args=wanted)
        notes = json.loads(arrays[_NOTES].tobytes())
        arrays |= {key: np.zeros(*layout) for key, layout in notes["empty"].items()}
        restored = [_as(leaf, arrays[key]) for key, leaf in leaves.items()]
        return notes["label"], jax.tree.unflatten(jax.tree.structure(like), restored)


def _by_key(tree: Any) -> dict[str, Any]:
    paths = enumerate(by_path(tree).items())
    return {f"{i}_{re.sub(r'[^A-Za-z0-9]', '_', path)}": leaf for i, (path, leaf) in paths}


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _storable(leaf: Any) -> Any:
    """An array that several devices share stays there, and any other comes to the host."""
    leaf = jax.random.key_data(leaf) if _is_key(leaf) else leaf
    shared = isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1 and leaf.size
    return leaf if shared else np.asarray(leaf)


def _target(array: Any) -> ocp.RestoreArgs:
    if isinstance(array, jax.Array):
        return ocp.ArrayRestoreArgs(sharding=array.sharding, global_shape=array.shape)
    return ocp.RestoreArgs(restore_type=np.ndarray)


def _as(like: Any, array: Any) -> Any:
    if _is_key(like):
        array = jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))
    if isinstance(like, jax.Array) and array.shape != like.shape:
        raise ValueError(f"Expected the shape {like.shape}, and found {array.shape}.")
    return array
