"""Small problems, solved by SciPy with spectral derivatives: nothing comes from the product."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from flax import nnx
from scipy import ndimage

import percnn_jax as pj
from experiments.scoreboard.row import Row, Score, Trial, coefficients, forecast, function, terms
from experiments.support.metrics import rmse
from experiments.support.spectral import Box, noisy, solve

FISHER = "u_t = D*lap(u) + r*u - c*u**2"
FISHER_TRUTH = {"D": 0.5, "r": 1.0, "c": 1.0}
AUTOCATALYSIS = (
    "{c}_t = D*lap({c}) + {s}*{c}**2 - k*{c}; {s}_t = 0.6*lap({s}) - {s}*{c}**2 + F*(1 - {s})"
)
TIMES = np.linspace(0, 6, 13)
LINE = Box(64, 32.0)
WAVE = np.sin(2 * np.pi * LINE.x / 32)


def bump(centre: float = 12.0, height: float = 0.8, width: float = 2.0) -> np.ndarray:
    return height * np.exp(-(((LINE.x - centre) / width) ** 2) / 2)


def fisher(start: np.ndarray, times: np.ndarray = TIMES) -> np.ndarray:
    return solve(lambda u, t: 0.5 * LINE.lap(u) + u - u**2, [start], times)


def burgers(times: np.ndarray) -> np.ndarray:
    return solve(lambda u, t: 0.3 * LINE.lap(u) - u * LINE.d(u, 1), [bump(height=1.5)], times)


def gray_scott_rates(box: Box) -> Callable:
    return lambda u, v, t: (
        2e-5 * box.lap(u) - u * v**2 + 0.04 * (1 - u),
        1e-5 * box.lap(v) + u * v**2 - 0.1 * v,
    )


def gray_scott(times: np.ndarray) -> tuple[Box, np.ndarray]:
    """One spot on a flat background."""
    box = Box(40, 0.4, 2)
    spot = np.exp(-((np.add.outer((box.x - 0.2) ** 2, 2 * (box.x - 0.17) ** 2) / 0.003) ** 2))
    return box, solve(gray_scott_rates(box), [1 - spot / 2, spot / 4], np.append(0, 60 + times))[1:]


def identify_fisher(seed: int) -> Trial:
    data = LINE.data(fisher(0.1 + bump()), TIMES, 0.05, seed)
    return Trial(lambda: pj.identify(data, FISHER), coefficients(FISHER_TRUTH))


def identify_clean_in_odd_units(seed: int) -> Trial:
    data = pj.Data(1e-3 * fisher(bump()), t=TIMES, x=1e-3 * LINE.x, boundary="periodic")
    return Trial(lambda: pj.identify(data, FISHER), coefficients({"D": 5e-7, "r": 1, "c": 1e3}))


def identify_two_snapshots(seed: int) -> Trial:
    box, times = Box(48, 48.0, 2), np.array([0.0, 2.0])
    start = [0.5 + 0.15 * box.bumps(0, 2.0)]
    frames = solve(lambda u, t: 0.5 * box.lap(u) + u - u**2, start, times)
    data = box.data(frames, times, 0.15, seed)
    return Trial(lambda: pj.identify(data, FISHER), coefficients(FISHER_TRUTH))


def identify_inner_constants(seed: int) -> Trial:
    def rates(u, t):
        return 0.3 * LINE.lap(u**2) - 0.8 * u / (0.4 + u) + 0.6 * (1 + WAVE * np.cos(1.5 * t) / 2)

    data = LINE.data(solve(rates, [0.3 + bump(height=2)], TIMES), TIMES, 0.01, seed)
    text = "u_t = D*lap(u**2) - a*u/(K + u) + s*(1 + sin(0.19634954*x)*cos(w*t)/2)"
    return Trial(
        lambda: pj.identify(data, text, bounds={"K": (0, np.inf), "w": (0, 6)}),
        coefficients({"D": 0.3, "a": 0.8, "K": 0.4, "s": 0.6, "w": 1.5}),
    )


def identify_hidden_field(seed: int) -> Trial:
    def rates(u, v, t):
        return 0.5 * LINE.lap(u) + u - u**3 - v, 0.4 * u - 0.2 * v

    times = np.linspace(0, 12, 25)
    frames = solve(rates, [bump() - bump(22, 0.5), 0.4 * bump(16)], times)
    data = LINE.data(frames[:, :1], times, 0.02, seed)
    text = "u_t = D*lap(u) + u - u**3 - v; v_t = a*u - b*v"
    return Trial(lambda: pj.identify(data, text), coefficients({"D": 0.5, "a": 0.4, "b": 0.2}))


def autocatalysis(seen: int, text: str) -> Callable[[int], Trial]:
    """Only the catalyst is seen, or only its substrate, which is high where that is low."""

    def rates(v, u, t):
        return 0.3 * LINE.lap(v) + u * v**2 - 0.1 * v, 0.6 * LINE.lap(u) - u * v**2 + 0.04 * (1 - u)

    def trial(seed: int) -> Trial:
        times = np.linspace(0, 60, 21)
        frames = solve(rates, [bump(16, 0.4, 3), 1 - bump(16, 0.6, 3)], times)
        data = LINE.data(frames[:, [seen]], times, 0.02, seed)
        truth = {"D": 0.3, "k": 0.1, "F": 0.04}
        return Trial(lambda: pj.identify(data, text), coefficients(truth))

    return trial


def identify_varying(seed: int) -> Trial:
    rate = 1 + 0.3 * WAVE
    frames = solve(lambda u, t: 0.5 * LINE.lap(u) + rate * u - u**2, [0.1 + bump()], TIMES)
    data = LINE.data(frames, TIMES, 0.02, seed)
    return Trial(
        lambda: pj.identify(data, FISHER, varying=["r"]),
        lambda result: Score(
            rmse(result.params["r"], rate), coefficients(FISHER_TRUTH)(result).covered
        ),
    )


def identify_walls(seed: int) -> Trial:
    """Held at 1 on the left and closed on the right: an exact series."""
    x, t = np.linspace(0, 10, 21), np.linspace(0, 8, 11)[:, None]
    k = np.pi / 10 * np.array([0.5, 1.5, 3.5])
    u = np.cosh(0.5 * (10 - x)) / np.cosh(5.0)
    u = u + sum(
        a * np.exp(-(0.4 * q**2 + 0.1) * t) * np.sin(q * x) for a, q in zip((1, 0.6, 0.4), k)
    )
    walls = "x- = dirichlet(1), x+ = neumann"
    data = pj.Data(noisy(u[:, None], 0.03, seed), t=t[:, 0], x=x, boundary=walls)
    text = "u_t = D*lap(u) - k*u"
    return Trial(lambda: pj.identify(data, text), coefficients({"D": 0.4, "k": 0.1}))


def identify_open_edges(seed: int) -> Trial:
    """A view of 10 × 10 points, cut from a larger dish."""
    box, times = Box(64, 24.0, 2), np.linspace(0, 3, 9)
    start = [0.35 + 0.3 * np.tanh(box.bumps(0, 3.0) / 1.5)]
    frames = solve(lambda u, t: 0.3 * box.lap(u) + 0.8 * u * (1 - u), start, times)
    values, x = noisy(frames[..., 10:30:2, 16:36:2], 0.05, seed, 2), box.x[:20:2]
    data = pj.Data(values, t=times, x=x, y=x, boundary="open")
    return Trial(lambda: pj.identify(data, FISHER), coefficients({"D": 0.3, "r": 0.8, "c": 0.8}))


def identify_drifters(seed: int) -> Trial:
    """300 sensors that each wander through a periodic dish, read 20 times."""
    box, times = Box(64, 24.0, 2), np.linspace(0, 4, 20)
    start = [0.35 + 0.3 * np.tanh(box.bumps(0, 5.0) / 1.5)]
    frames = solve(lambda u, t: 0.3 * box.lap(u) + 0.8 * u * (1 - u), start, times)
    random = np.random.default_rng([seed, 1])
    steps = random.normal(0, 0.4, (len(times), 300, 2))
    places = (random.uniform(0, box.length, (300, 2)) + steps.cumsum(axis=0)) % box.length
    indices = places.swapaxes(1, 2) * box.points / box.length
    read = [
        ndimage.map_coordinates(frame[0], where, order=5, mode="grid-wrap")
        for frame, where in zip(frames, indices)
    ]
    values, extent = noisy(np.array(read)[:, None], 0.05, seed), [(0, box.length)] * 2
    data = pj.Data(values, t=times, positions=places, boundary="periodic", extent=extent)
    return Trial(lambda: pj.identify(data, FISHER), coefficients({"D": 0.3, "r": 0.8, "c": 0.8}))


def identify_diffusivity(seed: int) -> Trial:
    start, at = 0.1 + bump(height=1.2) + bump(23, 0.6), np.linspace(0.15, 1.25, 12)
    frames = solve(lambda u, t: LINE.d((0.2 + 0.5 * u**2) * LINE.d(u, 1), 1), [start], TIMES)
    data, text = LINE.data(frames, TIMES, 0.02, seed), "u_t = div(D*grad(u))"
    score = function("D", at, 0.2 + 0.5 * at**2)
    return Trial(lambda: pj.identify(data, text, varying=["D(u)"]), score)


def identify_stiff(seed: int) -> Trial:
    """Cahn–Hilliard."""
    times = np.linspace(0, 20, 11)
    start = [0.4 * LINE.bumps(1, 3.0)]
    frames = solve(lambda u, t: LINE.lap(u**3 - u - 1.5 * LINE.lap(u)), start, times, "BDF")
    data = LINE.data(frames, times, 0.03, seed)
    text = "u_t = a*lap(u**3) - b*lap(u) - g*u_xxxx"
    return Trial(lambda: pj.identify(data, text), coefficients({"a": 1.0, "b": 1.0, "g": 1.5}))


@cache
def kuramoto_sivashinsky() -> tuple[Box, np.ndarray, np.ndarray]:
    """Over about fifteen Lyapunov times."""
    box, times = Box(128, 48.0), np.linspace(0, 180, 181)

    def rates(u, t):
        return -u * box.d(u, 1) - box.d(u, 2) - box.d(u, 4)

    frames = solve(rates, [box.bumps(0, 4.0)], np.append(0, 30 + times), "LSODA")
    return box, times, frames[1:]


def identify_chaos(seed: int) -> Trial:
    box, times, frames = kuramoto_sivashinsky()
    data = box.data(frames, times, 0.1, seed)
    text = "u_t = a*u*u_x + b*u_xx + c*u_xxxx"
    return Trial(lambda: pj.identify(data, text), coefficients(dict.fromkeys("abc", -1.0)))


def identify_coarse_spot(seed: int) -> Trial:
    times = np.linspace(0, 300, 16)
    box, frames = gray_scott(times)
    data = box.data(frames, times, 0.1, seed, stride=4)
    text = "u_t = Du*lap(u) - a*u*v**2 + F*(1 - u); v_t = Dv*lap(v) + b*u*v**2 - k*v"
    truth = {"Du": 2e-5, "Dv": 1e-5, "a": 1.0, "b": 1.0, "F": 0.04, "k": 0.1}
    return Trial(lambda: pj.identify(data, text, refine=4), coefficients(truth))


def front(task: Callable[[pj.Data], pj.Result]) -> Callable[[int], Trial]:
    """A front that has crossed part of the domain, predicted until it has crossed the rest."""

    def trial(seed: int) -> Trial:
        times = np.linspace(0, 10, 21)
        frames = fisher(bump(16, 0.5, 1.0), times)
        data = LINE.data(frames[:13], times[:13], 0.05, seed, stride=2)
        return Trial(lambda: task(data), forecast(times[13:], frames[13:]))

    return trial


def fit_long_front(seed: int) -> Trial:
    """Predicted for long enough that the least source term would fill the space ahead."""
    box, times = Box(128, 96.0), np.linspace(0, 20, 41)
    start = np.exp(-((box.x - 48) ** 2) / 8) / 2
    frames = solve(lambda u, t: 0.5 * box.lap(u) + u - u**2, [start], times)
    data = box.data(frames[:13], times[:13], 0.05, seed)
    return Trial(lambda: pj.fit(data), forecast(times[13:], frames[13:]))


def colony(task: Callable[[pj.Data], pj.Result]) -> Callable[[int], Trial]:
    """A front in 2D, for long enough that a ripple ahead of it would grow 20,000-fold."""

    def trial(seed: int) -> Trial:
        box, times = Box(48, 48.0, 2), np.linspace(0, 13, 27)
        start = np.exp(-np.add.outer((box.x - 24) ** 2, (box.x - 24) ** 2) / 8) / 2
        frames = solve(lambda u, t: 0.5 * box.lap(u) + u - u**2, [start], times)
        data = box.data(frames[:21], times[:21], 0.05, seed)
        return Trial(lambda: task(data), forecast(times[21:], frames[21:]))

    return trial


def fit_fisher(seed: int) -> Trial:
    times = np.linspace(0, 10, 21)
    frames = fisher(bump(), times)
    data = LINE.data(frames[:13], times[:13], 0.02, seed, stride=2)
    return Trial(lambda: pj.fit(data, refine=2), forecast(times, frames))


def fit_gaps_and_trajectories(seed: int) -> Trial:
    times = 5 + np.array([0, 0.3, 1, 1.2, 2.5, 3, 4.4, 4.6, 6])
    truth = np.stack([fisher(bump(*b), times) for b in ((12, 0.8), (20, 0.3))])
    frames = np.where(np.random.default_rng([seed, 1]).random(truth.shape) < 0.3, np.nan, truth)
    frames[1, 0] = np.nan
    data = LINE.data(frames, times, 0.02, seed)
    return Trial(lambda: pj.fit(data), forecast(times, truth[0]))


def fit_advection(seed: int) -> Trial:
    times = np.linspace(0, 12, 25)
    frames = burgers(times)
    data = LINE.data(frames[:13], times[:13], 0.05, seed)
    return Trial(lambda: pj.fit(data), forecast(times, frames))


def fit_drift(seed: int) -> Trial:
    """Too slow for regression to notice."""
    times, start = np.linspace(0, 10, 21), 0.1 + bump()
    frames = solve(lambda u, t: 0.5 * LINE.lap(u) - 0.3 * LINE.d(u, 1) + u - u**2, [start], times)
    data = LINE.data(frames[:13], times[:13], 0.01, seed)
    return Trial(lambda: pj.fit(data), forecast(times, frames))


def fit_runaway(seed: int) -> Trial:
    """Linear growth, far beyond the measured values, where a cubic's least error takes over."""
    times = np.linspace(0, 18, 37)
    frames = solve(lambda u, t: 0.5 * LINE.lap(u) + 0.3 * u, [0.5 + WAVE / 4 + bump()], times)
    data = LINE.data(frames[:13], times[:13], 0.05, seed)
    return Trial(lambda: pj.fit(data), forecast(times, frames))


def fit_cross_diffusion(seed: int) -> Trial:
    def rates(u, v, t):
        return 0.5 * LINE.lap(u) + 0.4 * LINE.lap(v), 0.1 * LINE.lap(v)

    k, times = 2 * np.pi * LINE.x / 32, np.linspace(0, 12, 25)
    frames = solve(rates, [np.sin(2 * k), np.cos(3 * k) + np.sin(7 * k)], times)
    data = LINE.data(frames[:13], times[:13], 0.02, seed)
    return Trial(lambda: pj.fit(data, degree=1), forecast(times, frames))


def fit_anisotropy(seed: int) -> Trial:
    box, times = Box(16, 16.0, 2), np.linspace(0, 6, 19)
    frames = solve(lambda u, t: box.d(u, 2, 0) + 0.2 * box.d(u, 2, 1), [box.bumps(0, 2.4)], times)
    data = box.data(frames[:10], times[:10], 0.02, seed)
    return Trial(lambda: pj.fit(data, degree=1), forecast(times, frames))


def fit_coarse_spot(seed: int) -> Trial:
    times = np.linspace(0, 600, 41)
    box, frames = gray_scott(times)
    data = box.data(frames[:21], times[:21], 0.1, seed, stride=2)
    return Trial(lambda: pj.fit(data, refine=2), forecast(times, frames))


def fit_blobs(seed: int) -> Trial:
    """Gray–Scott as APEBench's `phy_gs` sets it up. The start burns out within two frames."""
    box, times, random = Box(160, 1.0, 2), np.linspace(0, 600, 61), np.random.default_rng(seed)
    centres, variances = random.uniform(0.4, 0.6, (2, 2, 1)), random.uniform(5e-3, 1e-2, (2, 2, 1))
    hole, blob = (np.outer(*axes) for axes in np.exp(-((box.x - centres) ** 2) / variances / 2))
    frames = solve(gray_scott_rates(box), [1 - hole, blob], times)
    data = box.data(frames[:51], times[:51], 0.0, seed)
    return Trial(lambda: pj.fit(data), forecast(times, frames))


def fit_block(reaction: Callable, start: np.ndarray, **architecture: Any) -> Callable[[int], Trial]:
    def trial(seed: int) -> Trial:
        times = np.linspace(0, 9, 19)
        frames = solve(lambda u, t: 0.5 * LINE.lap(u) + reaction(u), [start], times)
        data, grid = LINE.data(frames[:13], times[:13], 0.05, seed), pj.Grid(8, 1.0, "periodic")
        block = pj.PiBlock(grid, ["u"], **architecture, rngs=nnx.Rngs(seed))
        return Trial(lambda: pj.fit(data, block=block), forecast(times, frames))

    return trial


def discover_fisher(seed: int) -> Trial:
    data = LINE.data(fisher(bump(height=1.5)), TIMES, 0.02, seed)
    return Trial(lambda: pj.discover(data), terms({"u": {"lap(u)": 0.5, "u": 1, "u**2": -1}}))


def discover_burgers(seed: int) -> Trial:
    data = LINE.data(burgers(TIMES), TIMES, 0.05, seed)
    return Trial(lambda: pj.discover(data), terms({"u": {"lap(u)": 0.3, "u*u_x": -1.0}}))


def discover_sine(seed: int) -> Trial:
    frames = solve(lambda u, t: 0.5 * LINE.lap(u) - np.sin(u), [5 * WAVE + bump()], TIMES)
    data, truth = LINE.data(frames, TIMES, 0.01, seed), {"u": {"lap(u)": 0.5, "sin(u)": -1.0}}
    return Trial(lambda: pj.discover(data, functions=["sin"]), terms(truth))


def discover_in_heavy_noise(seed: int) -> Trial:
    """Predator and prey in 2D, at 30% noise."""
    box, times = Box(24, 24.0, 2), np.linspace(0, 10, 21)

    def rates(u, v, t):
        return 0.3 * box.lap(u) + u - u * v, 0.15 * box.lap(v) - 0.7 * v + 0.6 * u * v

    start = [1.2 + 0.6 * np.tanh(box.bumps(0, 2.0) / 2), 1 + 0.6 * np.tanh(box.bumps(1, 2.0) / 2)]
    data = box.data(solve(rates, start, times), times, 0.3, seed)
    truth = {"u": {"lap(u)": 0.3, "u": 1, "u*v": -1}, "v": {"lap(v)": 0.15, "v": -0.7, "u*v": 0.6}}
    return Trial(lambda: pj.discover(data), terms(truth))


ROWS = {
    "identify/fisher": Row(identify_fisher),
    "identify/clean": Row(identify_clean_in_odd_units, seeded=False),
    "identify/two-snapshots": Row(identify_two_snapshots),
    "identify/inner-constants": Row(identify_inner_constants),
    "identify/hidden-field": Row(identify_hidden_field),
    "identify/hidden-substrate": Row(autocatalysis(0, AUTOCATALYSIS.format(c="u", s="w"))),
    "identify/hidden-catalyst": Row(autocatalysis(1, AUTOCATALYSIS.format(c="w", s="u"))),
    "identify/varying": Row(identify_varying),
    "identify/walls": Row(identify_walls),
    "identify/open-edges": Row(identify_open_edges),
    "identify/drifters": Row(identify_drifters),
    "identify/diffusivity": Row(identify_diffusivity),
    "identify/stiff": Row(identify_stiff),
    "identify/chaos": Row(identify_chaos, wrong=None),
    "identify/coarse-spot": Row(identify_coarse_spot),
    "identify/front": Row(front(lambda data: pj.identify(data, FISHER, refine=2))),
    "identify/colony": Row(colony(lambda data: pj.identify(data, FISHER))),
    "fit/colony": Row(colony(pj.fit)),
    "fit/long-front": Row(fit_long_front),
    "fit/front": Row(front(lambda data: pj.fit(data, refine=2))),
    "fit/fisher": Row(fit_fisher),
    "fit/gaps": Row(fit_gaps_and_trajectories),
    "fit/advection": Row(fit_advection),
    "fit/drift": Row(fit_drift),
    "fit/runaway": Row(fit_runaway),
    "fit/cross-diffusion": Row(fit_cross_diffusion),
    "fit/anisotropy": Row(fit_anisotropy),
    "fit/coarse-spot": Row(fit_coarse_spot),
    "fit/blobs": Row(fit_blobs, quick=False),
    "fit/block": Row(fit_block(lambda u: u - u**3, bump() - bump(22, 0.5), layers=3, channels=2)),
    "fit/sine-block": Row(
        fit_block(lambda u: -np.sin(3 * u), 2.5 * WAVE, layers=1, channels=1, activations=["sin"])
    ),
    "discover/fisher": Row(discover_fisher),
    "discover/burgers": Row(discover_burgers),
    "discover/sine": Row(discover_sine),
    "discover/heavy-noise": Row(discover_in_heavy_noise),
}
