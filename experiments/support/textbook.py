"""Equations from the literature, solved spectrally by SciPy, with none of the product's numerics.

The list was fixed before discovery was tuned. Each is named after its usual source, and its
coefficients and start were chosen only so that every term acts and the measured points resolve it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import solve_ivp

import percnn_jax as pj
from experiments.support.spectral import Box

NOISE, STRIDE = 0.05, 2


@dataclass(frozen=True)
class System:
    subject: str
    equations: str
    """The truth, for scoring alone."""
    box: Box
    rates: Callable[..., object]
    """Of the box and the fields. A rate of change that is a field of its own comes last."""
    start: Callable[[Box], list[np.ndarray]]
    duration: float
    snapshots: int = 31

    @property
    def fields(self) -> list[str]:
        return [line.strip()[0] for line in self.equations.split(";")]

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.duration, self.snapshots)

    @cached_property
    def frames(self) -> np.ndarray:
        """`(time, field, *space)` on the solver's points within the walls."""
        box, start = self.box, np.array(self.start(self.box))
        solution = solve_ivp(
            lambda _, y: np.ravel(self.rates(box, *y.reshape(start.shape))),
            (0, self.duration),
            start.ravel(),
            "LSODA" if box.ndim == 1 else "RK45",
            self.times,
            rtol=1e-7,
            atol=1e-9,
        )
        frames = solution.y.T.reshape(self.snapshots, *start.shape)[:, : len(self.fields)]
        return frames[(..., *[slice(box.points + box.copies - 1)] * box.ndim)]

    def measure(self, seed: int, noise: float = NOISE) -> pj.Data:
        """Every second point, with noise in proportion to each field's deviation."""
        box, space = self.box, tuple(range(2, self.frames.ndim))
        clean = self.frames[(..., *[slice(None, None, STRIDE)] * box.ndim)]
        scatter = np.random.default_rng(seed).standard_normal(clean.shape)
        values = clean + noise * clean.std((0, *space), keepdims=True) * scatter
        axes = dict.fromkeys("xy"[: box.ndim], box.x[::STRIDE][: clean.shape[-1]])
        return pj.Data(values, t=self.times, **axes, boundary=box.boundary, fields=self.fields)


RING, ROD = Box(128, 32.0), Box(128, 20.0, boundary="neumann")
SQUARE, DISH = Box(64, 16.0, 2), Box(64, 16.0, 2, "neumann")

SYSTEMS = {
    "porous-fisher": System(
        "biology",
        "u_t = 0.6*div(u*grad(u)) + 0.5*u - 0.5*u**2",
        ROD,
        lambda b, u: 0.6 * b.flux(u, u) + 0.5 * u * (1 - u),
        lambda b: [0.08 + b.hills(1, 0.7, 0, 1.2) ** 2],
        5.0,
    ),
    "spruce-budworm": System(
        "biology",
        "u_t = 0.2*lap(u) + 0.5*u - 0.05*u**2 - u**2/(u**2 + 1.0)",
        RING,
        lambda b, u: 0.2 * b.lap(u) + 0.5 * u * (1 - u / 10) - u**2 / (1 + u**2),
        lambda b: [0.05 + b.hills(2, 1.2, 0, 1.9) ** 3],
        12.0,
    ),
    "gompertz": System(
        "biology",
        "u_t = 0.25*lap(u) - 0.4*u*log(u)",
        ROD,
        lambda b, u: 0.25 * b.lap(u) - 0.4 * u * np.log(u),
        lambda b: [np.exp(b.hills(3, 1.0, -3, 1))],
        5.0,
    ),
    "keller-segel": System(
        "biology",
        "u_t = 0.3*lap(u) - 1.2*div(u*grad(v)) + 0.3*u - 0.3*u**2; v_t = 0.6*lap(v) + u - v",
        ROD,
        lambda b, u, v: [
            0.3 * b.lap(u) - 1.2 * b.flux(u, v) + 0.3 * u * (1 - u),
            0.6 * b.lap(v) + u - v,
        ],
        lambda b: [b.hills(4, 0.8, 0.2, 1.6), b.hills(5, 0.8, 0.1, 1.5)],
        6.0,
    ),
    "rosenzweig-macarthur": System(
        "biology",
        "u_t = 0.1*lap(u) + u - u**2 - u*v/(u + 0.3);v_t = 0.2*lap(v) + 0.8*u*v/(u + 0.3) - 0.4*v",
        RING,
        lambda b, u, v: [
            0.1 * b.lap(u) + u * (1 - u) - u * v / (u + 0.3),
            0.2 * b.lap(v) + 0.8 * u * v / (u + 0.3) - 0.4 * v,
        ],
        lambda b: [b.hills(6, 1.2, 0.1, 1.0), b.hills(7, 1.2, 0.05, 0.7)],
        15.0,
    ),
    "gierer-meinhardt": System(
        "biology",
        "u_t = 0.1*lap(u) + u**2/v - u; v_t = 1.5*lap(v) + 1.5*u**2 - 1.5*v",
        ROD,
        lambda b, u, v: [0.1 * b.lap(u) + u**2 / v - u, 1.5 * b.lap(v) + 1.5 * (u**2 - v)],
        lambda b: [b.hills(8, 0.8, 0.5, 1.6), b.hills(9, 0.8, 0.6, 2.0)],
        8.0,
    ),
    "nagumo-fibres": System(
        "biology",
        "u_t = 0.4*u_xx + 0.1*u_yy - 0.5*u + 2.5*u**2 - 2.0*u**3",
        SQUARE,
        lambda b, u: 0.4 * b.d(u, 2, 0) + 0.1 * b.d(u, 2, 1) + 2 * u * (1 - u) * (u - 0.25),
        lambda b: [b.hills(10, 1.0, -0.3, 1.0)],
        5.0,
        21,
    ),
    "schnakenberg": System(
        "chemistry",
        "u_t = 0.1*lap(u) + 0.2 - u + u**2*v; v_t = 1.0*lap(v) + 0.9 - u**2*v",
        DISH,
        lambda b, u, v: [0.1 * b.lap(u) + 0.2 - u + u**2 * v, b.lap(v) + 0.9 - u**2 * v],
        lambda b: [b.hills(11, 1.0, 0.4, 1.8), b.hills(12, 1.0, 0.3, 1.3)],
        6.0,
        21,
    ),
    "lengyel-epstein": System(
        "chemistry",
        "u_t = 0.3*lap(u) + 5.0 - u - 4.0*u*v/(u**2 + 1.0);"
        "v_t = 0.6*lap(v) + 0.8*u - 0.8*u*v/(u**2 + 1.0)",
        RING,
        lambda b, u, v: [
            0.3 * b.lap(u) + 5 - u - 4 * u * v / (1 + u**2),
            0.6 * b.lap(v) + 0.8 * (u - u * v / (1 + u**2)),
        ],
        lambda b: [b.hills(13, 1.2, 0.3, 3.5), b.hills(14, 1.2, 0.5, 3.0)],
        4.0,
    ),
    "frank-kamenetskii": System(
        "chemistry",
        "u_t = 0.4*lap(u) + 0.2*exp(1.0*u) - 0.9*u",
        ROD,
        lambda b, u: 0.4 * b.lap(u) + 0.2 * np.exp(u) - 0.9 * u,
        lambda b: [b.hills(15, 1.2, -1.0, 2.6)],
        3.0,
    ),
    "michaelis-menten": System(
        "chemistry",
        "u_t = 0.15*lap(u) - 0.5*u/(u + 0.4)",
        DISH,
        lambda b, u: 0.15 * b.lap(u) - 0.5 * u / (u + 0.4),
        lambda b: [b.hills(16, 1.0, 0.1, 3.0)],
        5.0,
        21,
    ),
    "cahn-hilliard": System(
        "materials",
        "u_t = -1.0*lap(u) + 3.0*div(u**2*grad(u)) - 1.0*u_xxxx",
        Box(128, 40.0),
        lambda b, u: b.lap(u**3 - u - b.lap(u)),
        lambda b: [b.hills(17, 1.2, -0.6, 0.6)],
        20.0,
    ),
    "swift-hohenberg": System(
        "materials",
        "u_t = -0.6*u - 2.0*lap(u) - 1.0*u_xxxx - u**3",
        Box(128, 40.0),
        lambda b, u: -0.6 * u - 2 * b.lap(u) - b.d(u, 4) - u**3,
        lambda b: [b.hills(18, 1.0, -1.0, 1.0)],
        8.0,
    ),
    "thin-film": System(
        "materials",
        "u_t = -0.5*div(u**3*grad(lap(u)))",
        RING,
        lambda b, u: -0.5 * b.flux(u**3, b.lap(u)),
        lambda b: [b.hills(19, 1.2, 0.3, 1.5)],
        15.0,
    ),
    "richards": System(
        "materials",
        "u_t = 0.05*div(exp(3.0*u)*grad(u))",
        ROD,
        lambda b, u: 0.05 * b.flux(np.exp(3 * u), u),
        lambda b: [b.hills(20, 0.7, 0.0, 1.2)],
        5.0,
    ),
    "kardar-parisi-zhang": System(
        "materials",
        "u_t = 0.2*lap(u) + 0.5*dot(grad(u), grad(u))",
        SQUARE,
        lambda b, u: 0.2 * b.lap(u) + 0.5 * (b.d(u, 1, 0) ** 2 + b.d(u, 1, 1) ** 2),
        lambda b: [b.hills(21, 1.2, -1.5, 1.5)],
        4.0,
        21,
    ),
    "sine-gordon": System(
        "waves",
        "u_tt = 1.0*lap(u) - sin(u)",
        RING,
        lambda b, u, w: [w, b.lap(u) - np.sin(u)],
        lambda b: [b.hills(22, 1.5, -2.8, 2.8), 0 * b.x],
        12.0,
        41,
    ),
    "klein-gordon": System(
        "waves",
        "u_tt = 0.5*lap(u) + u - u**3 - 0.1*u_t",
        ROD,
        lambda b, u, w: [w, 0.5 * b.lap(u) + u - u**3 - 0.1 * w],
        lambda b: [b.hills(23, 1.2, -1.2, 1.2), 0 * b.x],
        10.0,
        41,
    ),
    "modified-kdv": System(
        "waves",
        "u_t = -3.0*u**2*u_x - 0.5*u_xxx",
        RING,
        lambda b, u: -3 * u**2 * b.d(u) - 0.5 * b.d(u, 3),
        lambda b: [b.hills(24, 1.5, -0.7, 0.8)],
        8.0,
        41,
    ),
    "membrane": System(
        "waves",
        "u_tt = 0.64*lap(u) - 0.2*u_t",
        SQUARE,
        lambda b, u, w: [w, 0.64 * b.lap(u) - 0.2 * w],
        lambda b: [b.hills(25, 1.0, -1.0, 1.0), np.zeros((64, 64))],
        8.0,
        21,
    ),
}

# Written after the tuning, to see whether it holds on systems that had no part in it.
FRESH = {
    "allee-porous": System(
        "biology",
        "u_t = 0.4*div(u**2*grad(u)) + 0.1*lap(u) - 0.3*u + 1.3*u**2 - u**3",
        ROD,
        lambda b, u: b.flux(0.1 + 0.4 * u**2, u) + u * (1 - u) * (u - 0.3),
        lambda b: [b.hills(31, 0.8, 0.0, 1.4)],
        6.0,
    ),
    "nicholson": System(
        "biology",
        "u_t = 0.2*lap(u) + 2.0*u*exp(-1.0*u) - 0.5*u",
        RING,
        lambda b, u: 0.2 * b.lap(u) + 2 * u * np.exp(-u) - 0.5 * u,
        lambda b: [0.02 + b.hills(32, 1.2, 0, 1.7) ** 3],
        5.0,
    ),
    "monod": System(
        "chemistry",
        "u_t = 0.1*lap(u) + 0.8*u*v/(v + 0.5); v_t = 0.5*lap(v) - 1.2*u*v/(v + 0.5)",
        ROD,
        lambda b, u, v: [
            0.1 * b.lap(u) + 0.8 * u * v / (v + 0.5),
            0.5 * b.lap(v) - 1.2 * u * v / (v + 0.5),
        ],
        lambda b: [b.hills(33, 1.0, 0.05, 0.6), b.hills(34, 1.0, 0.5, 2.5)],
        4.0,
    ),
    "shigesada": System(
        "biology",
        "u_t = 0.1*lap(u) + 0.4*lap(u*v); v_t = 0.2*lap(v) + 0.5*v - 0.5*u*v",
        RING,
        lambda b, u, v: [b.lap(u * (0.1 + 0.4 * v)), 0.2 * b.lap(v) + 0.5 * v * (1 - u)],
        lambda b: [b.hills(35, 1.2, 0.3, 1.7), b.hills(36, 1.2, 0.2, 1.5)],
        5.0,
    ),
    "kdv-burgers": System(
        "waves",
        "u_t = -1.5*u*u_x + 0.1*lap(u) - 0.3*u_xxx",
        RING,
        lambda b, u: -1.5 * u * b.d(u) + 0.1 * b.lap(u) - 0.3 * b.d(u, 3),
        lambda b: [b.hills(37, 1.5, -0.8, 0.8)],
        8.0,
    ),
    "telegraph-fisher": System(
        "waves",
        "u_tt = 0.6*lap(u) - 0.8*u_t + 0.7*u - 0.7*u**2",
        ROD,
        lambda b, u, w: [w, 0.6 * b.lap(u) - 0.8 * w + 0.7 * u * (1 - u)],
        lambda b: [b.hills(38, 0.8, 0.05, 1.6), 0 * b.x],
        8.0,
    ),
}
