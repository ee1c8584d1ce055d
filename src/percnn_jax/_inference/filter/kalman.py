"""Kalman's filter and smoother: the algebra of a `Chain`, in time linear in its length.

Let K be the covariance of all residuals, and L its Cholesky factor. `factorise` finds L in product
form, `whiten` applies L⁻¹, and `smooth` applies L⁻ᵀ and so reaches the most probable states. See
Durbin and Koopman, Time Series Analysis by State Space Methods (2012), chapters 4 and 7.

A chain may be one block of a longer one. Each pass then goes on from where the block `before` it,
or the one `after` it, has ended.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from percnn_jax._inference.filter.chain import Chain, Diagonals, Forcing, Matrices

Rows = Float[Array, "row state"]
Square = Float[Array, "state state"]
States = Float[Array, "step row state"]
Innovations = Float[Array, "step row reading"]

_ROUNDING = 16  # Units in the last place by which a variance is raised, so that it stays positive.


class Factors(NamedTuple):
    whiteners: Float[Array, "step reading reading"]
    """From a step's residuals, less what the earlier ones predict, to its innovations."""
    gains: Float[Array, "step reading state"]
    """The covariance of the innovations with the state."""
    covariances: Float[Array, "step state state"]
    """Of the state, given the residuals so far."""

    @property
    def half_log_determinant(self) -> Float[Array, ""]:
        """Of K."""
        return -jnp.log(jnp.diagonal(self.whiteners, 0, 1, 2)).sum()


class Seam(NamedTuple):
    """What a pass hands from one block to the next. Forwards, that is the state's covariance and
    its filtered rows. Backwards, it is where `determinant_gradient` and `smooth` end."""

    square: Float[Any, "state state"]
    rows: Float[Any, "row state"]

    @classmethod
    def empty(cls, rows: int, states: int) -> "Seam":
        return cls(np.broadcast_to(0.0, (states, states)), np.broadcast_to(0.0, (rows, states)))


def _forward(link: Chain, rows: Rows) -> Rows:
    """The transition of one step, applied to each row."""
    transition, persistence = link.matrices.transition, link.diagonals.persistence
    return jnp.hstack([rows @ transition.T, rows[:, len(transition) :] * persistence])


def _backward(link: Chain, rows: Rows) -> Rows:
    """Its transpose."""
    transition, persistence = link.matrices.transition, link.diagonals.persistence
    sample = len(transition)
    return rows[:, :sample] @ transition + jnp.pad(persistence, (sample, 0)) * rows


def factorise(chain: Chain, before: Square | float = 0.0) -> Factors:
    _, sample, size = chain.matrices.transition.shape
    identity = jnp.eye(size, dtype=chain.diagonals.noise.dtype)
    rounding = _ROUNDING * jnp.finfo(identity.dtype).eps

    def step(covariance: Square, link: Chain) -> tuple[Square, Factors]:
        (_, loadings, reading), (kicks, renewals, noise, _) = link
        prior = _forward(link, _forward(link, covariance).T)
        prior += jnp.pad((loadings * kicks) @ loadings.T, (0, size - sample))
        prior += identity * jnp.pad(renewals, (sample, 0))
        shared = reading @ prior
        spread = shared @ reading.T
        root = jnp.linalg.cholesky(spread + jnp.diag(noise + rounding * jnp.diag(spread)))
        whitener = solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)
        gain = solve_triangular(root, shared, lower=True)
        covariance = (prior + prior.T) / 2 + rounding * identity * prior - gain.T @ gain
        return covariance, Factors(whitener, gain, covariance)

    return lax.scan(step, before + 0 * identity, chain)[1]


def determinant_gradient(
    chain: Chain, factors: Factors, before: Square | float = 0.0, after: Square | float = 0.0
) -> tuple[Chain, Square]:
    """Of half the log determinant of K, by the backward recursion of de Jong (1989).

    Also where that recursion ends.
    """
    count, sample, size = chain.matrices.transition.shape

    def step(later: Square, inputs: tuple[Chain, Array]) -> tuple[Square, Chain]:
        """`later` is the precision with which the later residuals show a push on the state."""
        link, k = inputs
        whitener, gain, covariance = (array[k] for array in factors)
        earlier = jnp.where(k > 0, factors.covariances[k - 1], before)
        loadings, seen = link.matrices.loadings, whitener @ link.matrices.reading
        shown = gain @ later
        weight = jnp.eye(len(gain), dtype=gain.dtype) + shown @ gain.T
        half = seen.T @ (weight @ seen / 2 - shown)
        # No reading damps the asymmetry that rounding leaves, so a random walk would build it up.
        precision = (later + later.T) / 2 + half + half.T
        carried = _backward(link, precision)
        kicked = precision[:sample, :sample] @ loadings
        matrices = Matrices(
            transition=carried[:sample] @ earlier,
            loadings=kicked * link.diagonals.kicks,
            reading=whitener.T @ (gain - shown @ covariance),
        )
        diagonals = Diagonals(
            kicks=(kicked * loadings).sum(axis=0) / 2,
            renewals=jnp.diag(precision)[sample:] / 2,
            noise=(whitener * (weight @ whitener)).sum(axis=0) / 2,
            persistence=(carried * earlier)[sample:].sum(axis=1),
        )
        return _backward(link, carried.T), Chain(matrices, diagonals)

    last = after + jnp.zeros((size, size), factors.gains.dtype)
    return lax.scan(step, last, (chain, jnp.arange(count)), reverse=True)[::-1]


def whiten(
    chain: Chain, factors: Factors, forcing: Forcing, before: Rows | float = 0.0
) -> tuple[Innovations, States]:
    """Also the filtered states."""

    def step(states: Rows, inputs: Any) -> tuple[Rows, tuple[Array, Rows]]:
        link, whitener, gain, (pushes, shifts) = inputs
        states = _forward(link, states) + pushes
        innovations = (states @ link.matrices.reading.T + shifts) @ whitener.T
        states -= innovations @ gain
        return states, (innovations, states)

    inputs = chain, factors.whiteners, factors.gains, forcing
    return lax.scan(step, before + jnp.zeros_like(forcing.states[0]), inputs)[1]


def smooth(
    chain: Chain,
    factors: Factors,
    innovations: Innovations,
    filtered: States,
    after: Rows | float = 0.0,
) -> tuple[States, Forcing, Rows]:
    """The most probable states; and the gradients of half the squared innovations, in a forcing
    and in the state before the first step."""

    def step(later: Rows, inputs: Any) -> tuple[Rows, tuple[Rows, Forcing]]:
        link, (whitener, gain, covariance), innovations, filtered = inputs
        weights = (innovations - later @ gain.T) @ whitener
        pulls = later + weights @ link.matrices.reading
        return _backward(link, pulls), (filtered - later @ covariance, Forcing(pulls, weights))

    inputs = chain, factors, innovations, filtered
    first, found = lax.scan(step, after + jnp.zeros_like(filtered[0]), inputs, reverse=True)
    return *found, first


def pulls_on_sources(chain: Chain, states: States, pulls: Forcing, before: Rows) -> Diagonals:
    """From what `smooth` gives: the gradients in the kicks, renewals and noise. In place of the
    persistence stand the amplitudes that it multiplies."""
    sample = chain.matrices.transition.shape[1]
    earlier = jnp.concatenate([before[None], states[:-1]])[..., sample:]
    kicks = pulls.states[..., :sample] @ chain.matrices.loadings
    return Diagonals(kicks, pulls.states[..., sample:], pulls.residuals, earlier)


def flat(innovations: Innovations) -> Float[Array, "row entry"]:
    return innovations.swapaxes(0, 1).reshape(innovations.shape[1], -1)


def forced(chain: Chain, kicks: Array, renewals: Array, noise: Array) -> Forcing:
    """Each has the axes `(step, row, ...)`."""
    return Forcing(jnp.concatenate([kicks @ chain.matrices.loadings.mT, renewals], axis=2), noise)
