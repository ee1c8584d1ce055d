"""Filters and their moments: the weights of the derivatives in their Taylor series."""

import math
from functools import reduce

import numpy as np


def moment_matrix(kernel: int, ndim: int) -> np.ndarray:
    """The map from a flattened filter to its flattened moments, at unit spacing."""
    taylor = np.vander(np.arange(kernel) - kernel // 2, increasing=True).T
    one_axis = taylor / np.array([math.factorial(n) for n in range(kernel)])[:, None]
    return reduce(np.kron, [one_axis] * ndim)


def moment_orders(kernel: int, ndim: int) -> np.ndarray:
    """For each moment, the order of its derivative along each axis."""
    return np.array(list(np.ndindex((kernel,) * ndim)))
