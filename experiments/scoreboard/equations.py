"""Discovery beyond polynomials: the shared cases, and the equations from the literature."""

from collections.abc import Callable
from typing import Any

import numpy as np

import percnn_jax as pj
from experiments.beyond.equations import error_of
from experiments.scoreboard.outside import FAULTS
from experiments.scoreboard.row import SHARED, Row, Score, Trial, forecast
from experiments.support.textbook import SQUARE, SYSTEMS, System

CASES = {
    "porous": "u_t = 0.02*lap(u) + 0.8*div(u**2*grad(u))",
    "uptake": "u_t = 0.3*lap(u) - 0.6*u/(0.25 + u)",
    "chemotaxis": "u_t = 0.2*lap(u) - 0.9*div(u*grad(v)); v_t = 0.5*lap(v) - 0.4*u*v",
    "damped_wave": "u_tt = 0.81*lap(u) - 0.15*u_t",
    "hidden_forcing": "u_t = 0.3*lap(u) - 0.2*u + 0.5*sin(1.3*t)*cos(1.0472*x)",
}
_FISHER = "u_t = 0.3*lap(u) + 0.8*u - 0.8*u**2"
_QUICK = ("gompertz", "sine-gordon")


def _discovery(data: pj.Data, truth: str) -> Trial:
    """Its error is that of the worst number, or 1 if the terms are wrong."""
    return Trial(lambda: pj.discover(data), lambda found: Score(min(error_of(found, truth), 1.0)))


def case(name: str, truth: str, boundary: str, **reading: Any) -> Callable[[int], Trial]:
    path = SHARED / "cases" / f"{name}.npz"
    return lambda _: _discovery(pj.load_data(path, boundary=boundary, **reading), truth)


def textbook(system: System) -> Callable[[int], Trial]:
    return lambda seed: _discovery(system.measure(seed), system.equations)


def weak_anisotropy(seed: int) -> Trial:
    """Diffusivities 15% apart, which leave residuals that pass for noise."""
    system = System(
        "materials",
        "u_t = 0.23*u_xx + 0.2*u_yy",
        SQUARE,
        lambda b, u: 0.23 * b.d(u, 2, 0) + 0.2 * b.d(u, 2, 1),
        lambda b: [b.hills(0, 1.0, -1.0, 1.0)],
        4.0,
        13,
    )
    data, truth = system.measure(seed), np.array(system.frames[..., ::2, ::2])
    return Trial(lambda: pj.fit(data, degree=1), forecast(system.times, truth))


_FILES = {
    **{name: (f"equations/{name}", truth, "neumann") for name, truth in CASES.items()},
    "solitons": ("instruments/solitons", "u_t = -6*u*u_x - u_xxx", "periodic"),
    "one_mode": ("instruments/one_mode", "u_t = 0.1*lap(u) - 0.3*u", "dirichlet"),
    "spikes": ("instruments/spikes", _FISHER, "periodic"),
    "flicker": ("instruments/flicker", _FISHER, "periodic"),
    "uneven_pixels": ("instruments/uneven_pixels", _FISHER, "periodic"),
    "window": ("setups/window", _FISHER, "open"),
    "lit": ("setups/lit", "u_t = 0.4*lap(u) + 1.5*light - 0.3*u", "neumann"),
    "two_chambers": ("setups/two_chambers", "u_t = 0.9*lap(u)", "neumann"),
}
_READING: dict[str, dict[str, Any]] = {
    "lit": {"inputs": ["light"]},
    "two_chambers": {"mask": "nan"},
}

ROWS = {
    **{
        f"equations/{name}": Row(
            case(*file, **_READING.get(name, {})),
            quick=name == "uptake",
            seeded=False,
            parts=FAULTS.get(name, ()),
            wrong=name == "one_mode",
        )
        for name, file in _FILES.items()
        if SHARED.is_dir()
    },
    "equations/weak-anisotropy": Row(weak_anisotropy),
    **{f"equations/{n}": Row(textbook(system), quick=n in _QUICK) for n, system in SYSTEMS.items()},
}
