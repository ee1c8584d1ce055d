"""Rows on the files in `../shared`: small cases with known answers, and other people's data."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import percnn_jax as pj
from experiments.metrics import Terms, rmse
from experiments.scoreboard.row import SHARED, Row, Score, Trial, coefficients, terms
from experiments.scoreboard.simulated import FISHER, noisy

_FISHER = {"D": 0.3, "r": 0.8, "c": 0.8}
_KDV = ("u_t = -a*u*u_x - b*u_xxx", {"a": 6.0, "b": 1.0})
_FORCED = "u_t = D*lap(u) - exp(-t)*(sin(pi*x) - pi**2*sin(pi*x))"
_LEAST_SQUARES = {10: 547.0, 14: 694.0, 16: 581.0, 20: 1166.0}  # D, from the first snapshot.
_BURGERS = {"lap(u)": 0.1, "u*u_x": -1.0}
_KURAMOTO_SIVASHINSKY = dict.fromkeys(("lap(u)", "u*u_x", "u_xxxx"), -1.0)


def case(
    name: str,
    equation: str = FISHER,
    truth: Mapping[str, float] = _FISHER,
    boundary: str = "periodic",
    *,
    quick: bool = False,
    **options: Any,
) -> Row:
    def trial(_: int) -> Trial:
        data = pj.load_data(SHARED / "cases" / f"{name}.npz", boundary=boundary)
        return Trial(lambda: pj.identify(data, equation, **options), coefficients(truth))

    return Row(trial, quick, seeded=False)


def assay(cells: int) -> pj.Data:
    path = SHARED / "data" / "scratch_assay" / f"CellDensity_{cells}.csv"
    return pj.load_data(path, boundary="neumann", fields=["u=AvgDens"])


def identify_assay(cells: int) -> Callable[[int], Trial]:
    """There is no truth, so D is held against that of plain least squares."""

    def trial(_: int) -> Trial:
        data = assay(cells)
        return Trial(lambda: pj.identify(data, FISHER), coefficients({"D": _LEAST_SQUARES[cells]}))

    return trial


def fit_assay(_: int) -> Trial:
    data = assay(20)
    later = data.values[0, 1:]
    return Trial(
        lambda: pj.fit(data), lambda fit: Score(rmse(fit.predict(data.t[1:]), later) / later.std())
    )


def pde_find(name: str, truth: Terms, **options: Any) -> Callable[[int], Trial]:
    """The simulations of Rudy et al. (2017) at every fourth point, with 10% noise."""

    def trial(seed: int) -> Trial:
        clean = pj.load_data(SHARED / "data" / "pde_find" / name, boundary="periodic", stride=4)
        values = noisy(np.array(clean.values), 0.1, seed)
        data = pj.Data(values, t=clean.t, x=clean.coordinates[0], boundary="periodic")
        return Trial(lambda: pj.discover(data, **options), terms(truth))

    return trial


_SPOILED = ("spikes", "dark_frame", "flicker", "uneven_pixels", "blurred_noise", "clipped")
_WALKERS = {"D": 0.25, "r": 0.012, "c": 0.012}

ROWS = {
    "cases/plain": case("instruments/plain", quick=True),
    **{f"cases/{name}": case(f"instruments/{name}") for name in _SPOILED},
    "cases/large_pixels": case("instruments/large_pixels", refine=4),
    "cases/solitons": case("instruments/solitons", *_KDV, quick=True),
    "cases/solitons_sparse": case("instruments/solitons_sparse", *_KDV),
    "cases/walkers": case("instruments/walkers", FISHER, _WALKERS, "neumann"),
    "cases/forced": case("setups/forced", _FORCED, {"D": 1.0}, "dirichlet"),
    **{f"data/assay{n}": Row(identify_assay(n), n < 16, seeded=False) for n in _LEAST_SQUARES},
    "data/assay20-fit": Row(fit_assay, seeded=False),
    "data/burgers": Row(pde_find("burgers.mat", {"u": _BURGERS}, refine=2), quick=False),
    "data/ks": Row(
        pde_find("kuramoto_sivishinky.mat", {"u": _KURAMOTO_SIVASHINSKY}, derivatives=4),
        quick=False,
    ),
}
