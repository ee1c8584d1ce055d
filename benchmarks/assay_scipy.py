"""A scratch assay by SciPy's least squares around `solve_ivp`. It prints D."""

import sys

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from benchmarks.assay_model import GUESS, LENGTHS, Assay, read


def fit(assay: Assay, *, free: bool) -> float:
    """From the first snapshot, as is usual, or with a `free` start under one prior."""
    prior = assay.prior(LENGTHS[2])

    def residuals(z: np.ndarray) -> np.ndarray:
        diffusivity, growth, crowding = z[:3] * GUESS
        solution = solve_ivp(
            lambda _, u: diffusivity * (assay.laplacian @ u) + growth * u - crowding * u**2,
            assay.times[[0, -1]],
            1 + prior @ z[3:] if free else assay.values[0],
            t_eval=assay.times,
            rtol=1e-6,
        )
        return np.append((solution.y.T - assay.values) / assay.noise, z[3:])

    first = assay.guess(prior) if free else np.ones(3)
    return float(GUESS[0] * least_squares(residuals, first, ftol=1e-4).x[0])


if __name__ == "__main__":
    print(fit(read(sys.argv[1]), free=False))
