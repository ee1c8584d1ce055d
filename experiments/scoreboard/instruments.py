"""Rows for each kind of error: one small problem, read by instruments that spoil it."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import ndimage, signal

import percnn_jax as pj
from experiments.scoreboard.row import Row, Trial, coefficients
from experiments.scoreboard.simulated import FISHER, FISHER_TRUTH, LINE, bump
from experiments.support.spectral import Box, solve

TRUTH = FISHER_TRUTH
TIMES = np.linspace(0, 4.5, 16)
NOISE = 0.015
PARTS = {
    "plain": "white",
    "spikes": "outliers",
    "bad-frame": "outliers",
    "counts": "counts",
    "flicker": "flicker",
    "fading": "flicker",
    "gains": "pattern",
    "offsets": "pattern",
    "blur": "correlated",
    "memory": "correlated",
    "clipped": "clipped",
}
"""For each kind of instrument, the right `errors`."""


@cache
def clean() -> np.ndarray:
    start = 0.05 + bump(9, 0.8, 1.6) + bump(21, 0.4, 1.2)
    return solve(lambda u, t: 0.5 * LINE.lap(u) + u - u**2, [start], TIMES)[:, 0]


def spoiled(frames: np.ndarray, kinds: Sequence[str], seed: int) -> np.ndarray:
    """`(time, *space)` as read by an instrument that has all these faults."""
    random, space = np.random.default_rng(seed), tuple(range(1, frames.ndim))
    noise = random.standard_normal((50 + len(frames), *frames.shape[1:]))
    if "blur" in kinds:
        noise = ndimage.gaussian_filter(noise, 1.5, mode="wrap", axes=space)
    if "memory" in kinds:
        noise = signal.lfilter([1], [1, -0.7], noise, axis=0)
    noise = NOISE * (noise / noise.std())[50:]
    gains = np.ones(len(frames))
    if "flicker" in kinds:
        gains *= 1 + 0.04 * random.standard_normal(len(frames))
    if "fading" in kinds:
        gains *= np.exp(-0.2 * np.linspace(0, 1, len(frames)))
    if "bad-frame" in kinds:
        gains[random.integers(len(frames))] *= 0.2
    light = frames * np.expand_dims(gains, space)
    if "gains" in kinds:
        light *= 1 + 0.06 * random.standard_normal(frames.shape[1:])
    values = light + noise
    if "counts" in kinds:  # 400 at full brightness, and less read noise.
        values = random.poisson(400 * light) / 400 + noise / (1 if len(kinds) > 1 else 5)
    if "offsets" in kinds:
        values += 0.03 * random.standard_normal(frames.shape[1:])
    if "spikes" in kinds:
        wild = random.random(frames.shape) < 0.01
        values[wild] += random.uniform(0.2, 4, wild.sum()) * random.choice([-1, 1], wild.sum())
    return np.minimum(values, 0.85) if "clipped" in kinds else values


def instrument(kinds: Sequence[str], *, stated: bool = False) -> Callable[[int], Trial]:
    errors = sorted({PARTS[kind] for kind in kinds}) if stated else "auto"

    def trial(seed: int) -> Trial:
        values = spoiled(clean(), kinds, seed)
        data = pj.Data({"u": values}, t=TIMES, x=LINE.x, boundary="periodic")
        return Trial(lambda: pj.identify(data, FISHER, errors=errors), coefficients(TRUTH))

    return trial


def large_pixels(seed: int) -> Trial:
    """Means over 8 × 8 points of patches whose edges are far sharper than a pixel."""
    box, times = Box(64, 16.0, 2), np.linspace(0, 3, 13)
    start = [0.47 + 0.42 * np.tanh(3 * box.bumps(0, 6.0) - 1.5)]
    frames = solve(lambda u, t: 0.3 * box.lap(u) + 0.8 * u * (1 - u), start, times)
    values = frames.reshape(len(times), 1, 8, 8, 8, 8).mean(axis=(3, 5))
    values += 0.003 * np.random.default_rng(seed).standard_normal(values.shape)
    x = box.x[::8]
    data = pj.Data(values, t=times, x=x, y=x, boundary="periodic", sampling="mean")
    score = coefficients({"D": 0.3, "r": 0.8, "c": 0.8})
    return Trial(lambda: pj.identify(data, FISHER, refine=4), score)


KINDS = {kind: [kind] for kind in PARTS} | {"all": [*PARTS][1:]}
ROWS = {
    **{
        f"errors/{name}": Row(instrument(kinds), quick=False, parts={PARTS[k] for k in kinds})
        for name, kinds in KINDS.items()
    },
    "errors/large-pixels": Row(large_pixels, quick=False),
}
