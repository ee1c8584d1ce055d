"""Rows for totals, fluxes, baths, steady states and studies. The data are series or SciPy's."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.integrate import solve_bvp

import percnn_jax as pj
from experiments.scoreboard.row import Row, Score, Trial, coefficients

_WAVES = np.arange(1, 400)[:, None]


class Case(NamedTuple):
    equations: str
    truth: Mapping[str, float]
    clean: Mapping[str, np.ndarray]
    data: Mapping[str, Any]
    """The other arguments of `Data`."""
    stated: Mapping[str, Any]
    """And those of `identify`."""

    def measured(self, seed: int) -> pj.Data:
        """With noise of 2% of each one's deviation."""
        random = np.random.default_rng(seed)
        values = {n: u + random.normal(0, 0.02 * u.std(), u.shape) for n, u in self.clean.items()}
        return pj.Data(values, **self.data)

    def trial(self, seed: int) -> Trial:
        data = self.measured(seed)
        return Trial(
            lambda: pj.identify(data, self.equations, **self.stated), coefficients(self.truth)
        )


def membrane(measured: str) -> Case:
    """Hydrogen passes 2 mm of steel, in metres and seconds (Crank, 1975, section 4.3.3)."""
    D, L, c0, t = 4e-9, 2e-3, 30.0, np.linspace(0, 900, 46)[1:]
    decays = (-1) ** _WAVES * np.exp(-D * (_WAVES * np.pi / L) ** 2 * t)
    clean = {
        "J": D * c0 / L * (1 + 2 * decays.sum(axis=0)),
        "Q": c0 * L * (D * t / L**2 - 1 / 6 - 2 / np.pi**2 * np.sum(decays / _WAVES**2, axis=0)),
    }
    data = {"t": t, "extent": [(0, L)], "boundary": "x- = dirichlet(c0), x+ = dirichlet(0)"}
    text, stated = "c_t = D*lap(c)", {"initial": {"c": 0}, "observe": "J = -at(D*c_x, 0.002)"}
    if measured == "Q":
        text += "; Q_t = -at(D*c_x, 0.002)"
        stated = {"initial": {"c": 0, "Q": 0}, "lumped": ["Q"]}
    return Case(
        text, {"D": D, "c0": c0}, {measured: clean[measured]}, data, stated | {"start_time": 0}
    )


def beads() -> Case:
    """They take a solute from a bath, and hold it at K times its concentration (equation 6.30)."""
    D, K, t = 0.6, 2.5, np.geomspace(0.02, 6, 30)
    ratio = 4 / K  # The bath has four times their volume.
    ends = (np.arange(1, 200) * np.pi)[:, None] + [1e-9, np.pi / 2 - 1e-9]
    q = np.array(
        [optimize.brentq(lambda q: np.tan(q) - 3 * q / (3 + ratio * q**2), *e) for e in ends]
    )
    shares = 6 * ratio * (ratio + 1) / (9 + 9 * ratio + q**2 * ratio**2)
    b = 10 - 10 / (1 + ratio) * (1 - shares @ np.exp(-D * np.outer(q**2, t) / 9))
    data = {"t": t, "extent": [(0, 3)], "boundary": "x+ = dirichlet(K*b)", "geometry": "spherical"}
    stated = {"initial": {"c": 0, "b": 10}, "start_time": 0, "lumped": ["b"]}
    return Case("c_t = D*lap(c); b_t = -at(D*c_x, 3)/4", {"D": D, "K": K}, {"b": b}, data, stated)


def drying() -> Case:
    """A board is weighed while its profile is measured. The weight includes the dry wood's."""
    t, x = np.linspace(0, 40, 21), np.linspace(0, 12, 13)
    waves = (np.arange(3)[:, None] + 0.5) * np.pi / 12
    amounts = np.array([[0.5], [-0.12], [0.04]]) * np.exp(-1.5 * waves**2 * t)
    mass = 20 + 3 * np.sum(amounts * np.sin(12 * waves) / waves, axis=0)
    clean = {"u": amounts.T @ np.cos(waves * x), "M": mass}
    data = {"t": t, "x": x, "boundary": "x- = neumann, x+ = dirichlet(0)"}
    stated = {"observe": "M = dry + A*integral(u)"}
    return Case("u_t = D*lap(u)", {"D": 1.5, "dry": 20, "A": 3}, clean, data, stated)


def fin() -> Case:
    x = np.array([0.0, 0.01, 0.025, 0.04, 0.06, 0.08, 0.11, 0.14, 0.17, 0.2])
    T = 22 + 70 * np.cosh(14 * (0.2 - x)) / np.cosh(2.8)
    data = {"x": x, "boundary": "x- = dirichlet(base), x+ = neumann"}
    text = "200*lap(T) = h*4/0.005*(T - 22)"
    return Case(text, {"h": 49, "base": 92}, {"T": T}, data, {})


def pellets() -> Case:
    """Steady profiles under three outer concentrations, with a reaction of second order."""
    x, outer = np.linspace(0, 1, 12), np.array([1.0, 2.0, 4.0])

    def profile(level: float) -> np.ndarray:
        def walls(low: np.ndarray, high: np.ndarray) -> list[float]:
            return [low[1], high[0] - level]

        found = solve_bvp(
            lambda _, y: [y[1], 5 * y[0] ** 2], walls, x, np.ones((2, 12)), tol=1e-8, max_nodes=9999
        )
        return found.sol(x)[0]

    data = {
        "x": x,
        "boundary": "x- = neumann, x+ = dirichlet(outer)",
        "conditions": {"outer": outer},
    }
    clean = {"c": np.array([*map(profile, outer)])}
    return Case("0 = lap(c) - k*c**n", {"k": 5, "n": 2}, clean, data, {})


def plate() -> Case:
    """Held at its edges, heated throughout, and cooled through its faces."""
    x, odd = np.linspace(0, 1, 13), np.arange(1, 200, 2)
    waves = 4 / (np.pi * odd[:, None]) * np.sin(np.pi * np.outer(odd, x))
    T = waves.T @ (300 / (25 + np.pi**2 * np.add.outer(odd**2, odd**2))) @ waves
    data = {"x": x, "y": x, "boundary": "dirichlet(0)"}
    return Case("0 = lap(T) + S - m*T", {"S": 300, "m": 25}, {"T": T}, data, {})


def drought() -> Case:
    """The water table between two drains is steady under rain, which then stops."""
    t, x = np.linspace(0, 30, 31), np.array([10.0, 25.0, 40.0])
    waves = (2 * _WAVES - 1) * np.pi / 100
    h = (4 * 0.002 / (5 * 100 * waves**3) * np.exp(-5 / 0.1 * waves**2 * t)).T @ np.sin(waves * x)
    data = {"t": t, "x": x, "extent": [(0, 100)], "boundary": "dirichlet(0)"}
    text = "S*h_t = T*lap(h) + 0.002*step(-t)"
    return Case(text, {"S": 0.1, "T": 5}, {"h": h}, data, {"initial": "steady"})


def probe() -> Case:
    """Two thermocouples, of which one lies at a depth that is known only to 5%."""
    t = np.linspace(0, 20, 41)[1:]
    clean = {n: special.erfc(x / np.sqrt(2 * t)) for n, x in (("near", 1.0), ("far", 3.1))}
    data = {"t": t, "extent": [(0, 16)], "boundary": "x- = dirichlet(1), x+ = neumann"}
    stated = {
        "observe": "near = at(u, 1); far = at(u, depth)",
        "prior": {"depth": (3.0, 0.15)},
        "initial": {"u": 0},
        "start_time": 0,
    }
    return Case("u_t = D*lap(u)", {"D": 0.5, "depth": 3.1}, clean, data, stated)


def replicates(ratio: float, seed: int, count: int = 4) -> pj.Data:
    """Of two groups. D is 0.1 in the control, and scatters by 12%. All share k = 0.3."""
    random, labels = np.random.default_rng(seed), np.repeat(["control", "treated"], count)
    t, x = np.linspace(0, 2, 6), (np.arange(16) + 0.5) * np.pi / 16
    D = 0.1 * np.where(labels == "treated", ratio, 1) * random.lognormal(0, 0.12, len(labels))
    waves = np.arange(4)[:, None]
    decays = np.exp(-(D[:, None, None] * waves**2 + 0.3) * t)
    amounts = (np.array([1.0, 0.3, -0.4, 0.3]) + random.normal(0, 0.05, (len(labels), 4)))[
        ..., None
    ]
    u = np.einsum("rwt,wx->rtx", amounts * decays, np.cos(waves * x))
    u += random.normal(0, 0.02, u.shape)
    return pj.Data({"u": u}, t=t, x=x, boundary="neumann", conditions={"group": labels})


def study(ratio: float) -> Callable[[int], Trial]:
    def score(result: pj.Result) -> Score:
        found = result.groups["D"]["ratios"]["treated/control"]
        low, high = np.log(found["interval"])
        distance = abs(2 * np.log(ratio) - low - high) / (high - low)
        return Score(abs(found["value"] / ratio - 1), (int(distance <= 1), 1), float(distance))

    def trial(seed: int) -> Trial:
        data, stated = replicates(ratio, seed), {"varying": ["D(group)"], "random": ["D"]}
        return Trial(lambda: pj.identify(data, "u_t = D*lap(u) - k*u", **stated), score)

    return trial


CASES: dict[str, Callable[[], Case]] = {
    "flux": lambda: membrane("J"),
    "time-lag": lambda: membrane("Q"),
    **{make.__name__: make for make in (beads, drying, fin, pellets, plate, drought, probe)},
}
ROWS = {
    **{
        f"quantities/{name}": Row(lambda seed, make=make: make().trial(seed), quick=False)
        for name, make in CASES.items()
    },
    "studies/effect": Row(study(1.5), quick=False),
    "studies/no-effect": Row(study(1.0), quick=False),
}
