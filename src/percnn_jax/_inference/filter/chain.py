"""A linear Gaussian state-space model, which is all that the filter knows of an experiment.

Its state is the sample's, followed by the amplitudes of the parts that last. From zeros:

    sample[k]     = transition[k] @ state[k - 1] + loadings[k] @ kicks[k]
    amplitudes[k] = persistence[k] * amplitudes[k - 1] + renewals[k]
    residuals[k]  = reading[k] @ state[k] + noise[k]

A `Forcing` is added to each line, and every residual is observed to be zero. Kicks, renewals and
noise are independent. So the coefficients set the matrices, and the sizes only what is diagonal.
"""

from typing import Any, NamedTuple

from jaxtyping import Float


class Matrices(NamedTuple):
    transition: Float[Any, "step sample state"]
    loadings: Float[Any, "step sample kick"]
    reading: Float[Any, "step reading state"]


class Diagonals(NamedTuple):
    """The first three are variances. A missing reading has a row of zeros and a noise of one."""

    kicks: Float[Any, "step kick"]
    renewals: Float[Any, "step amplitude"]
    noise: Float[Any, "step reading"]
    persistence: Float[Any, "step amplitude"]


class Chain(NamedTuple):
    matrices: Matrices
    diagonals: Diagonals


class Forcing(NamedTuple):
    """Several at once, each in a row."""

    states: Float[Any, "step row state"]
    residuals: Float[Any, "step row reading"]
