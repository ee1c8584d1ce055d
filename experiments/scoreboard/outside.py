"""Rows on the files in `../shared`: small cases with known answers, and other people's data."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import percnn_jax as pj
from experiments.scoreboard import samples
from experiments.scoreboard.row import SHARED, Row, Score, Trial, coefficients, function, terms
from experiments.scoreboard.simulated import FISHER
from experiments.scoreboard.wrong import HEAT, LOGISTIC
from experiments.support.metrics import Terms, rmse
from experiments.support.spectral import noisy

_FISHER = {"D": 0.3, "r": 0.8, "c": 0.8}
_KDV = ("u_t = -a*u*u_x - b*u_xxx", {"a": 6.0, "b": 1.0})
_FORCED = "u_t = D*lap(u) - exp(-t)*(sin(pi*x) - pi**2*sin(pi*x))"
# Each assay's D, by least squares from the first snapshot.
_LEAST_SQUARES = {10: 547.0, 12: 262.0, 14: 694.0, 16: 581.0, 20: 1166.0}
_FRAP_ENDS = {6: 60, 9: 150, 15: 360}  # The time of the last of so many frames.
_BURGERS = {"lap(u)": 0.1, "u*u_x": -1.0}
_KURAMOTO_SIVASHINSKY = dict.fromkeys(("lap(u)", "u*u_x", "u_xxxx"), -1.0)


def case(
    name: str,
    equation: str = FISHER,
    truth: Mapping[str, float] = _FISHER,
    boundary: str = "periodic",
    *,
    quick: bool = False,
    reading: Mapping[str, Any] | None = None,
    score: Callable[[pj.Result], Score] | None = None,
    parts: Collection[str] | None = (),
    wrong: bool | None = False,
    **options: Any,
) -> Row:
    """`name` is a pattern of files, by default among the cases."""

    def trial(_: int) -> Trial:
        files = sorted(SHARED.glob(name if "." in name else f"cases/{name}.*"))
        data = pj.load_data(files, boundary=boundary, **(reading or {}))
        return Trial(lambda: pj.identify(data, equation, **options), score or coefficients(truth))

    return Row(trial, quick, False, parts, wrong)


def assay(cells: int) -> pj.Data:
    path = SHARED / "data" / "scratch_assay" / f"CellDensity_{cells}.csv"
    return pj.load_data(path, boundary="neumann", fields=["u=AvgDens"])


def identify_assay(cells: int) -> Callable[[int], Trial]:
    """There is no truth, so D is held against that of plain least squares."""

    def trial(_: int) -> Trial:
        data = assay(cells)
        return Trial(lambda: pj.identify(data, FISHER), coefficients({"D": _LEAST_SQUARES[cells]}))

    return trial


def frap(frames: int) -> Callable[[int], Trial]:
    """From the raw folder. Least squares, with a flat field and pixel offsets, gives 1.8."""

    def trial(_: int) -> Trial:
        reading: Any = {"dx": 0.3185, "bin": 8, "window": (None, _FRAP_ENDS[frames])}
        data = pj.load_data(SHARED / "data" / "frap", boundary="open", **reading)
        return Trial(lambda: pj.identify(data, HEAT), coefficients({"D": 1.8}))

    return trial


def fit_assay(_: int) -> Trial:
    data = assay(20)
    later = data.values[0, 1:]
    return Trial(
        lambda: pj.fit(data), lambda fit: Score(rmse(fit.predict(data.t[1:]), later) / later.std())
    )


def pde_find_data(path: Path, seed: int) -> pj.Data:
    """A simulation of Rudy et al. (2017) at every fourth point, with 10% noise."""
    clean = pj.load_data(path, boundary="periodic", stride=4)
    values = noisy(np.array(clean.values), 0.1, seed)
    return pj.Data(values, t=clean.t, x=clean.coordinates[0], boundary="periodic")


def pde_find(name: str, truth: Terms, **options: Any) -> Callable[[int], Trial]:
    def trial(seed: int) -> Trial:
        data = pde_find_data(SHARED / "data" / "pde_find" / name, seed)
        return Trial(lambda: pj.discover(data, **options), terms(truth))

    return trial


def exchange(_: int) -> Trial:
    data = pj.load_data(SHARED / "cases" / "minima" / "exchange.csv", boundary=_BATH.format(0))
    truth = {"u": {"lap(u)": 0.5, "u*v": 1.0}, "v": {"lap(v)": 2.0, "u*v": -1.0}}
    return Trial(lambda: pj.discover(data), terms(truth))


def probes(name: str, places: range, truth: float, parts: Collection[str] = ()) -> Row:
    reading = {"fields": ["u=" + ",".join(f"T{x}" for x in places)], "positions": [*places]}
    return case(f"records/{name}", HEAT, {"D": truth}, "open", reading=reading, parts=parts)


FAULTS = {
    "spikes": {"outliers"},
    "dark_frame": {"outliers"},
    "flicker": {"flicker"},
    "uneven_pixels": {"pattern"},
    "blurred_noise": {"correlated"},
    "clipped": {"clipped"},
}
_MEASURED: Any = {"parts": None, "wrong": None}
_COUNTED: Any = {"parts": {"process", "counts", "correlated", "outliers"}, "wrong": None}
"""Whatever else spoils a count, it has no lamp and no pixels."""
_BATH, _ROD = "x- = dirichlet({}), x+ = neumann", {"domain": [(0, 4)]}
_LAYERS, _SHARES = np.linspace(0.5, 11.5, 23), np.linspace(0.1, 0.9, 5)
_WALKERS = {"D": 0.25, "r": 0.012, "c": 0.012}

ROWS = {
    "cases/plain": case("instruments/plain", quick=True),
    **{f"cases/{name}": case(f"instruments/{name}", parts=parts) for name, parts in FAULTS.items()},
    "cases/large_pixels": case("instruments/large_pixels", refine=4, sampling="mean"),
    "cases/solitons": case("instruments/solitons", *_KDV, quick=True),
    "cases/solitons_sparse": case("instruments/solitons_sparse", *_KDV),
    "cases/walkers": case("instruments/walkers", FISHER, _WALKERS, "neumann", **_COUNTED),
    **{
        f"cases/{name}": case(
            f"samples/{name}", FISHER, samples.TRUTH, "neumann", parts={"process"}
        )
        for name in ("buffeted", "births", "seasons")
    },
    **{
        f"cases/{name}": case(
            f"wrong/{name}", text, {"D": 0.05}, "neumann", parts={"process"}, wrong=True
        )
        for name, text in (("unstated_lag", LOGISTIC), ("unstated_flow", HEAT))
    },
    "cases/rod": probes("rod", range(0, 29, 4), 25.0, {"pattern"}),
    "cases/logger": probes("logger", range(0, 26, 5), 20.0, {"pattern"}),
    "cases/heater": case(
        "records/heater",
        f"{HEAT} + a*I",
        {"D": 0.05, "a": 0.5},
        "neumann",
        reading={"inputs": [f"I={SHARED}/cases/records/heater_log.csv"]},
    ),
    "cases/wave_window": case("records/wave_window", "u_tt = c2*lap(u)", {"c2": 0.49}, "open"),
    "minima/beam": case(
        "minima/beam", "u_tt = -B*u_xxxx + F*sin(20*pi*t)", {"B": 212.3, "F": 100}, "dirichlet(0)"
    ),
    "minima/minutes": case(
        "minima/minutes",
        f"{HEAT} + A*sin(w*t)",
        {"D": 0.05 / 60, "A": 0.005, "w": 1 / 30},
        "neumann",
    ),
    "minima/darkening": case(
        "minima/darkening",
        LOGISTIC,
        {"D": 0.05, "r": 0.8, "a": -120, "c": 200},
        "neumann",
        observe="I = a*u + c",
        wrong=True,
    ),
    "minima/scattered_wave": case(
        "minima/scattered_wave",
        "u_tt = u_xx - m2*u",
        {"m2": 4},
        "dirichlet(0)",
        reading={"domain": [(-1, 1)]},
    ),
    "minima/barrier": case(
        "minima/barrier",
        "c_t = div((1 + (D2 - 1)*(step(x - 0.4) - step(x - 0.6)))*grad(c))",
        {"D2": 0.02},
        _BATH.format(1),
        initial={"c": 0},
    ),
    "minima/exchange": Row(exchange, quick=False, seeded=False),
    "quantities/uptake": case(
        "quantities/uptake",
        "c_t = D*lap(c)",
        {"D": 0.05, "H": 0.25},
        "x- = neumann, x+ = robin(H, D, H)",
        reading={"domain": [(0, 1)]},
        initial={"c": 0},
        observe="M = mean(c)",
    ),
    "quantities/tank": case(
        "quantities/tank",
        "c_t = D*lap(c); b_t = -at(D*c_x, 1)",
        {"D": 0.02},
        "x+ = dirichlet(b)",
        reading={"domain": [(0, 1)], "geometry": "spherical"},
        initial={"c": 0, "b": 1},
        start_time=0,
        lumped=["b"],
    ),
    "quantities/pipe": case(
        "quantities/pipe",
        "0 = lap(w) + S",
        {"S": 200},
        "x+ = dirichlet(0)",
        reading={"geometry": "radial"},
    ),
    "quantities/clamped": case(
        "quantities/clamped", "u_tt = -B*u_xxxx - load", {"B": 1, "load": 1}, "clamped"
    ),
    "cases/forced": case("setups/forced", _FORCED, {"D": 1.0}, "dirichlet"),
    "cases/window": case("setups/window", boundary="open"),
    "cases/bath": case(
        "setups/bath",
        HEAT,
        {"D": 0.7, "A": 15},
        _BATH.format("20 + A*(1 - exp(-t/2))"),
        reading=_ROD,
        quick=True,
    ),
    "cases/bath-function": case(
        "setups/bath", HEAT, {"D": 0.7}, _BATH.format("g"), reading=_ROD, varying=["g(t)"]
    ),
    "cases/bath-open": case("setups/bath", HEAT, {"D": 0.7}, "open"),
    "cases/one_probe": case(
        "setups/one_probe",
        f"{HEAT} - w*u_x",
        {"D": 0.5, "w": 0.8},
        _BATH.format(1),
        reading={"domain": [(0, 30)]},
        initial={"u": 0},
    ),
    "cases/radial": case(
        "setups/radial",
        f"{HEAT} - k*u",
        {"D": 0.45, "k": 0.1},
        "neumann",
        reading={"geometry": "radial"},
    ),
    "cases/two_chambers": case(
        "setups/two_chambers", HEAT, {"D": 0.9}, "neumann", reading={"mask": "nan"}
    ),
    "cases/lit": case(
        "setups/lit",
        f"{HEAT} + a*light - k*u",
        {"D": 0.4, "a": 1.5, "k": 0.3},
        "neumann",
        reading={"inputs": ["light"]},
    ),
    "cases/layered": case(
        "setups/layered",
        "u_t = div(K*grad(u))",
        boundary="neumann",
        varying=["K(x)"],
        quick=True,
        score=function("K", _LAYERS, 0.2 + 0.8 / (1 + np.exp(-(_LAYERS - 6) / 0.7))),
    ),
    "cases/damped_wave": case(
        "equations/damped_wave", "u_tt = c**2*lap(u) - g*u_t", {"c": 0.9, "g": 0.15}, "neumann"
    ),
    "cases/porous": case(
        "equations/porous",
        "u_t = div(D*grad(u))",
        boundary="neumann",
        varying=["D(u)"],
        score=function("D", _SHARES, 0.02 + 0.8 * _SHARES**2),
    ),
    "data/streambed": case(
        "data/streambed/processed_temperatures.csv",
        "T_t = D*lap(T) - w*T_x",
        {"D": 3.5e-3},
        "x- = dirichlet(river), x+ = open",
        reading={
            "time_unit": "h",
            "positions": [0.1, 0.2, 0.3, 0.4],
            "domain": [(0, 0.4)],
            "fields": ["T=" + ",".join(f"Température {i}" for i in range(1, 5))],
            "inputs": [f"river={SHARED}/data/streambed/processed_pressures.csv:Temperature"],
        },
        **_MEASURED,
    ),
    "data/electrolyte": case(
        "data/electrolyte/t=*.csv",
        "c_t = D*lap(c)",
        {"D": 0.052},
        "x- = neumann(a*I), x+ = neumann(-a*I)",
        reading={
            "columns": ["x", "c"],
            "times": [0.333, 2.517, 5.233, 6.867, 8.517, 10.15, 11.783, 14.517, 18.333],
            "domain": [(0, 3)],
            "inputs": [f"I={SHARED}/data/electrolyte/current_density.csv"],
        },
        initial={"c": "c0"},
        start_time=0,
        **_MEASURED,
    ),
    "data/alloy": case(
        "data/alloy/TiZr_exp.csv",
        "X_t = div(D*grad(X))",
        boundary="neumann",
        reading={"space": "dis", "fields": "X", "times": [100]},
        score=function("D", _SHARES, np.array([1685, 1462, 1242, 929, 515])),
        initial={"X": "step(x - x0)"},
        start_time=0,
        varying=["D(X)"],
        **_MEASURED,
    ),
    **{f"data/frap{n}": Row(frap(n), quick=False, seeded=False, **_MEASURED) for n in _FRAP_ENDS},
    **{
        f"data/assay{n}": Row(identify_assay(n), n < 14, seeded=False, **_COUNTED)
        for n in _LEAST_SQUARES
    },
    "data/assay20-fit": Row(fit_assay, seeded=False, **_COUNTED),
    "data/burgers": Row(pde_find("burgers.mat", {"u": _BURGERS}, refine=2), quick=False),
    "data/ks": Row(
        pde_find("kuramoto_sivishinky.mat", {"u": _KURAMOTO_SIVASHINSKY}, derivatives=4),
        quick=False,
        wrong=None,
    ),
}
