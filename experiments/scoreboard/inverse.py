"""Twenty inverse problems from textbooks, in their usual units, and with no guesses.

SciPy solves them by finite volumes. Each has 2% noise.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import percnn_jax as pj
from experiments.scoreboard.row import Row, Trial, coefficients

CLOSED = (0.0, 1.0, 0.0)
_GEOMETRIES = ("cartesian", "radial", "spherical")


def held(value: float) -> tuple[float, float, float]:
    return 1.0, 0.0, value


@dataclass(frozen=True)
class Cells:
    """A wall is `(a, b, value)`, for `a*u + b*du/dn = value`."""

    lower: float
    upper: float
    power: int = 0
    count: int = 200

    @cached_property
    def faces(self) -> np.ndarray:
        return np.linspace(self.lower, self.upper, self.count + 1)

    @cached_property
    def x(self) -> np.ndarray:
        return (self.faces[1:] + self.faces[:-1]) / 2

    def padded(self, u: np.ndarray, left: Sequence[float], right: Sequence[float]) -> np.ndarray:
        h = self.faces[1] - self.faces[0]
        ghosts = [
            (value - (a / 2 - b / h) * edge) / (a / 2 + b / h)
            for edge, (a, b, value) in ((u[0], left), (u[-1], right))
        ]
        return np.concatenate([ghosts[:1], u, ghosts[1:]])

    def lap(self, u: np.ndarray, left: Any = CLOSED, right: Any = CLOSED, D: Any = None) -> Any:
        """With a function D, it is `div(D(u)*grad(u))`."""
        u, h = self.padded(u, left, right), self.faces[1] - self.faces[0]
        flux = self.faces**self.power * np.diff(u) / h * (D((u[1:] + u[:-1]) / 2) if D else 1)
        return np.diff(flux) / np.diff(self.faces ** (self.power + 1)) * (self.power + 1)

    def slope(self, u: np.ndarray, left: Any, right: Any) -> np.ndarray:
        u = self.padded(u, left, right)
        return (u[2:] - u[:-2]) / (2 * (self.faces[1] - self.faces[0]))

    def spread(self, count: int) -> np.ndarray:
        """The centres of so many pixels."""
        return Cells(self.lower, self.upper, count=count).x

    def bump(self, centre: float, width: float) -> np.ndarray:
        return np.exp(-(((self.x - centre) / width) ** 2))


@dataclass(frozen=True, eq=False)
class Experiment:
    equation: str
    boundary: str
    truth: Mapping[str, float]
    cells: Cells
    sensors: Sequence[float] | np.ndarray
    times: np.ndarray
    start: Sequence[Any]
    rates: Callable[..., Any]
    """Of the time and the fields. The first fields are those that the equation names first."""
    measured: str = "u"
    options: Mapping[str, Any] = field(default_factory=dict)
    waves: bool = False

    @cached_property
    def clean(self) -> np.ndarray:
        """`(field, time, sensor)`."""
        cells, count = self.cells, len(self.start)
        start = np.stack([np.broadcast_to(u, cells.count) for u in self.start], 1).astype(float)
        band = {} if self.waves else {"lband": 2 * count, "uband": 2 * count}

        def rates(t: float, flat: np.ndarray) -> np.ndarray:
            return np.reshape(self.rates(t, *flat.reshape(-1, count).T), (count, -1)).T.ravel()

        solution = solve_ivp(
            rates,
            (0, self.times[-1]),
            start.ravel(),
            "DOP853" if self.waves else "LSODA",
            self.times,
            rtol=1e-7,
            atol=1e-9 * (np.abs(start).max() or 1e-3),
            max_step=self.times[-1] / 200,
            **band,
        )
        return CubicSpline(cells.x, solution.y.T.reshape(len(self.times), -1, count).T, 1)(
            self.sensors
        ).swapaxes(1, 2)

    def data(self, seed: int) -> pj.Data:
        random, cells = np.random.default_rng(seed), self.cells
        fields = zip(self.measured.split(), self.clean)
        values = {name: u + 0.02 * u.std() * random.standard_normal(u.shape) for name, u in fields}
        place: Any = {"extent": [(cells.lower, cells.upper)], "geometry": _GEOMETRIES[cells.power]}
        return pj.Data(values, t=self.times, x=self.sensors, boundary=self.boundary, **place)

    def trial(self, seed: int) -> Trial:
        data = self.data(seed)
        return Trial(
            lambda: pj.identify(data, self.equation, **self.options), coefficients(self.truth)
        )


def _pumping() -> Experiment:
    """A well of 0.02 m³/s on a round island. Metres and seconds."""
    cells = Cells(2, 400, 1)
    well = (0, 1, 0.02 / (2 * np.pi * 2 * 5e-3))
    return Experiment(
        "s_t = T/S*lap(s)",
        f"x- = neumann({0.02 / (2 * np.pi * 2)}/T), x+ = dirichlet(0)",
        {"T": 5e-3, "S": 2e-4},
        *(cells, [40, 90, 200], np.geomspace(20, 7200, 30), [0]),
        lambda t, s: 25 * cells.lap(s, well, held(0)),
        "s",
        {"initial": {"s": 0}, "start_time": 0},
    )


def _tracer() -> Experiment:
    """A pulse of unknown length through a column. Centimetres, minutes and mg/l."""
    cells = Cells(0, 60)

    def rates(t, c):
        inlet = held(250.0 * (t < 47))
        return 0.9 * cells.lap(c, inlet) - 0.25 * cells.slope(c, inlet, CLOSED) - 0.003 * c

    return Experiment(
        "c_t = D*c_xx - v*c_x - k*c",
        "x- = dirichlet(250*step(tp - t)), x+ = neumann",
        {"D": 0.9, "v": 0.25, "k": 0.003, "tp": 47},
        *(cells, [15, 30, 45], np.arange(0, 400, 10.0), [0], rates, "c", {"initial": {"c": 0}}),
    )


def _tide() -> Experiment:
    """A coastal aquifer. Metres and hours."""
    cells = Cells(0, 500)
    return Experiment(
        "h_t = D*lap(h)",
        "x- = dirichlet(A*sin(w*t)), x+ = neumann",
        {"D": 4000, "A": 1.3, "w": 0.506},
        *(cells, [50, 120, 250], np.arange(0, 72.0), [0]),
        lambda t, h: 4000 * cells.lap(h, held(1.3 * np.sin(0.506 * t))),
        "h",
        {"initial": {"h": 0}},
    )


def _drainage() -> Experiment:
    """Boussinesq's water table, between a ditch and a divide. Metres and days."""
    cells = Cells(0, 80)
    return Experiment(
        "h_t = K*div(h*grad(h)) + R",
        "x- = dirichlet(hd), x+ = neumann",
        {"K": 30, "R": 0.012, "hd": 2},
        *(cells, [5, 15, 30, 50, 75], np.arange(0, 60, 2.0), [2 + 2.5 * np.tanh(cells.x / 20)]),
        lambda t, h: 30 * cells.lap(h, held(2), D=lambda h: h) + 0.012,
        "h",
    )


def _pellet() -> Experiment:
    """An enzyme in a bead, with Michaelis and Menten's rate. SI units."""
    cells = Cells(0, 1.5e-3, 2)
    return Experiment(
        "c_t = D*lap(c) - V*c/(K + c)",
        "x+ = dirichlet(8)",
        {"D": 6e-10, "V": 0.012, "K": 1.5},
        *(cells, cells.spread(20), np.linspace(60, 1500, 25), [0]),
        lambda t, c: 6e-10 * cells.lap(c, CLOSED, held(8)) - 0.012 * c / (1.5 + c),
        "c",
        {"initial": {"c": 0}, "start_time": 0},
    )


def _self_heating() -> Experiment:
    """A slab that reacts by Arrhenius' law. SI units."""
    cells = Cells(0, 0.05)
    return Experiment(
        "T_t = a*lap(T) + B*exp(-E/T)",
        "x- = neumann, x+ = dirichlet(400)",
        {"a": 2e-7, "B": 2e5, "E": 7000},
        *(cells, cells.spread(24), np.linspace(0, 2000, 21), [400 + 50 * cells.bump(0, 0.015)]),
        lambda t, T: 2e-7 * cells.lap(T, CLOSED, held(400)) + 2e5 * np.exp(-7000 / T),
        "T",
    )


def _dopant() -> Experiment:
    """Drive-in, with a diffusivity that grows with the dose. Centimetres, seconds and 1/cm³."""
    cells = Cells(0, 1e-4)
    return Experiment(
        "c_t = div(D0*exp(b*c)*grad(c))",
        "neumann",
        {"D0": 4e-14, "b": 1.2e-20},
        *(cells, cells.spread(40), np.linspace(0, 7200, 9), [2e20 * cells.bump(0, 2e-5)]),
        lambda t, c: cells.lap(c, D=lambda c: 4e-14 * np.exp(1.2e-20 * c)),
        "c",
    )


def _binding() -> Experiment:
    """A solute that binds to a gel, of which only the free part is seen. µm, seconds and µM."""
    cells = Cells(0, 200)
    return Experiment(
        "c_t = D*lap(c) - ka*c + kd*s; s_t = ka*c - kd*s",
        "x- = neumann, c x+ = dirichlet(10), s x+ = neumann",
        {"D": 80, "ka": 0.03, "kd": 0.008},
        *(cells, cells.spread(25), np.linspace(15, 600, 40), [0, 0]),
        lambda t, c, s: [
            80 * cells.lap(c, CLOSED, held(10)) - 0.03 * c + 0.008 * s,
            0.03 * c - 0.008 * s,
        ],
        "c",
        {"initial": {"c": 0, "s": 0}, "start_time": 0},
    )


def _morphogen() -> Experiment:
    """A source at an unknown place in a tissue. µm, seconds and nM."""
    cells = Cells(0, 300)
    source = 0.02 * np.exp(-((cells.x - 205) ** 2) / 250)
    return Experiment(
        "c_t = D*lap(c) - k*c + S*exp(-(x - x0)**2/w)",
        "neumann",
        {"D": 0.4, "k": 2.5e-4, "S": 0.02, "x0": 205, "w": 250},
        *(cells, cells.spread(40), np.linspace(0, 14400, 17), [0]),
        lambda t, c: 0.4 * cells.lap(c) - 2.5e-4 * c + source,
        "c",
    )


def _predation() -> Experiment:
    """Hares and lynx along a valley. Kilometres, years and animals per km²."""
    cells = Cells(0, 200)
    start = [300 + 900 * cells.bump(60, 25), 1.5 + 4 * cells.bump(130, 30)]
    return Experiment(
        "u_t = Du*lap(u) + r*u*(1 - u/K) - a*u*v; v_t = Dv*lap(v) + b*u*v - m*v",
        "neumann",
        {"Du": 15, "r": 1.1, "K": 2500, "a": 0.25, "Dv": 60, "b": 0.0012, "m": 0.7},
        *(cells, cells.spread(25), np.arange(0, 21, 2.0), start),
        lambda t, u, v: [
            15 * cells.lap(u) + 1.1 * u * (1 - u / 2500) - 0.25 * u * v,
            60 * cells.lap(v) + 0.0012 * u * v - 0.7 * v,
        ],
        "u v",
    )


def _cable() -> Experiment:
    """A dendrite, into which a current is switched at an unknown time. mm, ms and mV."""
    cells = Cells(0, 2)
    return Experiment(
        "V_t = D*lap(V) - (V - E)/tau",
        "x- = neumann(J*step(t - t0)), x+ = neumann",
        {"D": 0.025, "E": -65, "tau": 15, "J": 30, "t0": 23.4},
        *(cells, [0.2, 0.6, 1.2], np.arange(0, 100.0), [-65]),
        lambda t, V: 0.025 * cells.lap(V, (0, 1, 30.0 * (t > 23.4))) - (V + 65) / 15,
        "V",
        {"initial": {"V": "E"}},
    )


def _switch() -> Experiment:
    """A gene product that promotes itself, by Hill's law. µm, minutes and nM."""
    cells = Cells(0, 400)
    start = [5 + 130 * cells.bump(120, 50) + 45 * cells.bump(310, 35)]
    return Experiment(
        "g_t = D*lap(g) + b*g**n/(K**n + g**n) - k*g",
        "neumann",
        {"D": 12, "b": 5, "n": 3, "K": 50, "k": 0.03},
        *(cells, cells.spread(50), np.linspace(0, 180, 19), start),
        lambda t, g: 12 * cells.lap(g) + 5 * g**3 / (50**3 + g**3) - 0.03 * g,
        "g",
    )


def _fin() -> Experiment:
    """An aluminium pin, whose base is put on a hot plate. SI units."""
    cells = Cells(0, 0.3)
    return Experiment(
        "T_t = a*lap(T) - m*(T - Ta)",
        "x- = dirichlet(Tb), x+ = neumann",
        {"a": 6.9e-5, "m": 4e-3, "Ta": 294, "Tb": 368},
        *(cells, [0.04, 0.1, 0.17, 0.26], np.arange(15, 900, 15.0), [294]),
        lambda t, T: 6.9e-5 * cells.lap(T, held(368)) - 4e-3 * (T - 294),
        "T",
        {"initial": {"T": "Ta"}, "start_time": 0},
    )


def _welding() -> Experiment:
    """A torch that moves along a steel strip. SI units."""
    cells = Cells(0, 0.1)
    return Experiment(
        "T_t = a*lap(T) + P*exp(-((x - v*t)/w)**2)",
        "neumann",
        {"a": 1.2e-5, "P": 150, "v": 3e-3, "w": 6e-3},
        *(cells, cells.spread(40), np.linspace(0, 25, 26), [300]),
        lambda t, T: 1.2e-5 * cells.lap(T) + 150 * cells.bump(3e-3 * t, 6e-3),
        "T",
    )


def _soil() -> Experiment:
    """The daily wave, whose period is not given. Metres, seconds and °C."""
    cells, w = Cells(0, 0.6), 2 * np.pi / 86400
    depth = cells.x / np.sqrt(2 * 5e-7 / w)
    start = [14 + 8 * np.exp(-depth) * np.sin(-2.1 - depth)]
    return Experiment(
        "T_t = a*lap(T)",
        "x- = dirichlet(Tm + A*sin(w*t + p)), x+ = neumann",
        {"a": 5e-7, "Tm": 14, "A": 8, "w": w, "p": -2.1},
        *(cells, [0.03, 0.08, 0.15, 0.25, 0.4], 3600 * np.arange(96.0), start),
        lambda t, T: 5e-7 * cells.lap(T, held(14 + 8 * np.sin(w * t - 2.1))),
        "T",
    )


def _radiation() -> Experiment:
    """A hot wire that cools in a furnace, by Stefan's law. SI units."""
    cells = Cells(0, 0.2)
    return Experiment(
        "T_t = a*lap(T) - e*(T**4 - Tw**4)",
        "neumann",
        {"a": 2e-5, "e": 8e-12, "Tw": 600},
        *(cells, cells.spread(30), np.linspace(0, 200, 21), [450 + 900 * cells.bump(0.07, 0.03)]),
        lambda t, T: 2e-5 * cells.lap(T) - 8e-12 * (T**4 - 600**4),
        "T",
    )


def _string() -> Experiment:
    """A guitar's string, filmed for five periods. SI units."""
    cells = Cells(0, 0.65)
    start = sum(2e-3 / n**2 * np.sin(n * np.pi * cells.x / 0.65) for n in (1, 2, 3))
    return Experiment(
        "u_tt = c**2*lap(u) - g*u_t",
        "dirichlet(0)",
        {"c": 143, "g": 25},
        *(cells, cells.spread(24), np.linspace(0, 0.045, 46), [start, 0]),
        lambda t, u, v: [v, 143**2 * cells.lap(u, held(0), held(0)) - 25 * v],
        waves=True,
    )


def _consolidation() -> Experiment:
    """Terzaghi's clay, which drains at its top. SI units."""
    cells = Cells(0, 6)
    return Experiment(
        "p_t = cv*lap(p)",
        "x- = dirichlet(0), x+ = neumann",
        {"cv": 8e-8, "p0": 1.2e5},
        *(cells, [1, 3, 5], np.geomspace(3e6, 6e8, 20), [1.2e5]),
        lambda t, p: 8e-8 * cells.lap(p, held(0)),
        "p",
        {"initial": {"p": "p0"}, "start_time": 0},
    )


def _artery() -> Experiment:
    """Womersley's pulsing flow in a tube. SI units."""
    cells = Cells(0, 4e-3, 1)
    return Experiment(
        "v_t = nu*lap(v) + G0 + G*cos(w*t)",
        "x+ = dirichlet(0)",
        {"nu": 3.5e-6, "G0": 0.25, "G": 1.5, "w": 7.5},
        *(cells, cells.spread(16), np.linspace(0, 4, 81), [0]),
        lambda t, v: 3.5e-6 * cells.lap(v, CLOSED, held(0)) + 0.25 + 1.5 * np.cos(7.5 * t),
        "v",
    )


def _rail() -> Experiment:
    """A pinned beam on an elastic bed, under a shaker of unknown frequency. SI units."""
    cells, ends = Cells(0, 6, count=60), (held(0), held(0))
    return Experiment(
        "u_tt = -B*u_xxxx - k*u + F*sin(w*t)*exp(-(x - 2)**2)",
        "dirichlet(0)",
        {"B": 9e3, "k": 4e3, "F": 20, "w": 105},
        *(cells, np.linspace(0, 6, 13), np.linspace(0, 0.3, 61), [0, 0]),
        lambda t, u, v: [
            v,
            -9e3 * _bending(cells, u, ends) - 4e3 * u + 20 * np.sin(105 * t) * cells.bump(2, 1),
        ],
        waves=True,
    )


def _bending(cells: Cells, u: np.ndarray, ends: Any) -> np.ndarray:
    """The fourth derivative, with Richardson's correction of each Laplacian."""
    h = cells.faces[1] - cells.faces[0]
    for _ in range(2):
        u = cells.lap(u, *ends)
        u = u - h**2 / 12 * cells.lap(u, *ends)
    return u


_MAKERS = (
    *(_pumping, _tracer, _tide, _drainage),
    *(_pellet, _self_heating, _dopant, _binding),
    *(_morphogen, _predation, _cable, _switch),
    *(_fin, _welding, _soil, _radiation),
    *(_string, _consolidation, _artery, _rail),
)
EXPERIMENTS = {make.__name__[1:].replace("_", "-"): make() for make in _MAKERS}
ROWS = {f"inverse/{name}": Row(problem.trial, quick=False) for name, problem in EXPERIMENTS.items()}
