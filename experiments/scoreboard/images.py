"""Rows for images: faulty cameras, rough samples and wrong equations, in 2D."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import ndimage

import percnn_jax as pj
from experiments.scoreboard import samples
from experiments.scoreboard.instruments import KINDS, PARTS, spoiled
from experiments.scoreboard.row import Row, Trial, coefficients
from experiments.scoreboard.simulated import FISHER, FISHER_TRUTH
from experiments.scoreboard.wrong import HEAT, LOGISTIC
from experiments.support.spectral import Box, noisy, solve

DISH, TIMES = Box(32, 24.0, 2), np.linspace(0, 4, 13)
START = 0.3 + 0.24 * np.tanh(DISH.bumps(0, 2.0))
_STEPS = 20  # In each interval of a rough sample.


def filmed(values: np.ndarray, times: np.ndarray = TIMES, boundary: str = "periodic") -> pj.Data:
    x = DISH.x[: values.shape[-1]]
    return pj.Data({"u": values}, t=times, x=x, y=x, boundary=boundary)


@cache
def clean() -> np.ndarray:
    return solve(lambda u, t: 0.5 * DISH.lap(u) + u - u**2, [START], TIMES)[:, 0]


def camera(kinds: Sequence[str], window: int | None = None) -> Callable[[int], Trial]:
    """It may see only a `window` of so many pixels across."""

    def trial(seed: int) -> Trial:
        values = spoiled(clean(), kinds, seed)[:, :window, :window]
        data = filmed(values, boundary="open" if window else "periodic")
        return Trial(lambda: pj.identify(data, FISHER), coefficients(FISHER_TRUTH))

    return trial


def long_film(seed: int) -> Trial:
    """400 frames under a lamp that flickers."""
    box, times = Box(12, 12.0, 2), np.linspace(0, 4, 400)
    frames = solve(lambda u, t: 0.5 * box.lap(u), [1 + 0.3 * box.bumps(0, 1.5)], times)[:, 0]
    values = spoiled(frames, ["flicker"], seed)
    data = pj.Data({"u": values}, t=times, x=box.x, y=box.x, boundary="periodic")
    return Trial(lambda: pj.identify(data, HEAT), coefficients({"D": 0.5}))


def sample(kind: str, seed: int) -> np.ndarray:
    """`(time, x, y)` in the periodic dish."""
    random, dt = np.random.default_rng([seed, 1]), 2 * TIMES[1] / _STEPS
    k = 2 * np.pi * np.fft.fftfreq(DISH.points, DISH.x[1])
    decay = samples.TRUTH["D"] * dt * np.add.outer(k**2, k**2)

    def diffused(u: np.ndarray, multiple: float) -> np.ndarray:
        return np.fft.ifft2(np.exp(-decay * multiple) * np.fft.fft2(u)).real

    def smooth(width: float) -> np.ndarray:
        white = random.standard_normal(START.shape)
        return ndimage.gaussian_filter(white, width, mode="wrap") * 2 * np.sqrt(np.pi) * width

    return samples.splitting(kind, START, 2 * TIMES, _STEPS, diffused, smooth, random, births=0.04)


def rough(kind: str) -> Callable[[int], Trial]:
    def trial(seed: int) -> Trial:
        values = sample(kind, seed)
        values += 0.01 * np.random.default_rng(seed).standard_normal(values.shape)
        data = filmed(values, 2 * TIMES)
        return Trial(lambda: pj.identify(data, FISHER), coefficients(samples.TRUTH))

    return trial


def walkers(seed: int) -> Trial:
    """Exact counts of cells that walk and divide, in 24² boxes that each have room for 200."""
    random, room, dt = np.random.default_rng([seed, 2]), 200, 2 * TIMES[1] / _STEPS
    x = np.arange(24) + 0.5
    density = 0.05 + 0.5 * np.exp(-np.add.outer((x - 10) ** 2, (x - 13) ** 2) / 30)
    places = np.repeat([*np.ndindex(24, 24)], random.poisson(room * density).ravel(), axis=0)
    places, frames = places + random.random(places.shape), []
    for step in range(_STEPS * (len(TIMES) - 1) + 1):
        boxes = places.astype(int) @ [24, 1]
        u = np.bincount(boxes, minlength=24**2) / room
        if step % _STEPS == 0:
            frames.append(u.reshape(24, 24))
        born = random.random(len(places)) < samples.TRUTH["r"] * dt * (1 - u[boxes])
        places = np.vstack([places, places[born]])
        places = (
            places + random.normal(0, np.sqrt(2 * samples.TRUTH["D"] * dt), places.shape)
        ) % 24
    data = pj.Data({"u": np.array(frames)}, t=2 * TIMES, x=x, y=x, boundary="periodic")
    return Trial(lambda: pj.identify(data, FISHER), coefficients(samples.TRUTH))


LACKS: dict[str, tuple[str, Callable[[np.ndarray, float], np.ndarray]]] = {
    "flow": (HEAT, lambda u, t: -0.15 * DISH.d(u, 1)),
    "decay": (HEAT, lambda u, t: -0.1 * u),
    "crowding": (HEAT, lambda u, t: 0.6 * DISH.lap(u**2)),
    "lag": (LOGISTIC, lambda u, t: 0.8 * (t > 1.5) * u * (1 - u)),
}
"""What is stated, and the true rate beside `0.5*lap(u)`."""


def lacking(kind: str) -> Callable[[int], Trial]:
    def trial(seed: int) -> Trial:
        frames = solve(lambda u, t: 0.5 * DISH.lap(u) + LACKS[kind][1](u, t), [START], TIMES)
        data = filmed(noisy(frames, 0.05, seed, 2)[:, 0])
        return Trial(lambda: pj.identify(data, LACKS[kind][0]), coefficients({"D": 0.5}))

    return trial


_ALL = {PARTS[kind] for kind in KINDS["all"]}
ROWS = {
    **{
        f"images/{name}": Row(camera(kinds), quick=False, parts={PARTS[k] for k in kinds})
        for name, kinds in KINDS.items()
    },
    "images/window": Row(camera(KINDS["all"], 20), quick=False, parts=_ALL),
    "images/walkers": Row(walkers, quick=False, parts={"process"}),
    "images/long": Row(long_film, quick=False, parts={"flicker"}),
    **{
        f"images/{kind}": Row(rough(kind), kind == "births", parts={"process"})
        for kind in samples.KINDS
    },
    **{
        f"images/{kind}": Row(lacking(kind), quick=False, parts={"process"}, wrong=True)
        for kind in LACKS
    },
}
