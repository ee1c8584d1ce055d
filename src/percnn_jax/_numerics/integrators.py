"""Explicit time steps. Each is `step(f, u, t, dt) -> u`."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from percnn_jax._numerics.rhs import Fields, Rates

MAX_STAGES = 96
RKC_REACH = 0.62  # A Chebyshev step of s stages is stable up to a stiffness of this × (s² - 1).
_DAMPING = 0.3  # Widens the Chebyshev step's stability region, for a little of its length.
_RK4 = ((0, 0.5, 1), (0.5, 0.5, 2), (0.5, 1, 2), (1, 0, 1))  # Node, next node and 6 × weight.

# Inside a loop, XLA cannot merge a recomputation with its original, so it needs no guard.
recomputed = partial(jax.checkpoint, prevent_cse=False)


def euler(f: Rates, u: Fields, t: Any, dt: Any) -> Fields:
    return _moved(u, dt, f(u, t))


def rk2(f: Rates, u: Fields, t: Any, dt: Any) -> Fields:
    """The explicit midpoint rule."""
    return _moved(u, dt, f(euler(f, u, t, dt / 2), t + dt / 2))


def rk4(f: Rates, u: Fields, t: Any, dt: Any) -> Fields:
    """The classical method. Unrolled, XLA would recompute each stage inside the later ones."""

    def stage(carry: tuple[Fields, Fields], row: Any) -> tuple[tuple[Fields, Fields], None]:
        (y, total), (node, next_node, weight) = carry, row
        rates = f(y, t + node * dt)
        return (_moved(u, next_node * dt, rates), _moved(total, weight, rates)), None

    tableau = jnp.array(_RK4, u[0].dtype)
    (_, total), _ = lax.scan(stage, (u, tuple(map(jnp.zeros_like, u))), tableau)
    return _moved(u, dt / 6, total)


class Chebyshev(NamedTuple):
    """The coefficients of an `rkc` step."""

    stages: Any
    rows: Any
    """For each stage: the momentum and the gain, their divisor, and the time within the step."""
    blend: Any


def chebyshev(stages: int) -> Chebyshev:
    """For the stability polynomial `a + b T_s(w0 + w1 z)` (Sommeijer et al., 1997)."""
    angle = math.sqrt(2 * _DAMPING) / stages  # w0 = cosh(angle), so T_j(w0) = cosh(j * angle).
    w0, sinh = math.cosh(angle), math.sinh(angle)
    value = math.cosh(stages * angle)
    slope = stages * math.sinh(stages * angle) / sinh
    w1 = slope * sinh**2 / (stages**2 * value - w0 * slope)
    j = np.arange(max(stages, MAX_STAGES))  # One shape, so that a traced count needs one program.
    before, now, after = (np.cosh((j + k) * angle) for k in (-1, 0, 1))
    rows = [before, np.minimum(j + 1, 2) * w1 * now, after, w1 * j * np.tanh(j * angle) / sinh]
    return Chebyshev(stages, np.stack(rows, axis=1), value / (w1 * slope))


def rkc(f: Rates, u: Fields, t: Any, dt: Any, *, table: Chebyshev) -> Fields:
    """The second-order Runge–Kutta–Chebyshev step, whose stable length grows as `stages**2`.

    The stages follow Chebyshev's three-term recurrence, written in increments to limit rounding.
    """
    rows = jnp.asarray(table.rows, u[0].dtype)

    @recomputed
    def stage(index: Any, carry: tuple[Fields, Fields]) -> tuple[Fields, Fields]:
        y, slope = carry
        row = lax.dynamic_index_in_dim(rows, index, 0, False)
        # XLA divides once. It would repeat a mere look-up at each point, and stop vectorising.
        momentum, gain, node = row[0] / row[2], row[1] / row[2], row[3]
        slope = tuple(momentum * s + gain * r for s, r in zip(slope, f(y, t + node * dt)))
        return _moved(y, dt, slope), slope

    last, _ = lax.fori_loop(0, table.stages, stage, (u, tuple(map(jnp.zeros_like, u))))
    return _moved(u, table.blend, tuple(map(jnp.subtract, last, u)))


def rkc_stages(stiffness: float) -> int:
    """The fewest stages that are stable when the spectral radius times the step is this."""
    return max(2, math.ceil(math.sqrt(stiffness / RKC_REACH + 1)))


def _moved(u: Fields, dt: Any, rates: Fields) -> Fields:
    return tuple(v + dt * rate for v, rate in zip(u, rates))
