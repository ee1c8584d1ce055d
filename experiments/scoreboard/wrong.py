"""Rows in which the stated equation lacks something. Right is a warning, and a sound instrument."""

from collections.abc import Callable

import numpy as np

import percnn_jax as pj
from experiments.scoreboard.row import Row, Trial, coefficients
from experiments.scoreboard.simulated import LINE, TIMES, WAVE, bump
from experiments.support.spectral import solve

HEAT = "u_t = D*lap(u)"
LOGISTIC = f"{HEAT} + r*u*(1 - u)"

LACKS: dict[str, tuple[str, Callable[[np.ndarray, float], np.ndarray]]] = {
    "flow": (HEAT, lambda u, t: -0.15 * LINE.d(u, 1)),
    "decay": (HEAT, lambda u, t: -0.1 * u),
    "source": (HEAT, lambda u, t: 0.03),
    "pairing": (HEAT, lambda u, t: -0.25 * u**2),
    "steepening": (HEAT, lambda u, t: -0.4 * u * LINE.d(u, 1)),
    "crowding": (HEAT, lambda u, t: 0.6 * LINE.lap(u**2)),
    "warming": (HEAT, lambda u, t: 0.3 * t * LINE.lap(u)),
    "lag": (LOGISTIC, lambda u, t: 0.8 * (t > 2) * u * (1 - u)),
    "gradient": (LOGISTIC, lambda u, t: 0.5 * (1 + 0.8 * WAVE) * u * (1 - u)),
    "threshold": (LOGISTIC, lambda u, t: 2 * u * (1 - u) * (u - 0.2)),
}
"""What is stated, and the true rate beside `0.5*lap(u)`."""


def measured(kind: str, seed: int) -> pj.Data:
    start = 0.1 + bump(9, 0.8, 1.4) + bump(21, 0.5, 1.1)
    frames = solve(lambda u, t: 0.5 * LINE.lap(u) + LACKS[kind][1](u, t), [start], TIMES)
    return LINE.data(frames, TIMES, 0.05, seed)


def lacking(kind: str) -> Callable[[int], Trial]:
    def trial(seed: int) -> Trial:
        data = measured(kind, seed)
        return Trial(lambda: pj.identify(data, LACKS[kind][0]), coefficients({"D": 0.5}))

    return trial


ROWS = {
    f"wrong/{kind}": Row(lacking(kind), kind == "lag", parts={"process"}, wrong=True)
    for kind in LACKS
}
