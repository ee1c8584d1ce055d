"""What the two bare fits of a scratch assay share: the file, the Laplacian and the start's prior.

The equation is `u_t = D*lap(u) + r*u - c*u**2` between closed walls, with u in units of its mean.
"""

from typing import NamedTuple

import numpy as np

GUESS = np.array([1000.0, 0.05, 0.05])  # D, r and c. The unknowns are multiples of these.
LENGTHS = (1, 2, 4, 8, 16)  # In cells: the priors that the start may have.


class Assay(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    laplacian: np.ndarray
    noise: float

    def prior(self, length: float) -> np.ndarray:
        """From unit normals to a smooth start, as cosines with a Matérn spectrum."""
        size = self.values.shape[1]
        k = np.pi * np.arange(size) / size
        amplitudes = 1 / (1 + (k * length) ** 2)
        return np.cos(np.outer(np.arange(size) + 0.5, k)) * amplitudes / np.linalg.norm(amplitudes)

    def guess(self, prior: np.ndarray) -> np.ndarray:
        """The coefficients, and the start that best fits the first snapshot alone."""
        gram = prior.T @ prior + self.noise**2 * np.eye(len(prior))
        return np.append(np.ones(3), np.linalg.solve(gram, prior.T @ (self.values[0] - 1)))


def read(path: str) -> Assay:
    table = np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8-sig")
    times, x = np.unique(table["Time"]), np.unique(table["Position"])
    values = table["AvgDens"][np.lexsort((table["Position"], table["Time"]))]
    values = values.reshape(len(times), len(x)) / values.mean()
    mirrored = np.pad(np.eye(len(x)), ((2, 2), (0, 0)), "symmetric")
    laplacian = sum(w * mirrored[i : i + len(x)] for i, w in enumerate((-1, 16, -30, 16, -1)))
    noise = float(np.diff(values, 2).std() / 6**0.5)
    return Assay(times, values, np.asarray(laplacian) / (12 * (x[1] - x[0]) ** 2), noise)
