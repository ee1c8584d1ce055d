"""Rows for samples that obey their equation only roughly. The instrument is sound."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

import percnn_jax as pj
from experiments.scoreboard.row import Row, Trial, coefficients
from experiments.scoreboard.simulated import FISHER

TRUTH = {"D": 0.5, "r": 0.3, "c": 0.3}
X, TIMES = 0.75 * (np.arange(40) + 0.5), np.linspace(0, 9, 16)
KINDS = ("sources", "births", "seasons", "patches", "stirred")
_STEPS = 40  # In each interval.


def splitting(
    kind: str,
    start: np.ndarray,
    times: np.ndarray,
    steps: int,
    diffused: Callable[[np.ndarray, float], np.ndarray],
    smooth: Callable[[float], np.ndarray],
    random: np.random.Generator,
    *,
    births: float,
) -> np.ndarray:
    """`(time, *space)`: Strang splitting of two exact flows, with random kicks.

    Args:
        steps: In each interval.
        diffused: A state after one step of diffusion, at a multiple of the true diffusivity.
        smooth: Draws a random field of unit deviation, blurred over so many points.
        births: The size of that kind's kicks.
    """
    dt = times[1] / steps

    def grown(u: np.ndarray, pace: np.ndarray) -> np.ndarray:
        gain = np.exp(TRUTH["r"] * pace * dt / 2)
        return u * gain / (1 + u * (gain - 1))

    u, frames, memory = start, [start], np.exp(-dt / 1.7)
    patches, wander = 0.15 * smooth(3.0), 0.15 * random.standard_normal()
    for step in range(1, steps * (len(times) - 1) + 1):
        wander = memory * wander + 0.15 * np.sqrt(1 - memory**2) * random.standard_normal()
        pace = 1 + {"seasons": wander, "patches": patches}.get(kind, 0.0)
        u = grown(diffused(grown(u, pace), 1 + 2 * wander * (kind == "stirred")), pace)
        if kind == "sources":
            u = u + 0.012 * np.sqrt(dt) * smooth(2.0)
        if kind == "births":
            u = u + births * np.sqrt(dt * np.abs(u)) * random.standard_normal(u.shape)
        if step % steps == 0:
            frames.append(u)
    return np.array(frames)


def sample(kind: str, seed: int) -> np.ndarray:
    """`(time, x)` between closed walls."""
    random, dt = np.random.default_rng([seed, 1]), TIMES[1] / _STEPS
    decay = TRUTH["D"] * (np.pi * np.arange(len(X)) / 30) ** 2 * dt

    def diffused(u: np.ndarray, multiple: float) -> np.ndarray:
        return fft.idct(np.exp(-decay * multiple) * fft.dct(u))

    def smooth(width: float) -> np.ndarray:
        blur = ndimage.gaussian_filter1d(np.eye(len(X)), width, mode="reflect")
        return blur @ random.standard_normal(len(X)) / np.linalg.norm(blur[len(X) // 2])

    start = 0.15 + 0.7 * np.exp(-((X - 8) ** 2) / 3) + 0.48 * np.exp(-((X - 21) ** 2) / 2)
    return splitting(kind, start, TIMES, _STEPS, diffused, smooth, random, births=0.03)


def measured(kind: str, seed: int, noise: float = 0.01) -> pj.Data:
    values = sample(kind, seed)
    values += noise * np.random.default_rng(seed).standard_normal(values.shape)
    return pj.Data({"u": values}, t=TIMES, x=X, boundary="neumann")


def rough(kind: str, noise: float = 0.01) -> Callable[[int], Trial]:
    def trial(seed: int) -> Trial:
        data = measured(kind, seed, noise)
        return Trial(lambda: pj.identify(data, FISHER), coefficients(TRUTH))

    return trial


def counted(diffusivity: float, seed: int) -> pj.Data:
    """Cells that walk at random and divide, counted in 38 columns as they close a gap."""
    random, edges, dt = np.random.default_rng(seed), np.linspace(0, 1900, 39), 0.1
    x = random.uniform(0, 1900, 800)
    x = x[(x < 780) | (x > 1480)]
    frames = [np.histogram(x, edges)[0]]
    for step in range(1, 481):
        x = np.abs(x + np.sqrt(2 * diffusivity * dt) * random.standard_normal(len(x)))
        x = 1900 - np.abs(1900 - x)
        crowding = np.histogram(x, edges)[0][np.digitize(x, edges[1:-1])] / 200
        x = np.append(x, x[random.random(len(x)) < 0.04 * dt * (1 - crowding)])
        if step % 120 == 0:
            frames.append(np.histogram(x, edges)[0])
    return pj.Data({"u": frames}, t=12.0 * np.arange(5), x=edges[1:] - 25, boundary="neumann")


def cells(diffusivity: float) -> Row:
    def trial(seed: int) -> Trial:
        data = counted(diffusivity, seed)
        return Trial(lambda: pj.identify(data, FISHER), coefficients({"D": diffusivity}))

    return Row(trial, quick=False, parts={"process", "counts"})


ROWS = {
    **{f"samples/{kind}": Row(rough(kind), kind == "births", parts={"process"}) for kind in KINDS},
    "samples/slow-cells": cells(30.0),
    "samples/fast-cells": cells(500.0),
    "samples/exact": Row(rough("exact")),
    "samples/clean": Row(rough("exact", 0.0), seeded=False),
}
