"""Rows for loggers' records: a few probes, read many times. The solutions are in closed form."""

from collections.abc import Callable

import numpy as np

import percnn_jax as pj
from experiments.scoreboard.row import Row, Trial, coefficients
from experiments.scoreboard.wrong import HEAT

DIFFUSIVITY = 20.0
PROBES = 5.0 * np.arange(6)


def rod(t: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    """`(time, x)` in a long rod whose near end swings with a dozen random periods."""
    random = np.random.default_rng([seed, 1])
    periods, phases = np.geomspace(15, 400, 12), random.uniform(0, 2 * np.pi, 12)
    rates = 2 * np.pi / (periods * random.uniform(0.9, 1.1, 12))
    waves = np.exp(-np.outer(np.sqrt(1j * rates / DIFFUSIVITY), x))
    return 20 + np.real(0.5 * np.exp(1j * (np.outer(t, rates) + phases)) @ waves)


def logged(rows: int, seed: int, offsets: float = 0.0, x: np.ndarray = PROBES) -> pj.Data:
    t, random = np.arange(float(rows)), np.random.default_rng(seed)
    values = rod(t, x, seed) + random.normal(0, 0.02, (rows, len(x)))
    return pj.Data({"u": values + random.normal(0, offsets, len(x))}, t=t, x=x, boundary="open")


def repeats(seed: int, apart: float) -> pj.Data:
    """Three runs of 60 rows, each of which begins so long after the one before."""
    random, clock = np.random.default_rng(seed), np.arange(60.0)
    t = np.unique(clock + apart * np.arange(3)[:, None])
    values = np.full((3, len(t), 1, len(PROBES)), np.nan)
    for run, frames in enumerate(values):
        clean = rod(clock, PROBES, 3 * seed + run)
        frames[np.isin(t, clock + apart * run), 0] = clean + random.normal(0, 0.02, clean.shape)
    return pj.Data(values, t=t, x=PROBES, boundary="open")


def record(measure: Callable[[int], pj.Data]) -> Callable[[int], Trial]:
    def trial(seed: int) -> Trial:
        data = measure(seed)
        return Trial(lambda: pj.identify(data, HEAT), coefficients({"D": DIFFUSIVITY}))

    return trial


_UNEVEN = np.array([0.0, 3.0, 8.0, 12.5, 19.0, 25.0])

ROWS = {
    "records/short": Row(record(lambda seed: logged(100, seed))),
    "records/offsets": Row(record(lambda seed: logged(400, seed, 0.2)), False, parts={"pattern"}),
    "records/uneven": Row(record(lambda seed: logged(200, seed, x=_UNEVEN)), quick=False),
    "records/together": Row(record(lambda seed: repeats(seed, 0.0)), quick=False),
    "records/days-apart": Row(record(lambda seed: repeats(seed, 2e5)), quick=False),
    "records/long": Row(record(lambda seed: logged(20_000, seed)), quick=False),
}
