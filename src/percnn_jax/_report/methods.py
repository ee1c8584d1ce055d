"""A paragraph for a paper's methods. It says only what the run itself recorded."""

import shlex
from collections.abc import Iterator

import numpy as np

from percnn_jax._data.measurements import Data
from percnn_jax._report.functions import EDGE
from percnn_jax._report.markup import Part, note, tabulated
from percnn_jax._report.table import Table
from percnn_jax._report.text import escape, listed
from percnn_jax._results.result import Result

_SCHEMES = {
    "euler": "Euler steps",
    "rk2": "second-order Runge–Kutta steps",
    "rk4": "fourth-order Runge–Kutta steps",
    "rkc": "Runge–Kutta–Chebyshev steps",
    "etdrk4": "exponential (ETDRK4) steps",
    "implicit": "implicit steps",
}
_ERRORS = {
    "sigma": "the given error bars",
    "outliers": "outliers, which were left out",
    "counts": "noise that depends on the signal",
    "flicker": "changes of brightness between frames",
    "pattern": "fixed gains or offsets of the sensors",
    "correlated": "correlated noise",
    "clipped": "values clipped by the detector",
    "process": "random departures of the sample from the equation",
}
_FOLDED = 12  # More files than this are shown on request.


def methods(result: Result) -> Iterator[Part]:
    yield f'<p class="methods">{escape(paragraph(result))}</p>'
    origin = result._origin
    if "command" not in origin:
        known = "version" in origin
        yield note(
            "The run was made from Python, so it has no command and no input files to list."
            if known
            else "The run is from a version that did not record itself, its command or its files."
        )
        return
    yield f"<pre>{escape(shlex.join(['percnn', *origin['command'], '--out', 'RUN']))}</pre>"
    files = origin.get("files", [])
    rows = [(file["name"], file["sha256"] or "not computed") for file in files]
    table = f'<div class="files">{tabulated(Table("", ("Input file", "SHA-256"), rows))}</div>'
    folded = f"<details><summary>The {len(rows)} input files</summary>{table}</details>"
    yield folded if len(rows) > _FOLDED else table


def paragraph(result: Result) -> str:
    version = result._origin.get("version")
    program = f"percnn_jax {version}" if version else "percnn_jax"
    if (data := result.data) is None:
        return (
            f"A model was trained on the residual of an equation with {program}. {_solver(result)}"
        )
    sentences = [
        f"{_measurements(data)} were analysed with {program}.",
        *_model(result),
        _solver(result),
        *_estimation(result),
        *_intervals(result),
        *_outcome(result),
    ]
    return " ".join(sentences)


def _measurements(data: Data) -> str:
    count = f"{np.isfinite(data.values).sum():,} values"
    if len(data.t) > 1:
        span = f"from {data.t[0]:.6g} to {data.t[-1]:.6g} {data.units.get('t', '')}".strip()
        count += f" at {len(data.t):,} times {span}"
    if len(data.values) > 1:
        count += f", in {len(data.values):,} trajectories"
    return f"Measurements of {listed(data.fields)} ({count})"


def _model(result: Result) -> Iterator[str]:
    settings = result.settings
    if result._stated:
        yield f"The model was {'; '.join(result._stated)}."
    elif result.task == "discover":
        yield (
            "The equation's terms were chosen from a library by sparse regression on a "
            "reconstruction of the fields, and then by refitting nearby equations to the data."
        )
    elif result.task == "fit":
        if result._grown:
            yield "The model was a few terms from a library, in place of a full polynomial."
        else:
            known = " beside the known terms" * bool(settings.get("known"))
            yield f"The model was a learned polynomial (a Π-block){known}."
    if result._own_code:
        yield f"It included the user's own {result._own_code}."
    if observed := settings.get("observe"):
        yield f"The data were modelled as {listed(f'{n} = {e}' for n, e in observed.items())}."
    if fixed := settings.get("fixed"):
        yield f"The fit held {listed(f'{name} = {value:.15g}' for name, value in fixed.items())}."
    if priors := settings.get("prior"):
        stated = (
            f"{name} = {mean:g} ± {deviation:g}" for name, (mean, deviation) in priors.items()
        )
        yield f"Gaussian priors were {listed(stated)}."
    inner = [name for name in result.functions if not EDGE.fullmatch(name)]
    if inner:
        functions = (f"{name}({', '.join(result.functions[name].arguments)})" for name in inner)
        yield f"The fit also estimated {listed(functions)}, of unknown form."
    if len(inner) < len(result.functions):
        yield "The values at the open edges were estimated with the coefficients."
    for name, group in result.groups.items():
        yield f"{name} had one value for each {group['by']}."
    if result.scatter:
        yield f"{listed(result.scatter)} varied at random between trajectories."


def _solver(result: Result) -> str:
    grid, model = result.grid, result._model
    geometry = f"{grid.geometry} " * (grid.geometry != "cartesian")
    walls = f', with the boundary "{result.data.boundary}"' if result.data else ""
    space = f"stencils of order {grid.order} on a {geometry}grid of "
    space += f"{' × '.join(map(str, grid.shape))} points"
    if model.rhs._steady:
        return f"Its steady state was found by Newton's method and {space}{walls}."
    step = f"{model.scheme.step:.3g} {result.units.get('t', '')}".strip()
    steps = f"{_SCHEMES[model.scheme.method]} of at most {step}"
    return f"The model was solved by {space} and {steps}{walls}."


def _estimation(result: Result) -> Iterator[str]:
    settings, engine = result.settings, result.settings.get("likelihood")
    if result.task == "train":
        yield (
            f"It was trained by gradient descent for {result.metrics.get('gradients')} steps, each "
            f"on {settings.get('batch')} windows of {settings.get('unroll')} intervals, with the "
            "snapshots taken as exact."
        )
        if (best := result.metrics.get("best_step")) is not None:
            yield f"The weights of step {best} did best on held-out data, and were kept."
        return
    if settings.get("recipe", "default") != "default":
        yield "It was trained with Adam, by the recipe of the PeRCNN paper."
        return
    if engine == "filter":
        yield "The coefficients maximise the marginal likelihood, computed by a Kalman filter."
    else:
        yield "The coefficients were fitted by weighted least squares, under weak Gaussian priors."
    known = settings.get("initial") or {}
    if settings.get("steady") == "at first":
        yield "The record was taken to start from a steady state."
    elif not result._model.rhs._steady:
        if known:
            yield f"The initial state of {listed(known)} was given."
        symbols = result._model.rhs.fields[: len(result.fields)]
        if unknown := [name for name in symbols if name not in known]:
            how = "integrated out" if engine == "filter" else "estimated too"
            yield f"The initial state of {listed(unknown)} was {how}."
    if found := [words for part, words in _ERRORS.items() if part in result.errors]:
        yield f"Beside Gaussian noise, the fit allowed for {'; '.join(found)}."
    elif engine:
        yield "The noise was modelled as Gaussian."
    if "pooled" in result.errors:
        yield "Neighbouring pixels were averaged for the fit."


def _intervals(result: Result) -> Iterator[str]:
    if not (result.intervals or result.term_intervals):
        return
    text = "The 95% intervals rest on Laplace's approximation"
    if result._profiled:
        names = dict.fromkeys(name.partition("[")[0] for name in result._profiled)
        text += f", and for {listed(names)} on the profile likelihood"
    yield f"{text}."
    if result.scatter:
        yield f"For {listed(result.scatter)} they are the population's, from the scatter."


def _outcome(result: Result) -> Iterator[str]:
    failed = [name for name, check in result.checks.items() if check["verdict"] == "failed"]
    if failed:
        yield f"The fit failed {len(failed)} of {len(result.checks)} checks ({listed(failed)})."
    elif len(result.checks) > 2:
        yield f"The fit passed all {len(result.checks)} checks."
    if result.warnings:
        yield f"The program gave {len(result.warnings)} warning{'s' * (len(result.warnings) > 1)}."
