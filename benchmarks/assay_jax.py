"""A scratch assay in bare JAX: Gauss–Newton on the coefficients and a free start.

It takes the prior with the best evidence, and prints D and its standard error.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.assay_model import GUESS, LENGTHS, read

STEPS = 48  # Of the midpoint rule, between two snapshots.


def main(path: str) -> None:
    jax.config.update("jax_enable_x64", True)
    assay = read(path)
    dt = (assay.times[1] - assay.times[0]) / STEPS

    def residuals(z: jax.Array, prior: jax.Array) -> tuple[jax.Array, jax.Array]:
        (diffusivity, growth, crowding), start = z[:3] * GUESS, 1 + prior @ z[3:]

        def rate(u: jax.Array) -> jax.Array:
            return diffusivity * (assay.laplacian @ u) + growth * u - crowding * u**2

        def interval(u: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            u = jax.lax.fori_loop(0, STEPS, lambda _, v: v + dt * rate(v + dt / 2 * rate(v)), u)
            return u, u

        frames = jnp.vstack([start, jax.lax.scan(interval, start, length=len(assay.times) - 1)[1]])
        both = jnp.append((frames - assay.values) / assay.noise, z[3:])
        return both, both

    jacobian, fits = jax.jit(jax.jacfwd(residuals, has_aux=True)), []
    for prior in map(assay.prior, LENGTHS):
        z: Any = assay.guess(prior)
        for _ in range(20):
            matrix, errors = jax.device_get(jacobian(z, prior))
            hessian = matrix.T @ matrix
            step = np.linalg.solve(hessian, matrix.T @ errors)
            z -= step / max(1, 2 * np.abs(step[:3]).max())  # A longer one may blow up.
            if step @ hessian @ step < 0.05:
                break
        cost = errors @ errors + np.linalg.slogdet(hessian)[1]
        fits.append((cost, GUESS[0] * z[0], GUESS[0] * np.linalg.inv(hessian)[0, 0] ** 0.5))
    print(*min(fits)[1:])


if __name__ == "__main__":
    main(sys.argv[1])
