"""Results as JSON and plain arrays, and back. `docs/format.md` describes the layout."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from percnn_jax._data.measurements import Data
from percnn_jax._networks.pi_block import Product
from percnn_jax._numerics.boundaries import AXES, without_overruled
from percnn_jax._numerics.grid import Grid
from percnn_jax._numerics.rhs import RightHandSide, summands, total
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.tables import Table
from percnn_jax._results import code, schema
from percnn_jax._results.corrections import Corrections
from percnn_jax._results.ensemble import Ensemble
from percnn_jax._results.findings import Findings
from percnn_jax._results.functions import Function as Estimated
from percnn_jax._results.model import Model
from percnn_jax._symbolic.parse import parse
from percnn_jax._symbolic.pde import PDE, step_time_of
from percnn_jax._symbolic.printing import to_text

Packed = tuple[Any, dict[str, np.ndarray]]

_PLAIN = (
    "task",
    "fields",
    "coefficients",
    "intervals",
    "term_intervals",
    "probabilities",
    "alternatives",
    "front",
    "warnings",
    "metrics",
    "settings",
    "decisions",
    "errors",
    "checks",
    "plain",
    "correlations",
    "rivals",
    "derived",
    "groups",
    "scatter",
)
_LATER: dict[str, Any] = {  # What earlier formats lack.
    "functions": {},
    "probabilities": {},
    "errors": {},
    "checks": {},
    "plain": {},
    "correlations": {},
    "derived": {},
    "groups": {},
    "scatter": {},
    "decisions": [],
    "rivals": [],
    "corrected": [],
    "ensemble": None,
    "written": [],
    "profiled": None,
    "origin": {},
}


def pack_result(result: Findings) -> Packed:
    model, model_arrays = pack_model(result._model)
    model["code"] = code.describe(result._model, times_of(result.data))
    data, data_arrays = pack_data(result.data)
    ensemble, draws = pack_ensemble(result._ensemble)
    summary = {
        "equations": {name: to_text(equation) for name, equation in result.equations.items()},
        "terms": result.terms,
        "units": result.units,
        "time_orders": result.time_orders,
        "functions": {name: function.to_json() for name, function in result.functions.items()},
        **{name: getattr(result, name) for name in _PLAIN},
        "written": result._written,
        "profiled": result._profiled,
        "origin": result._origin,
        "model": model,
        "data": data,
        "ensemble": ensemble,
        "corrected": list(result._corrections),
    }
    arrays = {"history": result.history, **model_arrays, **data_arrays, **draws}
    arrays |= pack_corrections(result._corrections)
    arrays |= {} if result._forecast is None else {"forecast": result._forecast}
    return summary, arrays


def unpack_result(summary: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The arguments of `Findings`, with models that still lack the user's own code."""
    schema.check(summary, schema.SUMMARY)
    summary = copy.deepcopy(_LATER) | summary
    plain = {name: summary[name] for name in _PLAIN}
    return plain | {
        "functions": {n: Estimated.from_json(f) for n, f in summary["functions"].items()},
        "fields": tuple(plain["fields"]),
        "warnings": tuple(plain["warnings"]),
        "intervals": _tuples(plain["intervals"]),
        "term_intervals": {f: _tuples(terms) for f, terms in plain["term_intervals"].items()},
        "front": {f: list(map(tuple, points)) for f, points in plain["front"].items()},
        "data": unpack_data(summary["data"], arrays),
        "history": arrays["history"],
        "_model": unpack_model(summary["model"], arrays),
        "_written": tuple(summary["written"]),
        "_profiled": None if summary["profiled"] is None else tuple(summary["profiled"]),
        "_origin": summary["origin"],
        "_corrections": unpack_corrections(summary["corrected"], arrays),
        "_forecast": arrays.get("forecast"),
        "_ensemble": unpack_ensemble(summary["ensemble"], arrays),
    }


def times_of(data: Data | None) -> np.ndarray:
    """At which the signature of the user's code is taken."""
    return np.zeros(1) if data is None else data.t


def _tuples(lists: Mapping[str, list[Any]]) -> dict[str, tuple[Any, ...]]:
    return {name: tuple(value) for name, value in lists.items()}


def pack_model(model: Model) -> Packed:
    parts = summands(model.rhs)
    summary = {
        "grid": asdict(model.grid),
        "equations": [
            {name: to_text(equation) for name, equation in part.equations.items()}
            for part in parts
            if isinstance(part, PDE)
        ],
        "blocks": [
            {name: value for name, value in asdict(part).items() if name != "grid"}
            for part in parts
            if isinstance(part, Product)
        ],
        "function": any(not isinstance(part, PDE | Product) for part in parts),
        "params": list(model.params),
        "tables": {
            name: {"arguments": t.arguments, "lower": t.lower.tolist(), "upper": t.upper.tolist()}
            for name, t in model.params.items()
            if isinstance(t, Table)
        },
        "step_time": step_time_of(model.rhs),
        "steady": model.rhs._steady,
        "scheme": asdict(model.scheme),
        "double": model.double,
        "observed": {name: to_text(expression) for name, expression in model.observed.items()},
    }
    values = (
        value.values if isinstance(value, Table) else value for value in model.params.values()
    )
    arrays = {f"param_{i}": np.asarray(value) for i, value in enumerate(values)}
    for i, value in enumerate(model.params.values()):
        if isinstance(value, Table):
            arrays |= {f"param_{i}_{axis}": knots for axis, knots in value.knots.items()}
    starts = {
        "states": model.states,
        "state_times": model.times,
        "state_trajectories": model.trajectories,
    }
    return summary, arrays | starts


def unpack_model(summary: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Model:
    grid = Grid(**summary["grid"] | {"boundary": without_overruled(summary["grid"]["boundary"])})
    later = {name: summary[name] for name in ("step_time", "steady") if name in summary}
    parts: list[RightHandSide] = [
        PDE(equations, grid, free=summary["params"], **later) for equations in summary["equations"]
    ]
    for block in summary["blocks"]:
        options: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in block.items()
        }
        parts.append(Product(grid, **options))
    rhs = total(parts)
    return Model(
        rhs=rhs,
        params=_params(summary, arrays),
        scheme=Scheme(**summary["scheme"]),
        double=summary["double"],
        states=arrays["states"],
        times=arrays["state_times"],
        trajectories=arrays["state_trajectories"],
        observed={n: parse(text, rhs.fields) for n, text in summary.get("observed", {}).items()},
    )


def _params(summary: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    params: dict[str, Any] = {
        name: arrays[f"param_{i}"] for i, name in enumerate(summary["params"])
    }
    for name, table in summary.get("tables", {}).items():
        ends = np.array(table["lower"], float), np.array(table["upper"], float)
        keys = {a: f"param_{summary['params'].index(name)}_{a}" for a in table["arguments"]}
        knots = {axis: arrays[key] for axis, key in keys.items() if key in arrays}
        params[name] = Table(tuple(table["arguments"]), *ends, params[name], knots)
    return params


def pack_ensemble(ensemble: Ensemble | None) -> Packed:
    """Its models differ in their arrays alone. Those that do differ get a leading axis."""
    if ensemble is None:
        return None, {}
    summaries, by_model = zip(*map(pack_model, ensemble.models))
    stacks = {name: np.stack([arrays[name] for arrays in by_model]) for name in by_model[0]}
    arrays = {f"draws_{n}": s if (s != s[0]).any() else s[:1] for n, s in stacks.items()}
    return {"model": summaries[0], "count": len(by_model), "factor": ensemble.factor}, arrays


def unpack_ensemble(
    summary: Mapping[str, Any] | None, arrays: Mapping[str, np.ndarray]
) -> Ensemble | None:
    if summary is None:
        return None
    stacks = {n.removeprefix("draws_"): a for n, a in arrays.items() if n.startswith("draws_")}
    first = unpack_model(summary["model"], {name: s[0] for name, s in stacks.items()})

    def draw(index: int) -> Model:
        drawn = {name: stack[index % len(stack)] for name, stack in stacks.items()}
        return replace(first, params=_params(summary["model"], drawn), states=drawn["states"])

    return Ensemble([draw(index) for index in range(summary["count"])], summary["factor"])


def pack_corrections(corrections: Mapping[str, Corrections]) -> dict[str, np.ndarray]:
    return {
        f"{name}_{i}": array
        for i, of_field in enumerate(corrections.values())
        for name, array in of_field._asdict().items()
    }


def unpack_corrections(
    fields: Sequence[str], arrays: Mapping[str, np.ndarray]
) -> dict[str, Corrections]:
    return {
        field: Corrections(*(arrays[f"{name}_{i}"] for name in Corrections._fields))
        for i, field in enumerate(fields)
    }


def pack_data(data: Data | None) -> Packed:
    if data is None:
        return None, {}
    plain = ("fields", "boundary", "wall", "extent", "notes", "units", "sampling", "geometry")
    summary = {name: getattr(data, name) for name in (*plain, "conditions", "quantities")}
    summary["inputs"] = {name: list(given.axes) for name, given in data.inputs.items()}
    arrays = {"values": data.values, "t": data.t}
    arrays |= {} if data._listed else dict(zip(AXES, data.coordinates))
    for i, given in enumerate(data.inputs.values()):
        arrays |= {
            f"input_{i}": given.values,
            **{f"input_{i}_{a}": x for a, x in given.axes.items()},
        }
    optional = {"mask": data.mask, "sigma": data.sigma, "positions": data.positions}
    return summary, arrays | {name: a for name, a in optional.items() if a is not None}


def unpack_data(summary: Mapping[str, Any] | None, arrays: Mapping[str, np.ndarray]) -> Data | None:
    if summary is None:
        return None
    axes: dict[str, Any] = {
        name: arrays[name] for name in ("t", *AXES, "positions") if name in arrays
    }
    inputs = {
        name: ({axis: arrays[f"input_{i}_{axis}"] for axis in arguments}, arrays[f"input_{i}"])
        for i, (name, arguments) in enumerate(summary.get("inputs", {}).items())
    }
    stated = {**summary, "inputs": inputs, "mask": arrays.get("mask")}
    stated["boundary"] = without_overruled(stated["boundary"])
    return Data(arrays["values"], **axes, **stated)._with(sigma=arrays.get("sigma"))
