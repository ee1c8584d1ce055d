"""Named arrays that haven't been read yet."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from percnn_jax._readers.limits import check_values
from percnn_jax._readers.record import Axis

UNNAMED = ""
"""The name of the only array in a format that has no names."""

Index = tuple[slice, ...]
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Variable:
    shape: Shape
    read: Callable[[Index], np.ndarray]
    dims: tuple[str, ...] = ()
    """The names of the axes, where the format has them. An empty one is unknown."""
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, array: Any, dims: tuple[str, ...] = (), **attributes: Any) -> "Variable":
        """From anything that slices like a NumPy array."""
        return cls(array.shape, lambda index: np.asarray(array[index]), dims, attributes)

    @classmethod
    def loading(cls, shape: Shape, load: Callable[[], np.ndarray]) -> "Variable":
        """For an array that can only be read whole."""
        cached = functools.cache(load)
        return cls(shape, lambda index: np.asarray(cached()[index]))

    @classmethod
    def of_planes(
        cls, shape: Shape, leading: int, plane: Callable[[int], np.ndarray], dims: Sequence[str]
    ) -> "Variable":
        """For a stack whose `leading` axes count planes that are decoded one by one."""

        def read(index: Index) -> np.ndarray:
            ranges = [range(n)[cut] for n, cut in zip(shape[:leading], index)]
            numbers = np.ravel_multi_index(np.ix_(*ranges), shape[:leading]) if leading else 0
            # A copy lets the rest of the plane go.
            cuts = [
                plane(n).reshape(shape[leading:])[index[leading:]].copy() for n in np.ravel(numbers)
            ]
            return np.stack(cuts).reshape(*np.shape(numbers), *cuts[0].shape)

        return cls(shape, read, tuple(dims))

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape))

    @property
    def rank(self) -> int:
        """The number of axes longer than one. MATLAB has no vectors, only thin matrices."""
        return sum(length != 1 for length in self.shape)

    @property
    def unit(self) -> str:
        return str(self.attributes.get("units") or self.attributes.get("unit") or "").strip()

    def whole(self) -> np.ndarray:
        check_values(math.prod(self.shape))
        return self.read((slice(None),) * len(self.shape))

    def cut(self, dim: str, kept: slice) -> "Variable":
        """Some of the entries along an axis, or all of them in reverse."""
        axis = self.dims.index(dim)
        entries = range(self.shape[axis])[kept]

        def read(index: Index) -> np.ndarray:
            wanted = entries[index[axis]]
            forward = slice(min(wanted), max(wanted) + 1, abs(wanted.step))
            block = self.read((*index[:axis], forward, *index[axis + 1 :]))
            return np.flip(block, axis) if wanted.step < 0 else block

        shape = (*self.shape[:axis], len(entries), *self.shape[axis + 1 :])
        return replace(self, shape=shape, read=read)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Variable":
        """With a function applied to each value that is read."""
        return Variable(self.shape, lambda i: function(self.read(i)), self.dims, self.attributes)


@dataclass(frozen=True)
class Contents:
    variables: Mapping[str, Variable]
    native: bool = False
    """Whether arrays are `(t, x, y, z)` by convention, where their lengths leave a choice."""
    channels: tuple[str, ...] = ()
    """The names along a field axis."""
    axes: Mapping[str, Axis] = field(default_factory=dict)
    """What the file's metadata say of t, x, y and z."""
    notes: tuple[str, ...] = ()
    name: str = ""
    """Of the group, where a file has several."""

    def noting(self, *notes: str) -> "Contents":
        return replace(self, notes=(*self.notes, *notes))


def by_leaf(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Shorten `"grid/x"` to `"x"` wherever that name is unique."""
    leaves = [path.rpartition("/")[2] for path in variables]
    counts = Counter(leaves)
    return {
        leaf if counts[leaf] == 1 else path: variable
        for leaf, (path, variable) in zip(leaves, variables.items())
    }
